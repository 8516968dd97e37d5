"""Single plans against forecasts, on settings, under limits that move, and past their end."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest

import zonoreach
from zonoreach import PID, InputError, Limits, Zonotope, nearest_plan


def resting(found):
    """A history at zero, with just enough noise that no sensor seems frozen."""
    order, n_u = found.predictor.order, found.predictor.dimensions.n_u
    return 1e-6 * np.arange(order)[:, None], np.zeros((order, n_u))


def followed(found, drive, plan, after=0):
    """The true outputs at the steps of a plan from rest, and for some steps with its end held."""
    return drive(found.plant, [0 * plan[0], *plan, *[plan[-1]] * after])[0][1:, 0]


@pytest.mark.parametrize("doubt", ["none", "range", "offset"])
@pytest.mark.parametrize("rows", [8, 20])
def test_a_plan_is_safe_for_the_whole_forecast(rig, drive, doubt, rows):
    found, limits = rig("room"), Limits.box(-0.1, None)
    wanted, size = np.tile([-0.3, -0.5], (rows, 1)), 0.2 * (doubt != "none")
    asked = Zonotope.box(wanted, [0, size]) if doubt == "range" else wanted
    offset = [0, size] if doubt == "offset" else None
    safe = nearest_plan(found.predictor, *resting(found), asked, limits, offset=offset)
    assert safe.feasible and np.array_equal(safe.plan[:, 1], wanted[:, 1])
    assert -0.1 <= followed(found, drive, safe.plan - [0, size]).min() < -0.05


def test_disturbances_can_be_named_late_or_taken_back(rig):
    found, limits = rig("room"), Limits.box(-0.1, None)
    heater, weather = found.predictor.layout.inputs
    question = (found.predictor, *resting(found), np.tile([-0.3, -0.5], (8, 1)), limits)
    assert (nearest_plan(*question, disturbances=[]).plan[0] > [-0.3, -0.5]).all()
    assert (nearest_plan(*question, disturbances=heater).plan[:, 0] == -0.3).all()
    with pytest.raises(InputError, match="is a disturbance, so it cannot have bounds"):
        nearest_plan(*question, bounds={weather: (0, 1)})
    with pytest.raises(InputError, match="No controller can drive the disturbance"):
        found.predictor.closed_loop(*resting(found), lambda y, state: (np.tile(y, 2), state), 9)


def test_advice_to_add_dither_names_no_disturbance(rig):
    _, predictor, outputs, inputs = rig("tied")
    first, second = predictor.layout.inputs
    plan = np.tile([5e-4, -5e4], (8, 1))
    note = predictor.with_disturbances([second]).predict(outputs[:50], inputs[:50], plan).note
    assert f'dither to "{first}",' in note and second not in note


@pytest.mark.slow
def test_fit_keeps_disturbances_and_levels(rng, tmp_path):
    inputs = pd.DataFrame({"fan": rng.integers(0, 4, 600), "out (°C)": rng.normal(size=600)})
    outputs = pd.Series(inputs.sum(axis=1).ewm(alpha=0.3).mean().shift(fill_value=0), name="y")
    noisy = outputs + rng.normal(0, 0.01, 600)
    zonoreach.fit(noisy, inputs, disturbances=["out (°C)"], folder=tmp_path, experiment="smoke")
    predictor = zonoreach.load(tmp_path)
    assert predictor.layout.disturbances == ("out (°C)",)
    assert [levels.tolist() for levels in predictor.gaps.levels] == [[0, 1, 2, 3], []]


@pytest.mark.parametrize(("name", "levels"), [("switched", None), ("bounded", [-0.5, 0.2, 1])])
def test_a_plan_on_settings_is_the_nearest_of_all(rig, name, levels):
    predictor, limits, wanted = rig(name).predictor, Limits.box(-0.25, 0.4), np.full((6, 1), 0.9)
    history = np.array([[0.0], [-0.2]]), np.array([[-1.0], [1.0]])
    found = nearest_plan(predictor, *history, wanted, limits, levels=levels and {"u": levels})
    plans = np.array(list(product(levels or [-1, 1], repeat=6)))[..., None]
    fits = (limits.margins(predictor.predict(*history, plans).joint.sets) >= 0).all(axis=(1, 2))
    assert found.feasible and set(found.plan.ravel()) <= set(levels or [-1, 1])
    assert found.cost == pytest.approx(np.square((plans[fits] - wanted) / 2).sum(axis=(1, 2)).min())


def test_a_switch_is_known_from_the_gaps_of_an_earlier_format(rig):
    assert replace(rig("switched").predictor.gaps, levels=()).levels_of(0).tolist() == [-1, 1]
    assert not len(replace(rig("bounded").predictor.gaps, levels=()).levels_of(0))


@pytest.mark.parametrize("name", ["bounded", "curved"])
def test_a_plan_follows_limits_that_move(rig, drive, name):
    found = rig(name)
    lower, upper = np.repeat([[[-np.inf], [np.inf]], [[-0.3], [-0.2]]], [10, 6], axis=0).swapaxes(
        0, 1
    )
    limits = Limits.box(lower, upper)
    safe = nearest_plan(found.predictor, *resting(found), np.full((16, 1), 0.6), limits)
    outputs = followed(found, drive, safe.plan)
    assert safe.feasible and found.predictor.predict(*resting(found), safe.plan).check(limits)
    assert outputs[3] > 0.05 and (outputs[10:] >= -0.3).all() and (outputs[10:] <= -0.2).all()


@pytest.mark.parametrize("name", ["late", "lagging", "integrating", "regressed"])
def test_it_says_what_follows_a_plan_and_can_end_it_where_the_plant_stays(rig, drive, name):
    found = rig(name)
    question = (found.predictor, *resting(found), np.full((8, 1), 0.7), Limits.box(None, 0.4))
    plain, staying = nearest_plan(*question), nearest_plan(*question, stay=True)
    assert plain.feasible and "past a limit at step" in plain.afterwards
    assert followed(found, drive, plain.plan, 60).max() > 0.5
    assert staying.feasible and not staying.afterwards and staying.plan.shape == (8, 1)
    assert 0.2 < followed(found, drive, staying.plan, 60).max() <= 0.4


def test_a_backup_needs_less_change_than_a_held_input(rig, drive):
    found, backup = rig("integrating"), PID(5, setpoint=0, bounds=(-1, 1), start=0)
    question = (found.predictor, *resting(found), np.ones((12, 1)), Limits.box(None, 0.4))
    held, handed = nearest_plan(*question, stay=True), nearest_plan(*question, backup=backup)
    assert handed.feasible and handed.cost < held.cost
    running = found.plant(np.random.default_rng(0))
    outputs = [next(running), *(running.send(row) for row in [[0.0], *handed.plan] * np.ones(1))]
    for _ in range(40):
        outputs.append(running.send(np.clip(-5 * outputs[-1], -1, 1)))
    assert 0.3 < np.max(outputs) <= 0.4


def test_without_a_replay_nothing_is_claimed_afterwards(rig):
    found = rig("bounded")
    question = (replace(found.predictor, replay=None), *resting(found), np.zeros((8, 1)))
    assert "cannot look past" in nearest_plan(*question, Limits.box(-1, 1)).afterwards
    with pytest.raises(InputError, match="No plan can be shown to stay"):
        nearest_plan(*question, Limits.box(-1, 1), stay=True)


def test_a_backup_starts_from_the_last_row_of_the_plan(rig, drive):
    """This one has no start of its own and next to no gain, so it holds what it takes over."""
    found, backup = rig("late"), PID(1e-3, setpoint=0)
    question = (found.predictor, *resting(found), np.full((8, 1), 0.7), Limits.box(None, 0.4))
    handed = nearest_plan(*question, backup=backup)
    assert handed.feasible and 0.2 < followed(found, drive, handed.plan, 60).max() <= 0.4


def test_a_backup_takes_over_after_an_angle_has_wrapped(rig):
    history = np.array([[179.0], [-179.0]]), np.full((2, 1), 0.1)
    limits, idle = Limits.box(150, 220), lambda outputs, state: (0 * outputs, state)
    assert nearest_plan(rig("turning").predictor, *history, [[0.1]] * 4, limits, backup=idle)


def test_a_long_descent_does_not_hide_a_climb_after_it(rig):
    found, wanted = rig("integrating"), np.repeat([[0.0], [-1], [0.15]], [100, 39, 1], axis=0)
    safe = nearest_plan(found.predictor, *resting(found), wanted, Limits.box(None, 0.6))
    assert safe.feasible and "still heading for a limit" in safe.afterwards


def test_nothing_is_said_to_stay_after_a_frozen_reading(rig):
    predictor, history = rig("bounded").predictor, (np.zeros((80, 1)), np.zeros((80, 1)))
    found = nearest_plan(predictor, *history, np.zeros((8, 1)), Limits.box(-1, 1))
    assert "frozen" in found.cause and "frozen" in found.afterwards


@pytest.mark.parametrize("wanted", [0.0, 1.5])
def test_a_network_that_reads_ahead_makes_only_whole_plans_safe(stored, monkeypatch, wanted):
    predictor, history = stored("nonlinear"), np.zeros((2, 2, 1))
    plan, limits = np.full((predictor.horizon, 1), wanted), Limits.box(-9, 9)
    monkeypatch.setattr(type(predictor.model), "causal", False)
    assert nearest_plan(predictor, *history, plan, limits)
    for scope in ("plan", "step"):
        short = nearest_plan(predictor, *history, plan[:1], limits, scope=scope)
        assert not short and "reads ahead" in short.cause and short.afterwards
    monitor = zonoreach.Monitor(predictor)
    for _ in range(predictor.order):
        monitor.update([0], [0])
    assert not any(monitor.predict(rows).check(limits) for rows in (plan, plan[:1]))

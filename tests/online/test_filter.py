import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from zonoreach import InputError, Limits, SafetyFilter

BELOW = Limits.box(-np.inf, 0.4)


def held(value, rows=150):
    return np.tile(value, (rows, 1)).astype(float)


def settled(found, **options):
    """A filter that holds its plant at the limit, the plant, and its latest outputs."""
    guard = SafetyFilter(found.predictor, BELOW, **options)
    running = found.plant(np.random.default_rng(0))
    seen = next(running)
    for _ in range(30):
        seen = running.send(guard.step(seen, [1]).input)
    return guard, running, seen


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bounded", "instant", "late", "curved"])
def test_a_reckless_input_is_held_just_within_the_limit(rig, drive, name):
    plant, predictor, *_ = rig(name)
    assert (drive(plant, held([1]))[0] > 0.4).mean() > 0.9
    outputs, steps = drive(plant, held([1]), SafetyFilter(predictor, BELOW))
    outputs, steps = outputs[30:], steps[30:]  # it is blind until it has a history
    width = np.mean([np.max(step.tube.upper - step.tube.lower) for step in steps])
    assert (outputs > 0.4).mean() <= 0.02 and 0.4 - outputs.mean() < 2 * width
    assert np.mean([step.feasible for step in steps]) > 0.9
    assert {(s.feasible, s.guarantee) for s in steps} <= {(True, "long_run"), (False, "none")}


def test_a_half_space_is_kept_by_inputs_in_unlike_units(rig, drive):
    plant, predictor, *_ = rig("unlike")
    guard = SafetyFilter(predictor, Limits([[1, -1e-3]], [0.5]), max_change=[3e-4, 3e4])
    outputs, steps = drive(plant, held([6e-4, -6e4]), guard)
    shares = np.array([step.input for step in steps]) / [1e-3, 1e5]
    assert (outputs[50:] @ [1, -1e-3]).mean() > 0.4 and (outputs @ [1, -1e-3] > 0.5).mean() <= 0.02
    assert np.abs(np.diff(shares, axis=0)).max() <= 0.3 + 1e-9
    assert np.mean([step.feasible for step in steps]) > 0.9


def test_a_safe_input_passes_even_if_it_could_not_be_held(rig, drive, rng):
    plant, predictor, *_ = rig("bounded")
    wanted = np.where(np.arange(300) % 10, rng.uniform(-0.1, 0.1, 300), 0.8)[:, None]
    _, steps = drive(plant, wanted, SafetyFilter(predictor, BELOW))
    assert not any(step.changed for step in steps)
    assert np.array_equal([step.input for step in steps], wanted)


@pytest.mark.parametrize("name", ["late", "instant"])
def test_a_feasible_step_is_inside_for_predict_on_the_rows_of_a_log(rig, drive, name):
    plant, predictor, *_ = rig(name)
    outputs, steps = drive(plant, held([1], 60), guard := SafetyFilter(predictor, BELOW))
    inputs, now = np.array([step.input for step in steps]), int(not guard.feedthrough)
    assert guard.feedthrough == (name == "instant")
    for row in range(30, 59):
        history = (outputs[1 - now : row + 1], inputs[: row + now])
        tube = predictor.predict(*history, steps[row].plan[now:])
        assert tube.center == pytest.approx(steps[row].tube.center)
        assert tube.check(BELOW).inside or not steps[row].feasible


def test_under_a_valid_bound_no_limit_is_broken_after_a_feasible_step(rig, drive):
    plant, predictor, *_ = rig("bounded")
    guard = SafetyFilter(predictor, BELOW, require="envelope")
    outputs, steps = drive(plant, held([1], 200), guard)
    assert {(step.feasible, step.guarantee) for step in steps} == {(True, "deterministic")}
    assert 0.37 < outputs.max() <= 0.4


def test_an_output_outside_the_envelope_ends_its_guarantee(rig):
    guard, running, seen = settled(rig("bounded"), require="envelope")
    for shift in (-0.1, 0, 0):
        step = guard.step(seen + shift, [1])
        assert not step.feasible and "left the envelope" in step.note
        seen = running.send(step.input)


@pytest.mark.slow
def test_it_widens_its_sets_when_the_plant_has_changed(rig, drive):
    plant, predictor, *_ = rig("bounded")
    broken = {}
    for rate in (1e-9, 0.1):
        guard = SafetyFilter(predictor, BELOW, calm=0, rate=rate)
        broken[rate] = (drive(partial(plant, gain=0.25), held([1], 600), guard)[0] > 0.4).mean()
    assert broken[0.1] <= 0.05 < broken[1e-9] and guard.factor > 1.3


@pytest.mark.slow
def test_it_stays_where_it_has_a_guarantee_if_the_limit_lies_beyond_the_log(rig, drive):
    plant, predictor, logged, _ = rig("slow")
    outputs, steps = drive(plant, held([1], 250), SafetyFilter(predictor, Limits.box(-9, 9)))
    assert logged.max() < outputs[-50:].mean() < 0.7  # unfiltered, it would be near 0.9
    assert np.mean([step.feasible for step in steps]) > 0.97


def test_it_keeps_inputs_together_that_were_logged_together(rig, drive):
    plant, predictor, *_ = rig("tied")
    guard = SafetyFilter(predictor, Limits.box([-9, -9e3], [9, 9e3]))
    steps = drive(plant, [[0, 0]] * 4 + [[5e-4, -5e4]] * 6, guard)[1]
    assert all(step.changed for step in steps[4:]) and steps[4].feasible


def test_an_angle_that_wraps_is_no_miss(rig, drive):
    plant, predictor, *_ = rig("turning")
    guard = SafetyFilter(predictor, Limits.box(-999, 999), require="both")
    outputs, steps = drive(plant, held([0.9], 100), guard)
    assert np.ptp(outputs) > 300 and all(step.feasible for step in steps[2:])
    assert guard.factor < 1.2


def test_it_claims_nothing_until_it_has_a_history(rig, drive):
    plant, predictor, outputs, inputs = rig("late")
    guard = SafetyFilter(predictor, BELOW, (-1, 0.2))
    steps = drive(plant, held([0.3], 5), guard)[1]
    for step in steps[:4]:
        assert (step.feasible, step.guarantee, step.tube) == (False, "none", None)
        assert step.changed and step.input == 0.2 and "no history" in step.note
    assert steps[4].feasible
    guard.restart()
    assert guard.step([0], [0]).tube is None
    end = 10 + int(np.argmin(np.abs(outputs[10:] + 0.5)))
    guard.restart(outputs[:end], inputs[:end])
    step = guard.step(outputs[end], [0])
    logged = predictor.predict(outputs[: end + 1], [*inputs[:end], step.input], step.plan[1:])
    assert step.tube.center == pytest.approx(logged.center)


def test_with_feedthrough_logged_rows_need_the_input_that_followed(rig):
    _, predictor, outputs, inputs = rig("instant")
    guard = SafetyFilter(predictor, Limits.box(-2, 2))
    guard.restart(outputs[:20], inputs[:20])
    with pytest.raises(InputError, match="applied="):
        guard.step(outputs[20], inputs[21])
    guard.restart(outputs[:20], inputs[:20])
    assert guard.step(outputs[20], inputs[21], applied=inputs[20]).feasible


@pytest.mark.parametrize("missing", [None, [np.nan], [np.inf]])
def test_after_a_missing_measurement_it_filters_on_without_a_guarantee(rig, missing):
    guard, running, seen = settled(rig("late"))
    for row in range(9):  # four are missing, and the fifth that follows completes the history
        step = guard.step(missing if row < 4 else seen, [1])
        assert ("measurement is missing" in step.note) == (row < 8)
        assert row == 8 or (step.guarantee == step.tube.guarantee == "none" and not step.feasible)
        seen = running.send(step.input)
        assert step.changed and seen < 0.45


def test_an_input_applied_against_advice_enters_the_history(rig):
    guard, running, seen = settled(rig("late"))
    guard.step(seen, [1])
    seen = running.send(np.array([-0.5]))
    step = guard.step(seen, [1], applied=[-0.5])
    outputs = [running.send(row) for row in step.plan[:-1]]
    assert outputs == pytest.approx(step.tube.center, abs=0.05)


def test_past_the_limit_it_says_so_and_comes_back_as_fast_as_it_can(rig):
    guard = SafetyFilter(rig("bounded").predictor, BELOW, (-0.5, 1))
    step = guard.step([0.9], [1])
    assert (step.feasible, step.guarantee, step.input) == (False, "none", -0.5)
    assert "past a limit" in step.note


def test_when_the_solver_fails_it_keeps_to_its_last_plan(rig, broken_solver):
    guard, running, seen = settled(rig("bounded"))
    before = guard.step(seen, [1])
    broken_solver()
    step = guard.step(running.send(before.input), [1])
    assert not step.feasible and "solver failed" in step.note and step.input == before.plan[1]
    broken_solver(None)
    assert guard.step(running.send(step.input), [1]).feasible


def test_a_wild_reading_is_survived(rig):
    guard, running, _ = settled(rig("late"))
    steps = [guard.step([1e300], [1])]
    for _ in range(60):
        steps.append(guard.step(running.send(steps[-1].input), [1]))
    assert not steps[0].feasible and any(step.feasible for step in steps[-5:])
    assert np.abs([step.input for step in steps]).max() <= 1


@pytest.mark.parametrize(
    ("outputs", "wanted", "words"),
    [
        ([0, 0], [1], "1 outputs"),
        (["x"], [1], "numbers"),
        ([0], [1, 1], "shape"),
        ([0], [np.nan], "NaN"),
    ],
)
def test_a_refused_sample_counts_as_missing(rig, outputs, wanted, words):
    guard, _, seen = settled(rig("late"))
    with pytest.raises(InputError, match=words):
        guard.step(outputs, wanted)
    assert "missing" in guard.step(seen, [1]).note


@pytest.mark.slow
def test_a_stored_predictor_filters(stored, rig, drive):
    guard = SafetyFilter(stored("log"), Limits.box([-np.inf] * 2, [50, np.inf]))
    outputs = drive(rig("heater").plant, held([100, 50]), guard)[0][:, 0]
    assert (outputs > 50).mean() <= 0.02 and outputs[100:].mean() > 49


@pytest.mark.slow
def test_the_benchmark_gives_cvxpy_the_same_problem(rig, study):
    filtering = study("filtering")
    plant, predictor, *_ = rig("bounded")
    case = filtering.Case(plant, ([-1], [1]), 0.4, [1], ([0], [0]))
    assert float(filtering.speed(case, predictor, 20)[-1]) < 1e-5


@pytest.mark.slow
def test_the_gymnasium_example_keeps_its_pendulum_within_the_limit(tmp_path):
    pytest.importorskip("gymnasium")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "gym_filter.py"))
    broken = example["main"](tmp_path / "runs.png", ["experiment=smoke"])
    assert broken["without the filter"] > 0.5 and broken["with it"] <= 0.02
    assert (tmp_path / "runs.png").exists()


def test_series_frames_and_dicts_go_by_name(rig):
    _, predictor, outputs, inputs = rig("heater")
    log = pd.DataFrame(np.hstack([outputs, inputs]), columns=["T1", "T2", "Q1", "Q2"]).iloc[:, ::-1]
    limit = outputs[100, 0] + 2
    plain = SafetyFilter(predictor, Limits.box(None, [limit, None]))
    named = SafetyFilter(predictor, Limits.box({"T2": -np.inf}, {"T1": limit}))
    plain.restart(outputs[:100], inputs[:100])
    named.restart(log[:100], log[:100])
    wishes = [{"Q2": 10, "Q1": 100}, pd.DataFrame({"Q2": [10], "Q1": [100]})]
    for row, wanted in enumerate(wishes, 100):
        expected = plain.step(outputs[row], [100, 10], applied=inputs[row - 1])
        step = named.step(log.iloc[row], wanted, applied=log.iloc[row - 1])
        assert step.plan == pytest.approx(expected.plan) and step.plan[:, 0].min() < 100
    with pytest.raises(InputError, match='no "T2"'):
        named.step({"T1": 40}, [100, 10])


@pytest.mark.parametrize(
    "wrong", [{"predictor": "folder"}, {"limits": 4}, {"rate": "fast"}, {"require": ["both"]}]
)
def test_arguments_of_a_wrong_type_are_refused(rig, wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        SafetyFilter(**{"predictor": rig("bounded").predictor, "limits": BELOW} | wrong)


@pytest.mark.parametrize("require", ["envelope", "both"])
def test_the_envelope_of_a_log_holds_the_limit(rig, drive, require):
    plant, predictor, *_ = rig("curved")
    outputs, steps = drive(plant, held([1], 30), SafetyFilter(predictor, BELOW, require=require))
    assert {step.guarantee for step in steps[10:]} == {"deterministic"}
    assert 0.3 < outputs[10:].max() <= 0.4


@pytest.mark.slow
def test_it_keeps_below_the_end_of_a_sensor_when_the_limit_lies_beyond(rig, drive):
    plant, predictor, *_ = rig("clipped")
    limits = Limits.box(None, 0.8)  # which a held input of 1 breaks, unseen
    outputs, steps = drive(plant, held([1], 30), SafetyFilter(predictor, limits))
    assert 0.4 < outputs[10:].max() < 0.6 and np.mean([s.feasible for s in steps[10:]]) > 0.9
    guard = SafetyFilter(predictor, limits)
    step = [guard.step([0.6], [1]) for _ in range(2)][-1]
    assert not step.feasible and "end of its sensor" in step.note
    assert step.input < 0.5
    assert np.isinf(step.tube.upper).all() and np.isfinite(step.tube.lower).all()


def test_a_limit_on_an_angle_is_read_modulo_a_turn(rig, drive):
    plant, predictor, *_ = rig("turning")
    guard = SafetyFilter(predictor, Limits.box(300, 420))  # from -60 to 60
    outputs, steps = drive(plant, held([0.9], 40), guard)
    assert 55 < outputs.max() <= 60 and all(step.feasible for step in steps[2:])
    assert steps[-1].tube.check(Limits.box(-60, 60)) and steps[-1].tube.check(Limits.box(300, 420))

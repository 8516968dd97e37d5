from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

from zonoreach import InputError, Limits, nearest_plan
from zonoreach.online.model import is_affine, logged_range

HEATER = Path(__file__).parents[2] / "examples" / "heater"


def questions(predictor, outputs, inputs, rng, count, envelope=False):
    """Stretches of a log, each with a half-space that cuts the later part of its tube."""
    for end in rng.integers(predictor.order, len(inputs) - predictor.horizon, count):
        history, wanted = (outputs[:end], inputs[:end]), inputs[end : end + predictor.horizon]
        normal = rng.normal(size=outputs.shape[1]) / outputs.std(axis=0)
        tube = predictor.predict(*history, wanted)
        reach = (tube.envelope if envelope else tube.joint).sets.support(normal)
        yield (
            history,
            wanted,
            Limits([normal], [rng.uniform(reach[: len(reach) // 2].max(), reach.max())]),
        )


def at_rest(found):
    """The history of the logged row whose outputs and inputs have been nearest zero."""
    size = np.abs(np.hstack([found.outputs, found.inputs]))
    size = np.convolve((size / size.max(axis=0)).max(axis=1), np.ones(5), "valid")
    end = int(size.argmin()) + 5
    return found.outputs[:end], found.inputs[:end]


@pytest.mark.parametrize("require", ["calibrated", "envelope", "both"])
@pytest.mark.parametrize("name", ["unlike", "instant", "late", "curved"])
def test_a_plan_called_safe_is_inside_for_predict(rig, rng, name, require):
    _, predictor, outputs, inputs = rig(name)
    mended, wide = 0, require != "calibrated"
    for history, wanted, limits in questions(predictor, outputs, inputs, rng, 15, wide):
        found = nearest_plan(predictor, *history, wanted, limits, require=require)
        tube = predictor.predict(*history, found.plan)
        inside = {"calibrated": tube.check(limits), "envelope": tube.envelope.check(limits)}
        assert found.feasible == all(v for key, v in inside.items() if require in (key, "both"))
        mended += found.feasible and found.changed
    assert mended >= 4


@pytest.mark.parametrize("name", ["unlike", "instant", "late"])
def test_the_cost_is_that_of_another_solver(rig, rng, filtering, name):
    _, predictor, outputs, inputs = rig(name)
    assert is_affine(predictor)
    compared = 0
    for history, wanted, limits in questions(predictor, outputs, inputs, rng, 20):
        found = nearest_plan(predictor, *history, wanted, limits)
        cost, plan = filtering["reference"](predictor, history, wanted, limits)
        if plan is None:
            assert not found.feasible
        elif predictor.predict(*history, plan).guarantee != "none":
            assert found.feasible
            assert found.cost == pytest.approx(cost, rel=1e-3, abs=1e-6)
            compared += found.changed
    assert compared >= 5


@pytest.mark.parametrize(("name", "require"), [("bounded", "envelope"), ("curved", "calibrated")])
def test_on_a_curved_tube_no_nearer_plan_lies_close_by(rig, name, require):
    predictor, history = rig(name).predictor, at_rest(rig(name))
    wanted, limits = np.full((8, 1), 0.9), Limits.box(-np.inf, 0.4)
    found = nearest_plan(predictor, *history, wanted, limits, require=require)

    def margins(plan):
        tube = predictor.predict(*history, plan[:, None])
        return limits.margins((tube.envelope if require == "envelope" else tube.joint).sets).ravel()

    other = minimize(
        lambda plan: np.square(plan - 0.9).sum() / 4,
        found.plan.ravel(),
        bounds=[(-1, 1)] * 8,
        constraints={"type": "ineq", "fun": margins},
        options={"eps": 1e-3},
    )
    assert found.feasible and found.changed and is_affine(predictor) == (name == "bounded")
    assert found.cost == pytest.approx(other.fun, rel=0.02)


def test_a_plan_that_is_inside_comes_back_as_it_was(rig):
    predictor, history = rig("bounded").predictor, at_rest(rig("bounded"))
    wanted = np.linspace(0.1, 1 / 3, 8)[:, None]
    found = nearest_plan(predictor, *history, wanted, Limits.box(-1, 1))
    assert found.feasible and not found.changed and found.cost == found.violation == 0
    assert np.array_equal(found.plan, wanted)


def test_bounds_and_limits_on_change_bind_even_a_plan_that_is_inside(rig):
    predictor, history = rig("unlike").predictor, at_rest(rig("unlike"))
    wanted, limits = np.tile([8e-4, -8e4], (8, 1)), Limits.box([-9, -9e3], [9, 9e3])
    options = {"bounds": ([None, -5e4], None), "max_change": [2e-4, None]}
    found = nearest_plan(predictor, *history, wanted, limits, **options)
    ramp = np.minimum(history[1][-1, 0] + 2e-4 * np.arange(1, 9), 8e-4)
    assert found.feasible
    assert found.plan == pytest.approx(np.column_stack([ramp, np.full(8, -5e4)]))


def test_a_slow_input_starts_to_fall_early(rig):
    predictor, history = rig("bounded").predictor, at_rest(rig("bounded"))
    wanted, limits = np.repeat([[0.3], [-0.9]], 4, axis=0), Limits.box(-0.1, 1)
    found = nearest_plan(predictor, *history, wanted, limits, max_change=0.15)
    assert found.feasible and (np.diff(found.plan[2:5, 0]) < 0).all()
    assert np.abs(np.diff(found.plan[:, 0], prepend=history[1][-1])).max() <= 0.15 + 1e-12


def test_a_plan_beyond_the_log_is_brought_back_into_it(rig):
    predictor, history = rig("bounded").predictor, at_rest(rig("bounded"))
    found = nearest_plan(predictor, *history, np.full((8, 1), 1e9), Limits.box(-9, 9))
    assert np.ravel(logged_range(predictor)) == pytest.approx([-1, 1])
    assert found.feasible and found.plan == pytest.approx(1)


def test_inputs_that_were_logged_together_stay_together(rig):
    predictor, history = rig("tied").predictor, at_rest(rig("tied"))
    wanted, limits = np.tile([5e-4, -5e4], (8, 1)), Limits.box([-9, -9e3], [9, 9e3])
    assert "does not determine" in predictor.predict(*history, wanted).note
    found = nearest_plan(predictor, *history, wanted, limits)
    beyond = found.plan + 0.01 * (wanted - found.plan)
    assert found.feasible and predictor.predict(*history, beyond).guarantee == "none"


def test_an_input_that_was_only_switched_stays_at_its_levels(rig):
    _, predictor, outputs, inputs = rig("switched")
    end = int(np.flatnonzero(outputs[:, 0] < -0.9)[5])
    history, limits = (outputs[:end], inputs[:end]), Limits.box(-np.inf, 0.1)
    found = nearest_plan(predictor, *history, np.ones((8, 1)), limits)
    assert found.feasible and found.changed and np.abs(found.plan).min() > 0.75


def test_without_a_safe_plan_the_violation_is_the_least(rig):
    predictor, history = rig("bounded").predictor, at_rest(rig("bounded"))
    limits = Limits.box(-np.inf, -0.6)
    found = nearest_plan(predictor, *history, np.ones((8, 1)), limits, bounds=(-0.5, 1))
    lowest = predictor.predict(*history, np.full((8, 1), -0.5))
    assert not found and "past a limit" in found.cause
    assert found.tube.joint.upper == pytest.approx(lowest.joint.upper)
    assert found.violation == pytest.approx(-lowest.check(limits).margin)


@pytest.mark.parametrize("shift", [50, 1e300])
def test_no_plan_is_safe_after_a_history_unlike_the_log(rig, shift):
    outputs, inputs = at_rest(rig("bounded"))
    limits = Limits.box(-np.inf, 99)
    found = nearest_plan(rig("bounded").predictor, outputs + shift, inputs, np.ones((8, 1)), limits)
    assert not found.feasible and "no guarantee" in found.cause and np.isfinite(found.plan).all()


def test_a_failed_solver_gives_no_safe_plan(rig, broken_solver):
    question = (rig("bounded").predictor, *at_rest(rig("bounded")), np.ones((8, 1)))
    limits = Limits.box(-np.inf, 0.9)  # which the plan meets once it is cut to its bounds
    assert nearest_plan(*question, limits, bounds=(-0.5, 0.5))
    broken_solver()
    found = nearest_plan(*question, limits, bounds=(-0.5, 0.5))
    assert not found.feasible and "solver failed" in found.cause


def test_a_stored_predictor_of_a_log_plans(stored, rng):
    rows, predictor = np.loadtxt(HEATER / "rig.csv", delimiter=",", skiprows=1), stored("log")
    asked = questions(predictor, rows[:, 3:], rows[:, 1:3], rng, 20)
    found = [(h, limits, nearest_plan(predictor, *h, w, limits)) for h, w, limits in asked]
    assert sum(plan.feasible and plan.changed for *_, plan in found) >= 3
    for history, limits, plan in found:
        assert plan.feasible == predictor.predict(*history, plan.plan).check(limits).inside


def test_a_stored_network_plans(stored):
    predictor, history, wanted = stored("nonlinear"), np.zeros((2, 2, 1)), np.full((2, 1), 1.5)
    limit = predictor.predict(*history, wanted).joint.upper[1] - 0.01
    found = nearest_plan(predictor, *history, wanted, Limits.box([-np.inf], limit))
    assert not is_affine(predictor) and found.feasible and found.changed
    assert found.verdicts["calibrated"].margin < 1e-3


def test_a_stored_predictor_keeps_its_plans_like_the_calibrated_ones(stored):
    rows, predictor = np.loadtxt(HEATER / "rig.csv", delimiter=",", skiprows=1)[:64], stored("log")
    history, limits = (rows[:, 3:], rows[:, 1:3]), Limits.box([0, 0], [99, 99])
    wanted = np.array([[100.0, 0], [0, 100]])
    assert "combine them unlike" in predictor.predict(*history, wanted).note
    found = nearest_plan(predictor, *history, wanted, limits)
    beyond = found.plan + 0.02 * (wanted - found.plan)
    assert found.feasible and predictor.predict(*history, beyond).guarantee == "none"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (1, 0)}, "leave no value"),
        ({"bounds": (2, None)}, "logged range, -1 to 1"),
        ({"bounds": 3}, "a pair"),
        ({"bounds": ([0, 0], [1, 1])}, "each of the 1 inputs"),
        ({"bounds": (np.nan, 1)}, "cannot be"),
        ({"max_change": -1}, "negative"),
        ({"bounds": (0.8, 1), "max_change": 0.01}, "reaching its bounds"),
        ({"require": "all"}, "require must be"),
        ({"scope": "run"}, "scope must be"),
        ({"limits": (0, 1)}, "Limits.box"),
        ({"limits": Limits.box([0, 0], [1, 1])}, "cover 2 outputs"),
        ({"wanted": np.zeros((3, 1))}, "3 rows"),
        ({"wanted": np.zeros((2, 8, 1))}, "one plan"),
    ],
)
def test_bad_arguments_are_named(rig, options, words):
    options = {"wanted": np.ones((8, 1)), "limits": Limits.box(-1, 0.5)} | options
    with pytest.raises(InputError, match=words):
        nearest_plan(rig("bounded").predictor, *at_rest(rig("bounded")), **options)


def test_an_ensemble_predictor_is_refused(stored):
    with pytest.raises(InputError, match="query=measured"):
        nearest_plan(stored("labels"), 0, 0, 0, Limits.box([0, 0], [1, 1]))

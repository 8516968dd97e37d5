from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import zonoreach
from zonoreach import InputError, Limits, nearest_plan
from zonoreach.online.model import logged_range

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


def reference(predictor, history, wanted, limits):
    """The least cost for an affine predictor and its plan, from its answers and by Clarabel."""
    low, high = (np.tile(end, len(wanted)) for end in logged_range(predictor))
    moves = np.vstack([np.zeros(wanted.size), np.diag(high - low)]).reshape(-1, *wanted.shape)
    margins = limits.margins(predictor.predict(*history, wanted + moves).joint.sets)
    margins, change = margins.reshape(len(moves), -1), cp.Variable(wanted.size)
    plan = wanted.ravel() + cp.multiply(high - low, change)
    kept = [margins[0] + (margins[1:] - margins[0]).T @ change >= 0, low <= plan, plan <= high]
    cost = cp.Problem(cp.Minimize(cp.sum_squares(change)), kept).solve(cp.CLARABEL)
    return cost, None if plan.value is None else plan.value.reshape(wanted.shape)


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
def test_the_cost_is_that_of_another_solver(rig, rng, name):
    _, predictor, outputs, inputs = rig(name)
    assert predictor.model.affine
    compared = 0
    for history, wanted, limits in questions(predictor, outputs, inputs, rng, 20):
        found = nearest_plan(predictor, *history, wanted, limits)
        cost, plan = reference(predictor, history, wanted, limits)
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
    assert found.feasible and found.changed and predictor.model.affine == (name == "bounded")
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
    assert not predictor.model.affine and found.feasible and found.changed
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
        ({"wanted": np.zeros((9, 1)), "require": "both"}, "first 8 rows, or train with horizon=9"),
        ({"wanted": np.zeros((1001, 1))}, "a search takes 1,000"),
        ({"wanted": zonoreach.Zonotope.box(np.zeros((8, 1)), 0.1)}, 'range for "u"'),
        ({"disturbances": ["u"]}, "no inputs but disturbances"),
        ({"disturbances": ["y"]}, "one of the inputs"),
        ({"levels": [0, 1]}, "goes by name"),
        ({"levels": {"u": [2, 3]}, "bounds": (0, 1)}, "none of its levels"),
        ({"limits": Limits.box(None, np.ones((7, 1)))}, "7 rows, and the tube has 8"),
        ({"wanted": "high"}, "numbers"),
        ({"scope": ["plan"]}, "scope must be"),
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


def test_frames_and_limits_go_by_name(rig):
    _, predictor, outputs, inputs = rig("heater")
    log = pd.DataFrame(np.hstack([outputs, inputs]), columns=["T1", "T2", "Q1", "Q2"]).iloc[:, ::-1]
    history, wanted = (outputs[:100], inputs[:100]), [[100, 10]] * 5
    limit = predictor.predict(*history, wanted).joint.upper[-1, 0] - 0.5
    plain = nearest_plan(predictor, *history, wanted, Limits.box(None, [limit, 99]))
    wanted, limits = pd.DataFrame({"Q2": [10] * 5, "Q1": 100}), {"T2": 99, "T1": limit}
    named = nearest_plan(predictor, log[:100], log[:100], wanted, Limits.box(None, limits))
    assert named.changed and named.plan == pytest.approx(plain.plan)


@pytest.mark.parametrize("require", ["calibrated", "envelope"])
@pytest.mark.parametrize(("name", "rows"), [("bounded", 1), ("bounded", 3), ("curved", 5)])
def test_a_short_plan_just_fits(rig, name, rows, require):
    predictor, history = rig(name).predictor, at_rest(rig(name))
    if rows == 1:  # without feedthrough only the history moves its one step
        assert nearest_plan(predictor, *history, [[0.5]], Limits.box(-1, 1), require=require)
        return
    limits = Limits.box(None, 0.2)
    found = nearest_plan(predictor, *history, [[0.95]] * rows, limits, require=require)
    tube = predictor.predict(*history, found.plan)
    verdict = (tube.envelope if require == "envelope" else tube).check(limits)
    assert found.feasible and found.plan.shape == (rows, 1)
    assert verdict.inside and verdict.margin < 2e-3


def test_a_short_plan_is_kept_in_the_domain(rig):
    predictor, history = rig("tied").predictor, at_rest(rig("tied"))
    wanted, limits = np.tile([5e-4, -5e4], (4, 1)), Limits.box([-9, -9e3], [9, 9e3])
    found = nearest_plan(predictor, *history, wanted, limits)
    assert found.feasible and found.changed


@pytest.mark.parametrize("limit", [0.5, 0.8])
def test_a_plan_stays_under_the_limit_and_under_the_end_of_the_sensor(rig, limit):
    predictor, history = rig("clipped").predictor, at_rest(rig("clipped"))
    wanted, limits = np.ones((8, 1)), Limits.box(None, limit)
    assert np.isinf(predictor.predict(*history, wanted).joint.upper[-1])
    found = nearest_plan(predictor, *history, wanted, limits)
    assert found.feasible and predictor.predict(*history, found.plan).check(limits)
    assert found.tube.joint.upper.max() == pytest.approx(min(limit, 0.6), abs=0.01)
    state = history[0][-1]
    for push in [history[1][-1], *found.plan[:-1]]:
        state = 0.8 * state + 0.2 * push
        assert state < min(limit, 0.6)


@pytest.mark.parametrize("ends", [(-170, 170), (190, 530), (None, 170)])
def test_an_angle_is_stopped_before_it_wraps(rig, ends):
    _, predictor, outputs, inputs = rig("turning")
    end = 5 + int(np.argmin(np.abs(outputs[5:] + 100))) + 1
    history, limits = (outputs[:end], inputs[:end]), Limits.box(*ends)
    found = nearest_plan(predictor, *history, np.full((8, 1), -0.9), limits)
    reached = history[0][-1] + 20 * (history[1][-1] + found.plan[:-1].sum())
    edge = -180 if ends[0] is None else -170
    assert found.feasible and found.changed and edge < reached < edge + 3


def test_a_plan_that_the_search_changed_has_no_proof_and_no_risk(tmp_path, rng):
    inputs, outputs = rng.uniform(-1, 1, (600, 5, 1)), rng.uniform(-1, 1, (600, 5, 1))
    for row in range(1, 5):
        noise = rng.uniform(-0.01, 0.01, (600, 1))
        outputs[:, row] = 0.8 * outputs[:, row - 1] + 0.2 * inputs[:, row - 1] + noise
    runs = {"run": np.arange(600).repeat(5), "u": inputs.ravel(), "y": outputs.ravel()}
    pd.DataFrame(runs).to_csv(tmp_path / "runs.csv", index=False)
    data = [
        f'data.path="{tmp_path / "runs.csv"}"',
        "data.inputs=u",
        "data.outputs=y",
        "data.run=run",
    ]
    study = zonoreach.datamodule("data=log", *data, "order=1", "horizon=4", "data.loop=open").study
    question = (study.finish(None).saved, [[0]], [[0]], [[0.5]] * 4)

    kept = nearest_plan(*question, Limits.box(None, 0.5), require="both")
    assert kept.tube.guarantee == "conformal" and kept.verdicts["calibrated"].risk
    limits = Limits.box(None, 0.2)
    found = nearest_plan(*question, limits, require="both")
    for verdict in (found.verdicts["calibrated"], found.tube.check(limits)):
        assert (verdict.inside, verdict.guarantee, verdict.risk) == (True, "approximate", None)
    assert "a search chose" in found.tube.note and "a search chose" in found.tube.joint.note
    assert found.verdicts["envelope"].guarantee == "deterministic"

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from zonoreach import PID, InputError, Limits, OnOff, Requirements, Zonotope, load

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PI = PID(1.5, ti=6, setpoint=0.4, bounds=(-1, 1), start=0, input=0)
LOOSE = [{"signal": "y", "max": 9}]


def review_of(room, controller=PI, plan=None, **settings):
    settings = {"steps": 80, "forecast": {"u_2": 0}, "limits": LOOSE} | settings
    subject = {"controller": controller} if plan is None else {"plan": plan}
    return Requirements(**settings).check(room.predictor, *room.history, **subject)


def held(tube, runs, place=0):
    lower, upper = tube.joint.lower[:, [place]], tube.joint.upper[:, [place]]
    return ((lower - 1e-9 <= runs) & (runs <= upper + 1e-9)).all(axis=0).mean()


def test_a_limit_is_judged_as_limits_are(room):
    limit = {"signal": "y", "min": 0.39, "max": 0.45, "from": 11, "until": 30}
    (finding,) = review_of(room, limits=[limit]).findings
    tube = room.predictor.closed_loop(*room.history, PI, 80, {"u_2": 0})
    during = (np.arange(80)[:, None] >= 10) & (np.arange(80)[:, None] < 30)
    limits = Limits.box(np.where(during, 0.39, -np.inf), np.where(during, 0.45, np.inf))
    assert finding.verdict == tube.check(limits) and finding.verdict.first_step == 10
    assert finding.requirement == "0.39 ≤ y ≤ 0.45 at steps 11 to 30"


def test_a_scenario_has_its_own_setpoint_load_forecast_and_limits(room):
    other = {
        "setpoint": {"y": {41: 0.1}},
        "load": {"u_1": {21: -0.3}},
        "forecast": {"u_2": {1: 0.2, 61: -0.4}},
        "limits": [{"signal": "y", "min": 0.3, "from": 30}],
    }
    review = review_of(room, scenarios=[{"name": "plain"}, other])
    assert [bool(own.verdict) for own in review.findings] == [True, True, False] and not review
    pid = replace(PI, setpoint={0: 0.4, 40: 0.1})
    weather = np.repeat([0.2, -0.4], [60, 20])[:, None].repeat(400, axis=1)
    outputs, inputs = room.run(pid, weather, np.repeat([0, -0.3], [20, 60]))
    tube = review.scenarios[1].tube
    assert held(tube, outputs) > 0.9 and held(tube.inputs, inputs) > 0.9
    assert tube.joint.sets.radius.max() < 0.04


@pytest.mark.parametrize("bounds", [(-1, 1), (-1, 0.5)])
def test_a_range_holds_every_course_within_it(room, rng, bounds):
    """With the lower ceiling, the heating cannot make up for the coldest weather."""
    pid, forecast = replace(PI, bounds=bounds), {"u_2": Zonotope.interval([-0.4], [0.4])}
    tube = room.predictor.closed_loop(*room.history, pid, 60, forecast)
    assert tube.guarantee == "approximate"
    switches = rng.random((60, 3000)) < rng.choice([0, 0.03, 0.1, 0.3], 3000)
    weather = 0.4 * rng.choice([-1, 1], 3000) * (-1.0) ** switches.cumsum(axis=0)
    outputs, inputs = room.run(pid, weather)
    assert held(tube, outputs) > 0.99 and held(tube.inputs, inputs) > 0.99
    assert held(tube.inputs, weather, place=1) == 1
    assert np.ptp(outputs[30:]) > 0.6 * np.median((tube.joint.upper - tube.joint.lower)[30:])


def test_an_offset_is_worked_off_by_the_integral(room):
    tube = room.predictor.closed_loop(*room.history, PI, 80, {"u_2": 0}, offset={"u_2": 0.4})
    outputs, inputs = room.run(PI, np.linspace(-0.4, 0.4, 500) * np.ones((80, 1)))
    assert held(tube, outputs) > 0.95 and held(tube.inputs, inputs) > 0.95
    assert tube.sets.radius[-1, 0] < 0.02 < 0.19 < tube.inputs.sets.radius[-1, 0]
    with pytest.raises(InputError, match="has a controller"):
        room.predictor.closed_loop(*room.history, PI, 80, {"u_2": 0}, offset={"u_1": 0.1})


@pytest.mark.parametrize(
    "scenario",
    [
        {"load": {"u_1": {30: 1.5}}},
        {"load": {"u_2": {30: -1.5}}},
        {"forecast": {"u_2": {"min": -1.5, "max": 0.5}}},
        {"offset": {"u_2": 1.5}},
    ],
)
@pytest.mark.parametrize("plan", [None, np.zeros((80, 2))])
def test_a_scenario_outside_the_log_has_no_guarantee(room, scenario, plan):
    review = review_of(room, plan=plan, scenarios=[{}, scenario])
    assert [own.verdict.guarantee for own in review.findings] == ["approximate", "none"]
    assert "outside" in review.findings[1].note and not review


@pytest.mark.parametrize(("signal", "place"), [("y", 0), ("u_1", 1)])
def test_the_change_a_step_is_bounded_closely(room, signal, place):
    limit = {"signal": signal, "max_change": 1, "from": 40}
    (finding,) = review_of(room, limits=[limit]).findings
    changes = np.diff(room.run(PI, np.zeros((80, 1000)))[place], axis=0)[38:]
    needed = np.quantile(np.abs(changes).max(axis=0), 0.95)
    assert needed < 1 - finding.verdict.margin < 1.5 * needed


def test_a_controller_may_use_all_of_its_bounds_and_its_rate(room):
    pid = replace(PI, max_change=0.1, bounds=(-1, 0.45))
    limits = [{"signal": "u_1", "max": 0.45, "max_change": 0.1}]
    assert [own.verdict.margin for own in review_of(room, pid, limits=limits).findings] == [0, 0]
    assert review_of(room, pid, limits=limits)
    for other in (replace(pid, start=0.05), replace(pid, max_change=0.1001)):
        assert review_of(room, other, limits=limits).findings[1].verdict.first_step == 0


def test_the_peak_sensitivity_is_the_worst_models_and_needs_a_stable_loop(room):
    review = review_of(room, max_sensitivity=1.6)
    peak = review.scenarios[0].figures[-1]
    assert review and review.findings[1].verdict.margin == pytest.approx(1.6 - peak.most)
    assert not review_of(room, max_sensitivity=peak.median)
    wild = review_of(room, PID(30, setpoint=0, input=0), max_sensitivity=99).findings[1]
    assert wild.verdict.margin > 0 and not wild.verdict and "unstable" in wild.note


def test_a_plan_is_judged_on_its_own_inputs_and_with_the_load(room):
    plan = np.column_stack([np.repeat([0.1, 0.5], 40), np.ones(80)])
    limits = [{"signal": "u_1", "max": 0.5, "max_change": 0.3}, {"signal": "y", "max": 0.6}]
    review = review_of(room, plan=plan, limits=limits, scenarios=[{}, {"load": {"u_1": 0.2}}])
    verdicts = [own.verdict for own in review.findings]
    assert [own.inside for own in verdicts] == [True, False, True, True, False, False]
    assert (verdicts[1].first_step, verdicts[1].margin) == (40, pytest.approx(-0.1))
    tube = room.predictor.predict(*room.history, plan * [1, 0] + [0.2, 0])
    assert verdicts[-1] == tube.check(Limits.box(None, [0.6]))


def test_a_predictor_without_a_logged_range_judges_inputs_exactly():
    predictor = load(Path(__file__).parents[2] / "stored/format2/nonlinear")
    assert np.isinf(predictor.evidence.domain.ends).any()
    layout, steps = predictor.layout, predictor.horizon
    history = [np.zeros((predictor.order, len(names))) for names in (layout.outputs, layout.inputs)]
    wanted = Requirements(steps=steps, limits=[{"signal": layout.inputs[0], "max": 0.1}])
    for value in (0.1, 0.1001):
        plan = np.full((steps, len(layout.inputs)), value)
        assert bool(wanted.check(predictor, *history, plan=plan)) == (value == 0.1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"limits": []}, "Nothing is required"),
        ({"limits": [{"signal": "y"}]}, "entry 1: It needs min, max or max_change"),
        ({"limits": [{"signal": "y", "maxx": 1}]}, "maxx is no key. There are signal, min"),
        ({"limits": [{"signal": "y", "max": np.nan}]}, "finite"),
        ({"limits": [{"signal": "y", "min": 2, "max": 1}]}, "min is above max"),
        ({"limits": [{"signal": "y", "max": 1, "from": 81}]}, "names step 81"),
        ({"limits": [{"signal": "y", "max": 1}, {"signal": "y", "min": 2}]}, "no room"),
        ({"limits": [{"signal": "T9", "max": 1}]}, '"T9" must be one of'),
        ({"scenarios": [{"name": "a"}, {"name": "a"}]}, "Two scenarios"),
        ({"scenarios": [{"load": {"y": 1}}]}, "in the load must be one of"),
        ({"scenarios": [{"load": {"u_1": {99: 1}}}]}, "steps up to 80"),
        ({"forecast": {"u_2": {5: 1}}}, "from step 1 on"),
        ({"forecast": {"u_2": {"min": 1, "max": 0}}}, "min above its max"),
        ({"controller": OnOff(0, input=0), "max_sensitivity": 2}, "for PIDs and linear"),
        ({"controller": lambda y, s: (-y, s), "scenarios": [{"setpoint": {"y": 1}}]}, "no pid"),
        ({"plan": np.zeros((70, 2))}, "70 rows"),
        ({"plan": np.zeros((80, 2)), "max_sensitivity": 2}, "not a plan"),
    ],
)
def test_bad_requirements_name_their_fault(room, settings, words):
    with pytest.raises(InputError, match=words):
        review_of(room, **settings)

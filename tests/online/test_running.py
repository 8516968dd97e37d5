"""Filters that a real plant can run: calm, far-sighted, on settings and against forecasts."""

import numpy as np
import pytest

from zonoreach import PID, InputError, Limits, OnOff, SafetyFilter, Zonotope
from zonoreach.conformal.scores import ScaleScore
from zonoreach.online.problem.nominal import Nominal
from zonoreach.online.problem.situation import Situation
from zonoreach.online.problem.terminal import plan_slopes

pytestmark = pytest.mark.filterwarnings("error:The filter looks")
BAND = Limits.box(-0.5, 0.4)


def run(found, drive, wanted, limits=BAND, **options):
    """The outputs, the inputs and the steps, once a resting plant has given a history."""
    guard, blind = SafetyFilter(found.predictor, limits, **options), found.predictor.order
    rest = [np.zeros(found.predictor.dimensions.n_u)] * blind
    outputs, steps = drive(found.plant, [*rest, *wanted], guard)
    return outputs[blind:, 0], np.array([step.input for step in steps[blind:]]), steps[blind:]


@pytest.mark.parametrize("name", ["lagging", "integrating", "contrary", "regressed"])
def test_a_push_is_stopped_in_time_and_calmly(rig, drive, name):
    outputs, inputs, steps = run(rig(name), drive, [[1]] * 200)
    nearest = 0.29 if name == "regressed" else 0.31  # its replay has only the calibration rows
    assert outputs.max() <= 0.4 and outputs[100:].mean() > nearest
    assert np.mean([step.feasible for step in steps]) >= 0.99
    assert np.abs(np.diff(inputs[:, 0])).mean() < 0.05 * 2
    # The true plant can stay where a plan ends: it goes on for as long again under its last input.
    plan = steps[-1].full_plan
    applied = [
        *np.zeros((rig(name).predictor.order, 1)),
        *inputs[:-1],
        *plan,
        *[plan[-1]] * len(plan),
    ]
    assert drive(rig(name).plant, applied)[0][-2 * len(plan) :].max() < 0.45


def test_a_response_that_is_flat_in_the_middle_sets_off_no_cycle(rig, drive):
    for limit in (0.2, 0.4):
        outputs, inputs, _ = run(rig("curved"), drive, [[1]] * 80, Limits.box(None, limit))
        assert limit - 0.05 < outputs[40:].min() and outputs.max() <= limit and inputs.min() > 0


def test_a_look_ahead_within_the_dead_time_is_said_and_fails(rig, drive):
    with pytest.warns(UserWarning, match="looks only 8 steps ahead.*needs about"):
        assert run(rig("lagging"), drive, [[1]] * 60, lookahead=8)[0].max() > 0.5


def test_a_predictor_of_an_earlier_release_says_that_it_cannot_look_further(stored):
    with pytest.warns(UserWarning, match="keeps no residuals"):
        guard = SafetyFilter(stored("log"), Limits.box(None, [50, None]))
    assert guard.lookahead == stored("log").horizon
    with pytest.raises(InputError, match="backup needs"):
        SafetyFilter(stored("log"), Limits.box(None, [50, None]), backup=PID(1, setpoint=0))


def test_calm_is_paid_for_in_distance(rig, drive):
    runs = [run(rig("lagging"), drive, [[1]] * 150, calm=calm) for calm in (0, 1, 4)]
    moves = [np.abs(np.diff(inputs[70:, 0])).mean() for _, inputs, _ in runs]
    levels = [outputs[70:].mean() for outputs, _, _ in runs]
    assert moves[0] > 2 * moves[1] > 2 * moves[2] and levels[0] > levels[1] > levels[2]


@pytest.mark.parametrize(("name", "safe"), [("lagging", 0.1), ("integrating", -0.3)])
def test_a_safe_input_passes_at_once_after_one_that_was_held_back(rig, drive, name, safe):
    _, inputs, steps = run(rig(name), drive, [[1]] * 60 + [[safe]] * 10)
    assert steps[59].changed and (inputs[60:] == safe).all()


@pytest.mark.parametrize("lower", [None, -0.1])
def test_a_relay_is_switched_within_the_limits(rig, drive, lower):
    """No setting can be held between two limits, so there it has to go on switching."""
    plant, predictor, *_ = rig("switched")
    outputs, steps = drive(plant, [[1]] * 40, SafetyFilter(predictor, Limits.box(lower, 0.6)))
    assert {value for step in steps[2:] for value in step.full_plan[:, 0]} == {-1, 1}
    assert (
        all(step.feasible for step in steps[2:]) and outputs.max() <= 0.6 < 2 * outputs[5:].mean()
    )
    assert steps[-1].full_plan[-1] == -1 if lower is None else outputs[2:].min() >= lower


def test_the_weather_is_measured_and_forecast_but_never_moved(rig, drive):
    plant, predictor, *_ = rig("room")
    weather = np.repeat([0.0, -0.9], [25, 60])
    limits, name = Limits.box(0, None), predictor.layout.inputs[1]
    wanted = [np.column_stack([np.full(30, -0.5), weather[row : row + 30]]) for row in range(50)]
    for row in wanted[2:]:
        row[1:, 1] += 0.1  # the forecast is too warm
    guard = SafetyFilter(
        predictor, limits, max_change={predictor.layout.inputs[0]: 0.1}, offset={name: 0.1}
    )
    outputs, steps = drive(plant, [[0.3, 0]] * 2 + wanted[2:], guard)
    assert (
        outputs[2:].min() >= 0 and outputs[-5:].max() < 0.1 and all(s.feasible for s in steps[2:])
    )
    assert [step.input[1] for step in steps] == weather[:50].tolist()
    assert np.array_equal(steps[20].plan[:, 1], wanted[20][:9, 1])


def test_a_forecast_with_a_range_keeps_the_plant_further_off(rig, drive):
    limits, wanted = Limits.box(0, None), np.array([-0.5, 0.0])
    sure, unsure = (
        run(rig("room"), drive, [Zonotope.box(wanted, [0, size])] * 25, limits)[2][-1]
        for size in (0, 0.3)
    )
    assert unsure.feasible and unsure.full_plan[-1, 0] == pytest.approx(
        sure.full_plan[-1, 0] + 0.15, abs=0.02
    )


def test_a_limit_that_falls_is_met_before_it_does(rig, drive):
    plant, predictor, *_ = rig("lagging")
    upper = np.repeat([0.4, -0.2], [70, 40])[:, None]  # row i is for the outputs after call i
    wanted = [[0]] * 14 + [[1]] * 96
    outputs, steps = drive(plant, wanted, SafetyFilter(predictor, Limits.box(None, upper)))
    assert (outputs[1:] <= upper[:-1]).all() and outputs[45] > 0.25 and outputs[-1] > -0.3
    assert all(step.feasible for step in steps[14:])

    guard, running = (
        SafetyFilter(predictor, Limits.box(None, upper)),
        plant(np.random.default_rng(0)),
    )
    seen = next(running)
    for row in range(60):
        step = guard.step(seen, wanted[row], limits=Limits.box(None, upper[row:]))
        seen = running.send(step.input)
    assert step.input == pytest.approx(steps[59].input)


@pytest.mark.parametrize(
    ("name", "backup"),
    [
        ("integrating", PID(3, setpoint=0, bounds=(-1, 1), start=0)),
        ("instant", lambda outputs, state: (-0.2 * outputs, state)),
        ("switched", OnOff(0, on=1, off=-1)),
    ],
)
def test_a_plan_may_end_under_a_backup(rig, drive, name, backup):
    plant, predictor, *_ = rig(name)
    guard = SafetyFilter(predictor, Limits.box(-0.5, 0.5), backup=backup)
    outputs, steps = drive(plant, [[0.4 if name == "instant" else 1]] * 22, guard)
    assert 0.35 < outputs.max() <= 0.5 and all(step.feasible for step in steps[7:])
    assert abs(steps[-1].full_tube.center[-1]) < 0.15


def test_a_backup_that_leaves_the_limits_makes_no_step_feasible(rig, drive):
    steps = run(rig("bounded"), drive, [[0]] * 2, backup=PID(1, 0.2, setpoint=0.7))[2]
    assert not steps[-1].feasible and "once the backup has taken over" in steps[-1].note


@pytest.mark.parametrize(
    ("options", "feasible"),
    [({}, True), ({"bounds": (0.3, 1)}, False), ({"levels": {"u": [0.3, 1]}}, False)],
)
def test_a_backup_can_do_only_what_the_actuators_can(rig, options, feasible):
    """An input of 0.3 keeps this tank filling, whatever the backup asks for."""
    _, predictor, outputs, inputs = rig("integrating")
    start = predictor.order + int(np.argmin(outputs[predictor.order :]))
    backup = PID(3, setpoint=outputs[start, 0], bounds=(-1, 1), start=0)
    limits = Limits.box(None, outputs[start] + 0.4)
    guard = SafetyFilter(predictor, limits, backup=backup, **options)
    guard.restart(outputs[:start], inputs[:start])
    step = guard.step(outputs[start], [0.3])
    assert step.feasible == feasible and len(step.full_plan) == len(step.plan)


def test_a_miss_counts_although_the_forecast_was_off(rig):
    """A set that is moved to the measured disturbance would hold what the issued one misses."""
    plant, predictor, *_ = rig("draughty")
    guard = SafetyFilter(predictor, BAND, offset=[0, 0.3])
    running, applied = plant(np.random.default_rng(0)), None
    seen = next(running)
    for _ in range(8):
        step = guard.step(seen, [0, 0], applied=applied)
        seen = running.send(applied := step.input + np.array([0, 0.29]))
    before = guard.factor
    guard.step(step.tube.upper[0] + 0.01, [0, 0], applied=applied)
    assert step.feasible and guard.factor > before


def test_the_envelope_needs_the_true_inputs(rig):
    predictor = rig("draughty").predictor
    with pytest.raises(InputError, match="cannot have an offset"):
        SafetyFilter(predictor, BAND, offset=[0.1, 0], require="both")
    guard = SafetyFilter(predictor, BAND, offset=[0, 0.1], require="both")
    for row in range(predictor.order):
        guard.step([1e-3 * row], [0, 0], applied=[0, 0])
    with pytest.raises(InputError, match="measured values in applied="):
        guard.step([0], [0, 0])


class Upward(ScaleScore):
    """Its sets lie off centre, as those of a user's one-sided score may."""

    def resize(self, sets, threshold):
        sets = super().resize(sets, threshold)
        return Zonotope(sets.center + 0.05, sets.generators)


def test_a_step_has_the_sets_of_a_score_that_moves_them(rig, monkeypatch):
    _, predictor, outputs, inputs = rig("bounded")
    monkeypatch.setattr(type(predictor.evidence.calibration), "score", Upward(None))
    guard = SafetyFilter(predictor, Limits.box(-2, 2))
    guard.restart(outputs[:50], inputs[:50])
    step = guard.step(outputs[50], inputs[50])
    tube = predictor.predict(outputs[:51], inputs[:51], step.plan[1:]).joint
    assert step.tube.upper == pytest.approx(tube.upper)


@pytest.mark.parametrize("name", ["curved", "unlike", "instant"])
def test_a_quick_step_has_the_sets_of_predict(rig, name):
    _, predictor, outputs, inputs = rig(name)
    now, limits = int(not predictor.feedthrough), Limits.box(None, 0.9 * outputs.max(axis=0))
    guard = SafetyFilter(predictor, limits)
    guard.restart(outputs[:300], inputs[:300])
    for row in range(300, 304):
        step = guard.step(outputs[row], inputs[row + 1 - now], applied=inputs[row - now])
    history = outputs[: row + 1], [*inputs[: row + 1 - now], *step.plan[:now]]
    tube = predictor.predict(*history, step.plan[now:]).joint
    assert step.tube.center == pytest.approx(tube.center)
    assert step.tube.generators / guard.factor == pytest.approx(tube.generators)
    long = predictor.predict(*history, step.full_plan[now:])
    assert step.full_tube.center[:8] == pytest.approx(long.center[:8])


def test_the_sets_are_sized_for_the_input_that_is_returned(rig, drive):
    plant, predictor, *_ = rig("shaken")
    guard = SafetyFilter(predictor, BAND, rate=1e-9)
    outputs, steps = drive(plant, [[0]] * 10 + [[1]] * 30 + [[-1]] * 30, guard)
    inputs, radii = np.array([step.input for step in steps]), []
    for row, step in list(enumerate(steps))[10:]:
        tube = predictor.predict(outputs[: row + 1], inputs[: row + 1], step.plan[1:])
        assert step.tube.sets.radius == pytest.approx(tube.joint.sets.radius)
        assert tube.check(BAND).inside or not step.feasible
        radii.append(tube.sets.radius[0])
    assert max(radii) > 1.3 * min(radii) and np.mean([s.feasible for s in steps[10:]]) > 0.9


@pytest.mark.parametrize("name", ["curved", "unlike", "instant"])
def test_slopes_from_the_dynamics_are_those_of_queries(rig, rng, name):
    _, predictor, outputs, inputs = rig(name)
    order, sizes = predictor.order, np.abs(inputs).max(axis=0)
    past, plan = (outputs[:order], inputs[:order]), sizes * rng.uniform(-0.8, 0.8, (8, len(sizes)))
    moves = sizes[:, None] * rng.normal(size=(*plan.shape, 3))
    situation = Situation(*past, 0 * plan, 0 * sizes)
    slopes = plan_slopes(Nominal.of(predictor), situation, plan, moves)
    tried = plan + 1e-6 * np.moveaxis(moves, -1, 0)
    moved = predictor.predict(*past, tried).center - predictor.predict(*past, plan).center
    assert np.moveaxis(slopes, -1, 0) == pytest.approx(moved / 1e-6, rel=0.02, abs=2e-3)


@pytest.mark.parametrize(
    "wrong", [{"calm": -1}, {"calm": "very"}, {"lookahead": 3}, {"lookahead": 9.5}, {"backup": 5}]
)
def test_wrong_options_are_named(rig, wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        SafetyFilter(rig("bounded").predictor, BAND, **wrong)

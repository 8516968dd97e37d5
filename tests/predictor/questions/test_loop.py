from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from zonoreach import PID, InputError, Limits, LinearController, OnOff


def coverage(tube, truth):
    return tube.sets[:, None].contains(truth).mean()


@pytest.mark.parametrize("gains", [(0.5, 0.1), (2.0, 0.4)])
def test_a_pi_loop_covers_the_true_outputs_and_inputs(lag, gains, rng):
    pid = PID(*gains, setpoint={0: 0.3, 40: 0.6}, bounds=(0, 1), start=0.5)
    tube = lag.predictor.closed_loop(*lag.history, pid, 120)
    outputs, inputs = lag.plant.run(lag.start, pid, 120, 2000, rng)
    assert (tube.guarantee, tube.behaviour) == ("approximate", "settled")
    assert 0.92 < coverage(tube, outputs) < 0.98 and coverage(tube.inputs, inputs) > 0.92
    # This log holds 20 such runs. test_plausible.py has the mean over many logs.
    assert tube.joint.sets[:, None].contains(outputs).all(axis=0).mean() > 0.75
    assert np.median(tube.sets.radius[:, 0] / (1.96 * outputs[..., 0].std(axis=1))) < 1.3
    assert tube.check(Limits.box([0], [1])) and not tube.check(Limits.box([0], [0.6]))


def test_the_controller_reads_a_row_before_it_gives_that_rows_input(straight):
    tube = straight.predictor.closed_loop(*straight.history, lambda y, _: (1 - y, None), 10)
    np.testing.assert_allclose(tube.inputs.center, 1 - tube.center)


def test_with_feedthrough_it_reads_the_row_before(learn, rng):
    inputs = rng.uniform(0, 1, (600, 1))
    outputs = 0.5 * inputs + 0.01 * rng.normal(size=(600, 1))
    predictor, _ = learn(inputs, outputs, "order=1", "feedthrough=true")
    tube = predictor.closed_loop(outputs, inputs, lambda y, _: (1 - y, None), 10)
    before = np.vstack([outputs[-1:], tube.center[:-1]])
    np.testing.assert_allclose(tube.inputs.center, 1 - before)
    np.testing.assert_allclose(tube.center, 0.5 * (1 - before), atol=0.01)


@pytest.mark.parametrize("steps", [3, 20, 200])
@pytest.mark.parametrize("bounds", [None, (0, 1)])
@pytest.mark.parametrize("gains", [(9.2, 0.0), (0.0, 19.0), (-1.2, 0.0), (-0.5, -0.05)])
def test_an_unstable_loop_is_never_inside_unsaid(straight, gains, bounds, steps):
    """The poles of the first two lie past -1, and those of the others past 1."""
    level = float(straight.outputs[-1, 0])
    pid = PID(*gains, setpoint=level, bounds=bounds, start=level)
    tube = straight.predictor.closed_loop(*straight.history, pid, steps)
    assert tube.behaviour == "unstable" and "unstable" in tube.note
    assert not tube.check(Limits.box([-1e9], [1e9]))


def test_a_loop_that_is_barely_damped_is_too_near_instability(straight):
    """Its pole is at -0.99, and a gain that is 1% larger takes it past -1."""
    tube = straight.predictor.closed_loop(*straight.history, PID(8.95, setpoint=0.5), 50)
    assert tube.behaviour == "unstable"


def test_a_loop_that_overflows_is_unstable(straight):
    tube = straight.predictor.closed_loop(*straight.history, PID(-300, setpoint=0.9), 1000)
    assert tube.behaviour == "unstable" and not tube.check(Limits.box([-1e9], [1e9]))


def test_a_run_that_the_log_holds_too_seldom_says_so(straight):
    pid = PID(1, 0.1, setpoint=0.5)
    short, long = (straight.predictor.closed_loop(*straight.history, pid, n) for n in (20, 500))
    assert "extrapolated" in long.joint.note and "extrapolated" not in short.joint.note + long.note


@pytest.mark.parametrize(("gain", "behaviour"), [(9.5, "oscillating"), (-1.5, "saturated")])
def test_a_function_that_hides_instability_behind_bounds_is_suspected(straight, gain, behaviour):
    def clipped(outputs, state):
        return (0.5 + gain * (0.5 - outputs)).clip(0, 1), None

    history = np.full((3, 1), 0.51), np.full((3, 1), 0.5)
    tube = straight.predictor.closed_loop(*history, clipped, 200)
    assert tube.behaviour in (behaviour, "unstable") and "unstable" in tube.note


def test_a_setpoint_out_of_reach_saturates_even_from_the_first_step(straight):
    pid = PID(2, 0.1, setpoint=5, bounds=(0, 1))
    tube = straight.predictor.closed_loop(*straight.history, pid, 100)
    assert (tube.inputs.lower == 1).all() and tube.behaviour == "saturated"


def test_a_slow_loop_says_that_it_has_not_settled(straight):
    tube = straight.predictor.closed_loop(*straight.history, PID(0.1, 0.01, setpoint=0.9), 40)
    assert tube.behaviour == "unsettled" and "not settled" in tube.joint.note


def test_an_on_off_loop_keeps_its_label_and_says_that_it_cycles(straight, rng):
    relay = OnOff(0.5, 0.2, start=0.0)
    tube = straight.predictor.closed_loop(*straight.history, relay, 80)
    outputs, _ = straight.plant.run(straight.start, relay, 80, 1000, rng)
    assert (tube.guarantee, tube.behaviour) == ("approximate", "oscillating")
    assert coverage(tube, outputs) > 0.93
    assert tube.inputs.joint.lower.min() == 0 and tube.inputs.joint.upper.max() == 1


def test_a_setpoint_beyond_the_log_has_no_label(straight):
    tube = straight.predictor.closed_loop(*straight.history, PID(0.5, 0.1, setpoint=3), 60)
    assert tube.guarantee == tube.inputs.guarantee == "none" and "outside" in tube.note


def test_a_linear_system_is_the_pi_controller_that_it_describes(straight):
    system = signal.dlti([0.6, -0.5], [1, -1])
    linear = LinearController(system, setpoint=0.4, start=0.5)
    tubes = [
        straight.predictor.closed_loop(*straight.history, controller, 30)
        for controller in (linear, PID(0.5, 0.1, setpoint=0.4, start=0.5))
    ]
    np.testing.assert_allclose(tubes[0].upper, tubes[1].upper)


def test_a_controller_that_knows_only_its_own_steps_is_answered(straight):
    setpoints = np.linspace(0.4, 0.6, 12)

    def tracking(outputs, step):
        return 0.5 + setpoints[step or 0] - outputs, (step or 0) + 1

    tube = straight.predictor.closed_loop(*straight.history, tracking, 12)
    assert tube.guarantee == "approximate" and tube.behaviour == "unsettled"


def test_a_bug_in_a_controller_past_the_asked_steps_is_not_hidden(straight):
    def faulty(outputs, step):
        return 0.5 + 0 * outputs + 0 / (20 - (step or 0)), (step or 0) + 1

    with pytest.raises(ZeroDivisionError):
        straight.predictor.closed_loop(*straight.history, faulty, 12)


@pytest.mark.parametrize(
    "controller",
    [
        PID(0.5, 0.1, setpoint=0.85, bounds=(0.3, 0.87)),
        LinearController(
            signal.dlti([0.6, -0.5], [1, -1]), setpoint=0.85, start=0.5, bounds=(0.3, 0.87)
        ),
    ],
)
def test_the_band_of_inputs_keeps_to_the_controllers_bounds(straight, controller):
    """Over two steps no copy stays at a bound, so only the controller can say where they are."""
    low = controller.bounds[0]
    free = straight.predictor.closed_loop(*straight.history, controller.unbounded(), 2).inputs.joint
    near = replace(controller, bounds=(low, free.upper.max() - 1e-4))
    for own, steps in ((near, 2), (controller, 100)):
        inputs = straight.predictor.closed_loop(*straight.history, own, steps).inputs.joint
        assert low <= inputs.lower.min() + 1e-12 and inputs.upper.max() <= own.bounds[1] + 1e-12


def test_a_disturbance_takes_its_forecast(learn, rng):
    inputs, outputs = np.repeat(rng.uniform(0, 1, (400, 2)), 3, axis=0), np.zeros((1200, 1))
    for k in range(1199):
        outputs[k + 1] = 0.8 * outputs[k] + 0.2 * (inputs[k] @ [1, -0.5]) + 0.005 * rng.normal()
    predictor, _ = learn(inputs, outputs, "order=2")
    valve, load = predictor.layout.inputs
    pid, forecast = PID(1, 0.2, setpoint=0.2, input=valve), np.repeat([0.2, 0.8], 60)
    tube = predictor.closed_loop(outputs, inputs, pid, 120, {load: forecast})
    np.testing.assert_allclose(tube.inputs.center[[59, -1]], [[0.3, 0.2], [0.6, 0.8]], atol=0.01)
    assert not tube.inputs.sets.radius[:, 1].any()
    for wrong, words in (
        (None, "No controller drives"),
        ({load: forecast[:50]}, "each of the 120 steps"),
        ({load: 1, valve: 1}, "a controller and a forecast"),
    ):
        with pytest.raises(InputError, match=words):
            predictor.closed_loop(outputs, inputs, pid, 120, wrong)


@pytest.mark.parametrize(
    ("controller", "steps", "words"),
    [
        ("pid", 10, "A controller is a function"),
        (lambda y, state: y, 10, "pair"),
        (lambda y, state: (np.ones((3, 3)), None), 10, "must give inputs"),
        (lambda y, state: (y * np.nan, None), 10, "NaN"),
        (signal.lti([1], [1, 1]), 10, "continuous"),
        (PID(1, setpoint=0), 0, "steps"),
        (PID(1, setpoint=0), 2.5, "steps"),
        (PID(1, setpoint=0), 10**12, "limit is 5,000"),
        (PID(1, setpoint=0, output="T9"), 10, "output must be one of"),
    ],
)
def test_a_bad_question_names_its_fault(straight, controller, steps, words):
    with pytest.raises(InputError, match=words):
        straight.predictor.closed_loop(*straight.history, controller, steps)

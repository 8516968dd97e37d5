import control
import numpy as np
import pytest
from scipy import signal

from zonoreach import PID, InputError, LinearController, OnOff
from zonoreach.data.logs import Layout
from zonoreach.predictor.controllers.wiring import Wiring


def inputs_for(controller, readings):
    state, found = None, []
    for reading in readings:
        applied, state = controller(np.array([[reading]], dtype=float), state)
        found.append(applied.item())
    return found


def test_a_pid_has_its_textbook_terms():
    pid = PID(2, 0.1, 30, setpoint=[1, 1, 5], period=10, start=7)
    # The derivative reads the output alone, so the setpoint's step does not kick it.
    assert inputs_for(pid, [0, 0.5, 0.5]) == pytest.approx(
        [7 + 2 + 1, 7 + 1 + 1.5 - 1.5, 7 + 9 + 6]
    )


def test_the_integral_does_not_wind_up():
    found = inputs_for(PID(1, 1, setpoint=0, bounds=(-1, 1)), [-5] * 50 + [0.1])
    assert found == pytest.approx([1] * 50 + [-0.2])


def test_times_give_the_same_terms_as_gains(rng):
    readings, shared = rng.normal(size=10), {"setpoint": 1, "period": 10}
    expected = inputs_for(PID(2, 0.1, 30, **shared), readings)
    assert inputs_for(PID(2, ti=20, td=15, **shared), readings) == pytest.approx(expected)


def test_the_derivatives_filter_spreads_a_step():
    found = inputs_for(PID(0, kd=4, tf=3, setpoint=0), [0, 1, 1, 1])
    assert found == pytest.approx([0, -1, -0.75, -0.5625])


def test_the_setpoints_weight_softens_a_step_and_leaves_the_feedback():
    pid = PID(2, setpoint=[40, 44], setpoint_weight=0.25, start=7)
    assert inputs_for(pid, [40, 40, 41]) == pytest.approx([7, 9, 7])


def test_the_integral_does_not_wind_up_behind_the_rate_limit():
    found = inputs_for(PID(1, 1, setpoint=0, max_change=0.5), [-5] * 4 + [0] * 5)
    assert found == pytest.approx([0.5, 1, 1.5, 2, 1.5, 1, 0.5, 0, 0])


@pytest.mark.parametrize("wrong", [{"ki": 1, "ti": 1}, {"ti": 0}, {"tf": -1}, {"max_change": "1"}])
def test_a_pid_refuses_settings_without_a_meaning(wrong):
    with pytest.raises(InputError, match=[*wrong][-1]):
        PID(1, setpoint=0, **wrong)


def test_on_off_keeps_its_state_within_the_band():
    relay = OnOff({0: 20, 5: 10}, 2, on=100)
    assert inputs_for(relay, [20, 18.9, 20.9, 21.1, 19.1, 18]) == [0, 100, 100, 0, 0, 0]


def test_a_linear_system_responds_as_scipy_says(rng):
    system, readings = signal.dlti([0.3, 0.1, -0.2], [1, -0.5, 0.2]), rng.normal(size=20)
    expected = signal.dlsim(system, readings)[1].ravel()
    assert inputs_for(LinearController(system), readings) == pytest.approx(expected)


def test_a_system_from_python_control_is_taken_too(rng):
    system, readings = control.tf([0.3, 0.1], [1, -0.5], True), rng.normal(size=20)
    expected = control.forced_response(system, U=readings).outputs
    assert inputs_for(LinearController(system), readings) == pytest.approx(expected)


def first_inputs(controller, forecast=None):
    """Q1 and Q2, after T1 has read 1 and T2 has read 10."""
    layout = Layout(("Q1", "Q2"), ("T1", "T2"), period=10)
    policy = Wiring.of(controller, forecast, layout, {}, np.zeros(2), 1).start()
    return policy(0, np.array([[1.0, 10.0]]))[0].tolist()


def gains(**labels):
    return control.ss(np.eye(2) / 2, np.eye(2), np.eye(2), np.diag([2, 3]), True, **labels)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({}, [2, 30]),
        ({"inputs": ["T2", "T1"]}, [20, 3]),
        ({"outputs": ["Q2", "Q1"]}, [30, 2]),
        ({"inputs": ["T2", "T1"], "outputs": ["Q2", "Q1"]}, [3, 20]),
    ],
)
def test_a_system_is_wired_by_the_names_of_its_signals(labels, expected):
    assert first_inputs(gains(**labels)) == expected


def test_a_named_system_may_read_and_drive_only_some_signals():
    system = control.tf([2, 0], [1, -0.5], True, inputs="T2", outputs="Q1")
    assert first_inputs(system, {"Q2": 7}) == [20, 7]


def test_names_that_are_not_the_plants_are_never_passed_over():
    with pytest.raises(InputError, match="T3"):
        first_inputs(gains(inputs=["T2", "T3"]))
    foreign = gains(inputs=["e2", "e1"])
    with pytest.warns(UserWarning, match="wired in that order"):
        assert first_inputs(foreign) == [2, 30]
    assert first_inputs(LinearController(foreign, outputs=["T2", "T1"])) == [20, 3]


@pytest.mark.parametrize(
    "gain", [control.tf(2, 1), control.ss([], [], [], 2), control.tf(2, 1, 0), signal.lti(2, 1)]
)
def test_a_static_gain_suits_any_period(gain):
    controller = LinearController(gain, setpoint=4, outputs=["T1"])
    assert first_inputs(controller, {"Q2": 7}) == [6, 7]


@pytest.mark.parametrize(
    "settings",
    [{"kp": "2"}, {"ki": np.nan}, {"bounds": (2, 1)}, {"period": 0}, {"setpoint": {5: 1}}],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        PID(**{"kp": 1, "setpoint": 0} | settings)

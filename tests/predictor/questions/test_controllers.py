import control
import numpy as np
import pytest
from scipy import signal

from zonoreach import PID, InputError, LinearController, OnOff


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


@pytest.mark.parametrize(
    "settings",
    [{"kp": "2"}, {"ki": np.nan}, {"bounds": (2, 1)}, {"period": 0}, {"setpoint": {5: 1}}],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        PID(**{"kp": 1, "setpoint": 0} | settings)

from dataclasses import replace

import control
import numpy as np
import pytest

from zonoreach import PID, LinearController, OnOff
from zonoreach.predictor.tuning.figures import figures
from zonoreach.predictor.tuning.margins import Margins

Z = control.tf([1, 0], [1], True)
PLANT = 0.15 / (Z - 0.85) / Z  # the room's
WIRED = {"setpoint": 0.4, "input": 0}
CONTROLLERS = [
    (PID(1.5, ti=6, **WIRED), 1.5 + 0.25 * Z / (Z - 1)),
    (
        PID(4, ti=80, td=4, tf=10, period=10, **WIRED),
        4 + 0.5 * Z / (Z - 1) + 0.8 * (Z - 1) / (Z - 0.5),
    ),
    (LinearController(0.1 * Z / (Z - 1), setpoint=0.4, inputs=[0]), 0.1 * Z / (Z - 1)),
]


def loop_of(room, controller, steps=100):
    return room.predictor.loop(*room.history, controller, steps, {"u_2": 0.0}, None)


def by_name(loop):
    return {figure.name: figure for figure in figures(loop)}


def margins_of(gain):
    """By python-control, whose search of a sampled response stops short of the last frequency."""
    frequencies = np.geomspace(1e-3, np.pi - 1e-6, 1000)
    gain_margin, phase_margin, *_ = control.stability_margins(control.frd(gain, frequencies))
    gain_margin = gain_margin if np.isfinite(gain_margin) else -1 / gain(-1).real
    peak = control.frequency_response(control.feedback(1, gain), frequencies).magnitude.max()
    return [gain_margin, phase_margin, float(peak)]


@pytest.mark.parametrize(("controller", "transfer"), CONTROLLERS)
def test_the_margins_are_those_of_python_control_on_the_true_plant(room, controller, transfer):
    found = by_name(loop_of(room, controller))
    names = "gain margin", "phase margin", "peak sensitivity"
    for name, true in zip(names, margins_of(PLANT * transfer), strict=True):
        assert found[name].least <= true <= found[name].most
        assert found[name].median == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize("feedthrough", [False, True])
def test_each_of_two_loops_is_broken_with_the_other_closed(learn, rng, feedthrough):
    inputs, outputs = np.repeat(rng.uniform(-1, 1, (300, 2)), 4, axis=0), np.zeros((1200, 2))
    for k in range(1, 1200):
        pushed = inputs[k - 1 + feedthrough] @ [[1, 5], [0.4, 10]]
        outputs[k] = 0.8 * outputs[k - 1] + 0.2 * pushed + rng.normal(0, [0.003, 0.03])
    predictor, _ = learn(inputs, outputs, "order=2", f"feedthrough={feedthrough}")
    kept = replace(predictor.replay, models=predictor.replay.models.only("none"))
    pids = [
        PID(1, 0.3, setpoint=0, output=0, input=0),
        PID(0.2, 0.02, setpoint=0, output=1, input=1),
    ]
    loop = replace(predictor, replay=kept).loop(outputs, inputs, pids, 50, None, None)
    found = Margins.of(loop)

    linear = predictor.linearize(outputs, inputs)
    plant = control.ss(linear.A, linear.B, linear.C, linear.D, True)
    late = 1 / Z if feedthrough else 1
    both = control.append(*(control.ss((pid.kp + pid.ki * Z / (Z - 1)) * late) for pid in pids))
    for place in (0, 1):
        gain = control.feedback(both * plant, np.diag([place, 1 - place]))[place, place]
        own = [found.gain_margin, found.phase_margin, found.peak_sensitivity]
        assert [values[0, place] for values in own] == pytest.approx(margins_of(gain), rel=2e-3)


def test_the_step_figures_are_those_of_the_true_plant(room):
    pid = PID(1, 0.4, setpoint={0: 0, 30: -0.4}, input=0, start=0)
    found = by_name(loop_of(room, pid, 120))
    closed = control.feedback(PLANT * (1 + 0.4 * Z / (Z - 1)))
    true = control.step_info(closed, np.arange(90), SettlingTimeThreshold=0.05)
    assert found["overshoot"].median == pytest.approx(true["Overshoot"], abs=1)
    assert found["settling time"].median == true["SettlingTime"]
    outputs, inputs = room.run(pid, np.zeros((120, 500)))
    error = np.abs(outputs + 0.4 * (np.arange(120) >= 30)[:, None]).sum(axis=0).mean()
    assert found["integrated error"].median == pytest.approx(error, rel=0.03)
    travel = np.abs(np.diff(inputs, axis=0, prepend=0)).sum(axis=0).mean()
    assert found["travel"].median == pytest.approx(travel, rel=0.03)


def test_figures_that_mean_nothing_are_left_out(room):
    assert not by_name(loop_of(room, PID(9, 1, **WIRED)))  # unstable
    assert "overshoot" not in by_name(loop_of(room, PID(1, 0.1, setpoint=0, input=0)))
    assert "gain margin" not in by_name(loop_of(room, OnOff(0.4, 0.1, input=0)))
    assert by_name(loop_of(room, PID(1, **WIRED)))["settling time"].least == np.inf

"""Plants that do something which the kept model, or a single kick, does not show."""

import numpy as np
import pytest
from scipy.signal import lfilter

import zonoreach
from zonoreach import PID, Limits

WIDE = Limits.box([-1e3], [1e3])


def held_steps(rng, rows, longest):
    return np.repeat(rng.uniform(0, 1, rows), rng.integers(1, longest, rows))[:rows, None]


def lag(inputs, pole, delay=1):
    return 0.5 + lfilter([0] * delay + [1 - pole], [1, -pole], inputs - 0.5, axis=0)


@pytest.mark.parametrize("housing", [0.0, 0.5])
def test_a_long_hold_is_refused_or_holds_a_slow_mode(learn, rng, housing):
    inputs = held_steps(rng, 2500, 12)
    outputs = lag(inputs, 0.7) + housing * lag(inputs, 0.997) + 0.01 * rng.normal(size=(2500, 1))
    predictor, _ = learn(inputs, outputs, "order=4")
    short, long = (predictor.predict(outputs, inputs, np.full((n, 1), 0.85)) for n in (10, 1000))
    assert short.guarantee == "approximate"
    whole = np.vstack([inputs, np.full((1000, 1), 0.85)])
    settled = (lag(whole, 0.7) + housing * lag(whole, 0.997))[-1]
    assert long.lower[-1] < settled < long.upper[-1]
    if not housing:
        assert long.guarantee == "approximate" and long.sets.radius[-1] < 0.04

    # The controller holds the output anyway, but with another input than the kept model expects.
    loop = predictor.closed_loop(outputs, inputs, PID(0.2, 0.05, setpoint=0.9 + housing / 3), 1000)
    needed = (0.9 + housing / 3) / (1 + housing)
    assert loop.inputs.guarantee == "approximate"
    assert loop.inputs.lower[-1] < needed < loop.inputs.upper[-1]


@pytest.mark.parametrize("order", [3, 7])
def test_a_dead_time_cannot_hide_that_a_loop_is_unstable(learn, rng, order):
    """The ultimate gain is under 4."""
    inputs = held_steps(rng, 2500, 60)
    outputs = lag(inputs, 0.9, delay=6) + 0.002 * rng.normal(size=(2500, 1))
    predictor, _ = learn(inputs, outputs, f"order={order}")
    pid = PID(5, 0.01, setpoint=outputs[-1, 0], bounds=(0, 1))
    tube = predictor.closed_loop(outputs, inputs, pid, 200)
    assert not tube.check(WIDE) and "unstable" in tube.note


def test_a_setpoint_that_leads_to_instability_late_is_noticed(squared, rng):
    """The gain of u² rises with u: the pole is 0.8 - 0.4 kp u, past -1 from u = 0.64 on."""
    outputs, inputs = squared.plant.follow((0.09, 0.3), [0.3] * 9, 1, rng)[:, :, 0]
    rising = 0.09 + 0.5 / (1 + np.exp((180 - np.arange(300)) / 15))
    for setpoint, unstable in ((0.09, False), (rising, True)):
        pid = PID(7, 0.5, setpoint=setpoint, bounds=(0, 1))
        tube = squared.predictor.closed_loop(outputs, inputs, pid, 300)
        assert ("unstable" in tube.note, tube.behaviour == "settled") == (unstable, not unstable)


def test_a_controller_reads_an_angle_as_its_sensor_wraps_it(learn, rng):
    inputs = 2 * held_steps(rng, 1500, 12) - 1
    speed = lfilter([0, 2], [1, -0.8], inputs + 0.01 * rng.normal(size=(1500, 1)), axis=0)
    predictor, _ = learn(inputs, speed.cumsum(axis=0) % 360, "order=3", "data.angles=[y]")
    for start, overshoots_the_wrap in ((100, False), (323, True)):
        history = start + np.array([[0], [0.01], [0]]), np.zeros((3, 1))
        pid = PID(0.03, setpoint=start + 35, bounds=(-0.9, 0.9))
        tube = predictor.closed_loop(*history, pid, 60)
        assert tube.check(Limits.box([start - 20], [start + 70])).inside != overshoots_the_wrap


def test_noise_that_grows_with_the_level_is_replayed_at_its_own_size(learn, rng, tmp_path):
    def size(level):
        return 0.004 + 0.03 * level

    inputs = held_steps(rng, 3000, 30)
    outputs = lag(inputs + 5 * size(inputs) * rng.normal(size=inputs.shape), 0.8)
    learn(inputs, outputs, "order=3")[0].save(tmp_path)
    predictor = zonoreach.load(tmp_path)
    for level in (0.15, 0.9):
        tube = predictor.predict(outputs, inputs, np.full((60, 1), level))
        true = 1.96 * size(level) / np.sqrt(1 - 0.8**2)
        assert 0.9 < tube.sets.radius[30:].mean() / true < 1.4


def test_noise_that_is_alike_at_all_levels_stays_so(straight):
    assert straight.predictor.replay.noise_scale is None

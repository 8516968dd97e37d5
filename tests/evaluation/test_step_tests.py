"""Step responses and linearisations, against plants whose own are known."""

import json

import numpy as np
import pytest
from scipy import signal

from zonoreach import InputError
from zonoreach.cli import main
from zonoreach.evaluation.first_order import FirstOrder
from zonoreach.evaluation.step_tests import bode, step_responses


def held_inputs(rows, seed, low=0.0, high=1.0, hold=15):
    return np.repeat(np.random.default_rng(seed).uniform(low, high, rows // hold + 1), hold)[:rows]


def lagged(inputs, pole, dead=0, noise=0.01):
    pushes = np.random.default_rng(0).normal(0, noise, len(inputs))
    late = np.append(np.zeros(dead), inputs)[: len(inputs)]
    return signal.lfilter([0, 1], [1, -pole], (1 - pole) * late + pushes)[:, None]


@pytest.fixture(scope="module")
def delayed(learn):
    inputs = held_inputs(2500, 1, 20, 80)[:, None]
    outputs = 300 + lagged(0.5 * inputs[:, 0], 0.9, dead=4, noise=0.05)
    return learn(inputs[100:], outputs[100:])[0], inputs, outputs


def test_a_lag_shows_its_gain_and_its_times(delayed):
    (response,) = step_responses(delayed[0])
    assert response.settles
    assert abs(response.path[-1] - 0.5) < response.radius[-1] < 0.02
    assert response.lag.dead_time == pytest.approx(4, abs=0.3)
    assert response.lag.time_constant == pytest.approx(-1 / np.log(0.9), rel=0.05)
    assert response.fit > 97
    assert response.settling_time == pytest.approx(4 + np.log(0.05) / np.log(0.9), abs=2)


def test_a_response_is_that_of_two_long_plans(learn):
    inputs = held_inputs(3000, 2)[:, None]
    predictor, _ = learn(inputs, lagged(inputs[:, 0] ** 2, 0.5, noise=0.002))
    assert not predictor.replay.dynamics.linear
    history = np.hsplit(np.tile(predictor.replay.units.mean, (predictor.order, 1)), 2)
    for own in step_responses(predictor):
        steps, before, after = len(own.path), own.move.before, own.move.after
        kept, moved = (
            predictor.predict(*history, np.repeat([[before], [last]], steps, axis=0)).center[steps:]
            for last in (before, after)
        )
        np.testing.assert_allclose(own.path, (moved - kept)[:, 0] / (after - before), atol=1e-6)


def test_the_linearisation_steps_like_the_plant(delayed):
    predictor, inputs, outputs = delayed
    system = predictor.linearize(outputs, inputs)
    assert isinstance(system, signal.StateSpace)
    truth = 0.5 * lagged(np.ones(60), 0.9, dead=4, noise=0)
    np.testing.assert_allclose(signal.dstep(system, n=60)[1][0], truth, atol=0.01)
    with pytest.raises(InputError, match="one history"):
        predictor.linearize(np.stack([outputs, outputs]), np.stack([inputs, inputs]))


def test_a_nonlinear_plant_has_a_gain_for_each_level(learn):
    inputs = held_inputs(3000, 2)[:, None]
    predictor, _ = learn(inputs, lagged(inputs[:, 0] ** 2, 0.7, noise=0.002))
    responses = step_responses(predictor)
    assert [own.move.level for own in responses] == ["low", "middle", "high"]
    for own in responses:
        middle = np.full((60, 1), (own.move.before + own.move.after) / 2)
        assert own.path[-1] == pytest.approx(2 * middle[0, 0], rel=0.05)
        steps = signal.dstep(predictor.linearize(middle**2, middle), n=60)[1][0]
        assert steps[-1, 0] == pytest.approx(2 * middle[0, 0], rel=0.05)


def test_an_integrator_has_no_gain(learn):
    inputs = held_inputs(2000, 3, -1, 1, hold=5)[:, None]
    pushes = 0.1 * inputs[:-1, 0] + np.random.default_rng(0).normal(0, 0.01, 1999)
    (response,) = step_responses(learn(inputs, np.append(0, np.cumsum(pushes))[:, None])[0])
    assert not response.settles
    assert response.dead_time < 0.3


@pytest.mark.parametrize("times", [(0.7, 0.0), (12.0, 6.5), (400.0, 30.0), (2.0, -1.0)])
def test_the_fit_finds_an_exact_lag_even_before_it_has_settled(times):
    lag = FirstOrder.fit(FirstOrder(-3.0, *times).response(1000))
    assert (lag.gain, lag.time_constant, lag.dead_time) == pytest.approx((-3, *times), abs=0.02)


def test_a_plant_that_rings_gets_its_gain_and_a_poor_fit(learn):
    inputs = held_inputs(1500, 4)
    pushes = 0.2 * inputs + np.random.default_rng(0).normal(0, 0.002, 1500)
    outputs = signal.lfilter([0, 1], [1, -1.7, 0.9], pushes)
    (response,) = step_responses(learn(inputs[:, None], outputs[:, None])[0])
    assert response.lag.gain == pytest.approx(1, rel=0.02) and response.fit < 50


def test_the_bode_band_holds_the_plant(delayed):
    frequencies, responses, radius = bode(delayed[0])
    delay = np.exp(-2j * np.pi * frequencies)
    errors = np.abs(responses[:, 0, 0] - 0.05 * delay**5 / (1 - 0.9 * delay))
    assert (errors < radius[:, 0, 0]).mean() > 0.9 and np.median(
        radius
    ) < 0.05  # a tenth of the gain


@pytest.mark.parametrize("pole", [0.9, 1.0, 1.02])
def test_a_few_states_step_like_all_of_them(learn, simulate, rng, pole):
    inputs, outputs = simulate(
        lambda y, u: pole * y + 0.1 * u, lambda y, _: rng.uniform(-1, 1) - y, 1500, noise=0.002
    )
    predictor = learn(inputs, outputs, "order=10")[0]
    full, small = (predictor.linearize(outputs, inputs, states=count) for count in (None, 2))
    assert (len(full.A), len(small.A)) == (20, 2)
    steps = [signal.dstep(system, n=60)[1][0] for system in (small, full)]
    np.testing.assert_allclose(*steps, atol=0.01 * steps[1].max())
    assert (step_responses(predictor)[0].dead_time is None) == (pole > 1)
    with pytest.raises(InputError, match="states must be a whole number"):
        predictor.linearize(outputs, inputs, states=0)


def test_describe_prints_and_draws(delayed, tmp_path, capsys):
    delayed[0].save(tmp_path)
    assert main(["describe", f"predictor={tmp_path}", f"plot={tmp_path}/steps.png"]) == 0
    assert "time constant" in capsys.readouterr().out
    assert (tmp_path / "steps.png").stat().st_size > 5000
    assert main(["describe", f"predictor={tmp_path}", "format=json"]) == 0
    (record,) = json.loads(capsys.readouterr().out)["responses"]
    assert record["gain"] == pytest.approx(0.5, rel=0.02)
    assert (record["time_constant"], record["dead_time"]) == pytest.approx((9.5, 4), abs=0.4)


def test_a_predictor_prints_in_a_few_lines(delayed):
    assert "linear" in repr(delayed[0])
    assert len(repr(delayed[0])) < 300

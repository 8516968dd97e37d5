"""Dead time, integrators, angles, coarse sensors and drift."""

import numpy as np
import pytest

import zonoreach
from zonoreach.data.sensors import coarse_tick, likely_turn, unwrapped
from zonoreach.models.onestep.departures import running_means

pytestmark = pytest.mark.slow


def lag(y, u):
    return 0.9 * y + 0.1 * u


def chosen(notes):
    return {choice["what"]: choice["chosen"] for choice in notes.choices}


@pytest.fixture
def random(rng):
    return lambda *_: rng.uniform(0, 10)


@pytest.fixture(scope="module")
def undelayed(learn, simulate, ask):
    """A log of the lag, and a tube from it."""
    rng = np.random.default_rng(0)
    log = simulate(lag, lambda *_: rng.uniform(0, 10), 1600, 0.01, start=5.0)
    return *log, ask(learn(*log)[0], *log, 800)


@pytest.mark.parametrize("delay", [7, 30, 90])
def test_a_dead_time_is_reported_and_costs_no_width(learn, ask, undelayed, delay):
    inputs, outputs, prompt = undelayed
    late = inputs[delay:], outputs[:-delay]
    predictor, notes = learn(*late)
    assert chosen(notes)["delay of u"] == f"{delay} rows"
    tube = ask(predictor, *late, 800)
    assert tube.guarantee == "approximate"
    assert tube.sets.radius.mean() < 1.15 * prompt.sets.radius.mean()
    assert tube.envelope.sets.radius.mean() < 1.4 * prompt.envelope.sets.radius.mean()


def test_inputs_within_a_dead_time_cannot_save_a_refuted_bound(learn, simulate, random):
    inputs, outputs = simulate(lag, random, 1600, 0.01, start=5.0)
    predictor, _ = learn(inputs[7:], outputs[:-7])
    inputs, outputs = simulate(lag, random, 300, 0.01, seed=1, start=5.0)
    for leak in (0, 0.02):  # of the input three rows back, which a freer model could explain
        later = zonoreach.Runs(inputs[7:], outputs[:-7] + leak * (inputs[4:-3] - 5))
        checked = predictor.checked(later.windows(predictor.order + predictor.horizon))
        assert bool(checked.envelope.status.objection) == bool(leak)


def test_fitted_rows_of_an_angle_are_recognised(learn, simulate, random):
    rates, degrees = simulate(lambda y, u: y + 3 * u, random, 1000, 0.1)
    headings = (degrees + 180) % 360 - 180
    predictor, _ = learn(rates, headings, "data.angles=[y]", "order=3", "data.split=time")
    with pytest.raises(zonoreach.InputError, match="trained on"):
        predictor.recalibrate(zonoreach.Runs(rates[100:300], headings[100:300]).windows(8))


def test_an_integrator_is_answered_far_past_its_log(learn, simulate, ask, random):
    inputs, outputs = simulate(lambda y, u: y + 0.1 * u, random, 4000, 0.01)
    predictor, _ = learn(inputs[:800], outputs[:800])
    tubes = [ask(predictor, inputs, outputs, row) for row in range(3500, 3900, 5)]
    assert {tube.guarantee for tube in tubes} == {"approximate"}
    truth = outputs[3500:3900].reshape(-1, 5, 1)
    assert np.mean([t.sets.contains(y) for t, y in zip(tubes, truth, strict=True)]) > 0.9


def test_a_stable_plant_is_refused_far_past_its_log(learn, simulate, ask, random):
    inputs, outputs = simulate(lag, random, 800, 0.01, start=5.0)
    tube = ask(learn(inputs, outputs)[0], inputs, outputs + 20, 500)
    assert tube.guarantee == "none"
    assert '"y" reaches' in tube.note


@pytest.mark.parametrize("turn", [360, 2 * np.pi])
def test_an_angle_gets_a_tube_as_wide_as_its_noise(learn, simulate, ask, random, turn):
    rates, degrees = simulate(lambda y, u: y + 3 * u, random, 1000, 0.1)
    headings = ((degrees + 180) % 360 - 180) * turn / 360
    assert any("data.angles=[y]" in text for text in learn(rates, headings)[1].warnings)
    predictor, notes = learn(rates, headings, "data.angles=[y]", "order=3")
    assert not notes.warnings
    wrap = int(np.flatnonzero(np.diff(headings[:, 0]) < 0)[10]) + 1
    for row in range(wrap - 3, wrap + 4):
        tube = ask(predictor, rates, headings, row)
        truth = unwrapped(headings[row - 1 : row + 5], np.array([turn]))[1:]
        assert (tube.guarantee, tube.envelope.guarantee) == ("approximate", "deterministic")
        assert tube.sets.radius.max() < 0.4 * turn / 360
        assert tube.envelope.sets.contains(truth).all()
    rates, degrees = simulate(lambda y, u: y + 3 * u, random, 400, 0.1, seed=1)
    later = zonoreach.Runs(rates, ((degrees + 180) % 360 - 180) * turn / 360)
    again, monitor = predictor.recalibrate(later.windows(8)), zonoreach.Monitor(predictor)
    tube = ask(again, later.inputs, later.outputs, 300)
    assert tube.sets.radius.max() < 0.4 * turn / 360
    assert tube.envelope.guarantee == "deterministic"
    for outputs, inputs in zip(later.outputs[:150], later.inputs[:150], strict=True):
        monitor.update(outputs, inputs)
    assert monitor.misses.sum() < 0.12 * monitor.seen.sum()


def test_a_counter_that_wraps_is_offered_a_turn_that_mends_its_tube(learn, simulate, ask, random):
    volts, travel = simulate(lambda y, u: y + 30 * u, random, 1500, 1)
    counts = travel.round() % 65536
    (warning,) = (text for text in learn(volts, counts)[1].warnings if "counter" in text)
    assert "on 3 rows" in warning and warning.endswith("add 'data.angles={y:65536}'.")
    tube = ask(learn(volts, counts, "data.angles={y:65536}")[0], volts, counts, 1000)
    assert tube.guarantee == "approximate" and tube.sets.radius.max() < 5


def test_angles_must_be_outputs_whose_turn_is_plain(learn, simulate, random):
    log = simulate(lambda y, u: 0.5 * y + 0.01 * u, random, 300, 0.01)
    with pytest.raises(zonoreach.InputError, match="none of the outputs"):
        learn(*log, "data.angles=[u]")
    with pytest.raises(zonoreach.InputError, match="what a whole turn is"):
        learn(*log, "data.angles=y")
    assert learn(*log, "data.angles={y:360}")[0].turns.tolist() == [360]


def test_a_square_wave_is_neither_an_angle_nor_is_noise_coarse(rng):
    assert likely_turn([np.repeat([0.0, 360.0] * 20, 10)]) is None
    assert coarse_tick([np.repeat(rng.normal(size=50), 20)]) == 0


def test_a_coarse_sensor_allows_for_the_next_tick_and_is_no_drift(learn, simulate, ask, rng):
    levels = rng.uniform(18, 24, 10)
    inputs, fine = simulate(
        lambda y, u: 0.997 * y + 0.003 * u, lambda _, row: levels[row // 200], 2000, 0.003, start=21
    )
    outputs = (fine * 2).round() / 2
    predictor, notes = learn(inputs, outputs, "data.assume_linear=true", evaluated=True)
    assert not any("drift" in text for text in notes.warnings)
    for each in (predictor, predictor.recalibrate(delta=0.2)):
        for row in range(200, 1900, 100):
            tube = ask(each, inputs, outputs, row)
            assert (tube.lower <= outputs[row - 1] - 0.5).all()
            assert (tube.upper >= outputs[row - 1] + 0.5).all()


@pytest.mark.parametrize("rows", [1, 500])
def test_a_slow_mode_follows_a_held_input_exponentially(rows):
    expected = np.outer(1 - (1 - 1 / 32) ** np.arange(1, rows + 1), [1, -2])
    assert running_means(np.tile([1.0, -2.0], (rows, 1)), 32) == pytest.approx(expected)


def test_drift_is_warned_of_only_where_there_is_some(learn, simulate, random, rng):
    inputs, outputs = simulate(lag, random, 800, 0.01, start=5.0)
    noisier = outputs + 0.03 * rng.normal(size=outputs.shape) * (np.arange(800) > 650)[:, None]
    for log, drifts in ((outputs, False), (noisier, True)):
        warnings = learn(inputs, log, evaluated=True)[1].warnings
        assert any("drifts" in text for text in warnings) == drifts


def test_an_output_that_never_moves_is_predicted_to_stay(learn, rng):
    inputs, outputs = rng.normal(size=(600, 1)), np.ones((600, 1))
    tube = learn(inputs, outputs)[0].predict(outputs, inputs, inputs[:5])
    np.testing.assert_allclose(tube.center, 1)

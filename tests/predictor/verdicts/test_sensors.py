import numpy as np
import onnxruntime
import pytest

import zonoreach
from zonoreach import Limits

HELD = np.full((5, 1), 0.9)


@pytest.fixture(scope="module")
def log(lagging, steps):
    rng = np.random.default_rng(0)
    return lagging(steps(rng, 100, hold=15), 0.01 * rng.normal(size=1500))


def stuck(log, rows, level):
    """The log goes on for `rows` rows with this input, and with its last reading."""
    inputs, outputs = log
    return np.vstack([outputs, [outputs[-1]] * rows]), np.vstack([inputs, [[level]] * rows])


def test_a_noisy_sensor_that_repeats_itself_is_frozen(learn, log):
    predictor, _ = learn(*log, "order=1", "envelope.bound=1")
    assert predictor.predict(*stuck(log, 1, 0.9), HELD).guarantee == "approximate"
    tube = predictor.predict(*stuck(log, 30, 0.9), HELD)
    assert tube.guarantee == tube.envelope.guarantee == "none"
    assert "for the last 31 rows" in tube.note


def test_a_freeze_in_the_log_does_not_excuse_the_next(learn, log):
    outputs = log[1].copy()
    outputs[700:730] = outputs[700]
    predictor, _ = learn(log[0], outputs, "order=1")
    assert "frozen" in predictor.predict(*stuck(log, 10, 0.9), HELD).note


def test_a_coarse_sensor_is_frozen_only_if_the_inputs_should_have_moved_it(learn, log):
    coarse = log[0], log[1].round(1)
    predictor, _ = learn(*coarse, "order=2")
    reading = coarse[1][-1, 0]
    at_rest = predictor.predict(*stuck(coarse, 150, reading), np.full((5, 1), reading))
    assert at_rest.guarantee == "approximate"
    driven = predictor.predict(*stuck(coarse, 150, float(reading < 0.5)), HELD)
    assert driven.guarantee == "none" and "frozen" in driven.note


@pytest.fixture(scope="module")
def clipped(learn, log):
    predictor, notes = learn(log[0], np.minimum(log[1], 0.7), "order=2")
    assert any("piles up at 0.7" in warning for warning in notes.warnings)
    return predictor


def test_a_tube_is_open_past_the_end_of_its_sensor(clipped):
    """The truth is at 0.9."""
    tube = clipped.predict(np.full((20, 1), 0.7), np.full((20, 1), 0.9), HELD)
    for own in (tube, tube.joint, tube.envelope):
        assert np.isinf(own.upper).all() and np.isfinite(own.lower).all()
        assert not own.check(Limits.box([-np.inf], [0.85]))
    assert tube.check(Limits.box([0.3], [np.inf])) and "end of its sensor" in tube.note
    assert tube.sets.contains(np.full((5, 1), 0.9)).all()


def test_a_tube_away_from_that_end_is_as_ever(clipped):
    tube = clipped.predict([[0.31], [0.3]], [[0.3], [0.3]], np.full((5, 1), 0.3))
    assert tube.check(Limits.box([0], [0.85])) and np.isfinite(tube.sets.radius).all()


def test_a_low_end_is_found_although_only_no_power_reaches_it(learn, lagging, rng):
    """The plant cools to 20, and its sensor reads no lower than 32."""
    levels = np.where(rng.random(100) < 0.2, 0, rng.uniform(0.3, 1, 100)).repeat(30)
    inputs, outputs = lagging(lambda y, row: levels[row], 0.003 * rng.normal(size=3000))
    predictor, _ = learn(inputs, np.maximum(20 + 100 * outputs, 32), "order=2")
    tube = predictor.predict(np.full((9, 1), 32), np.zeros((9, 1)), np.zeros((5, 1)))
    assert not tube.check(Limits.box([25], None)) and np.isinf(tube.lower).all()


def test_recalibration_finds_an_end_that_only_the_new_rows_reach(learn, log, lagging, steps, rng):
    predictor, _ = learn(*log, "order=2")
    inputs, outputs = lagging(steps(rng, 60, hold=15), 0.01 * rng.normal(size=900))
    renewed = predictor.recalibrate(zonoreach.Runs(inputs, np.minimum(outputs, 0.7)).windows(7))
    assert (predictor.sensors.ends[1, 0], renewed.sensors.ends[1, 0]) == (np.inf, 0.7)


def test_a_plant_at_rest_on_zero_has_no_sensor_end(learn, rng):
    pump = np.where(rng.random(60) < 0.3, rng.uniform(40, 100, 60), 0).repeat(20)[:, None]
    flow = np.vstack([[0], pump[:-1]]) * (1 + 0.02 * rng.normal(size=pump.shape))
    predictor, notes = learn(pump, flow, "order=2")
    tube = predictor.predict(np.zeros((500, 1)), np.zeros((500, 1)), np.zeros((5, 1)))
    assert tube.check(Limits.box([-30], [30])) and not any("piles" in w for w in notes.warnings)


def exported(predictor, path, outputs, inputs):
    zonoreach.export_onnx(predictor, path)
    session = onnxruntime.InferenceSession(path)
    given = {"outputs": outputs[None], "inputs": inputs[None], "plan": HELD[None]}
    names = [output.name for output in session.get_outputs()]
    return {name: value[0] for name, value in zip(names, session.run(None, given), strict=True)}


def test_the_exported_graph_is_open_at_the_end_too(clipped, tmp_path):
    found = exported(clipped, tmp_path / "a.onnx", np.full((2, 1), 0.7), np.full((2, 1), 0.9))
    assert np.isinf(found["joint_upper"]).all() and np.isfinite(found["joint_lower"]).all()


def test_a_reading_named_as_missing_has_no_guarantee_in_python_or_the_graph(learn, log, tmp_path):
    predictor, _ = learn(*log, "order=1", "data.missing=[0.5]")
    for reading, earned in ((0.5, False), (0.501, True)):
        outputs, inputs = np.array([[reading]]), np.array([[0.49]])
        assert (predictor.predict(outputs, inputs, HELD).guarantee != "none") == earned
        found = exported(predictor, tmp_path / "a.onnx", outputs, inputs)
        assert found["guaranteed"] == found["envelope_guaranteed"] == earned

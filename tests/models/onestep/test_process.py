"""A Gaussian process in a log's model: what it learns from, and how it answers."""

import numpy as np
import pytest

import zonoreach
from zonoreach import Query, Runs, Zonotope
from zonoreach.models.onestep.process import Process


@pytest.fixture(scope="module")
def wavy(learn):
    rng = np.random.default_rng(0)
    inputs, outputs = rng.uniform(-2, 2, (1500, 1)), rng.normal(0, 0.02, (1500, 1))
    for row in range(1499):
        outputs[row + 1] += 0.5 * outputs[row] + np.sin(1.5 * inputs[row] + 2 * outputs[row])
    predictor, _ = learn(inputs, outputs, "horizon=2", "order=2")
    assert any(isinstance(part, Process) for part in predictor.model.dynamics.base.terms)
    return predictor, Runs(inputs, outputs)


def test_the_envelope_of_a_range_is_searched_and_says_so(wavy):
    predictor, log = wavy
    plan = Zonotope.box(np.zeros((2, 1)), 0.4)
    point = Query.measured(log.windows(4)[100], 2)
    envelope = predictor.envelope_tube(Query(point.outputs, point.inputs, plan))
    assert envelope.guarantee == "approximate"
    for level in np.linspace(-0.4, 0.4, 9):
        own = predictor.predict(point.outputs, point.inputs, np.full((2, 1), level))
        assert (envelope.lower <= own.lower).all() and (own.upper <= envelope.upper).all()


def test_a_process_is_stored_and_exported(wavy, tmp_path):
    predictor, log = wavy
    predictor.save(tmp_path / "saved")
    question = log.outputs[:50], log.inputs[:50], log.inputs[50:52]
    loaded = zonoreach.load(tmp_path / "saved")
    assert np.array_equal(loaded.predict(*question).upper, predictor.predict(*question).upper)
    assert zonoreach.export_onnx(loaded, tmp_path / "wavy.onnx").error < 1e-3

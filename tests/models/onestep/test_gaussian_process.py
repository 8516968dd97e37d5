"""A Gaussian process in a log's model: what it learns from, and how it answers."""

import numpy as np
import pytest

import zonoreach
from zonoreach import Query, Runs, Zonotope
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.gaussian_process import GaussianProcess
from zonoreach.models.onestep.kernel_fit import with_process
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.search import Search
from zonoreach.models.onestep.series import Blocks, Series, Units


@pytest.fixture(scope="module")
def wavy(learn):
    rng = np.random.default_rng(0)
    inputs, outputs = rng.uniform(-2, 2, (1500, 1)), rng.normal(0, 0.02, (1500, 1))
    for row in range(1499):
        outputs[row + 1] += 0.5 * outputs[row] + np.sin(1.5 * inputs[row] + 2 * outputs[row])
    predictor, _ = learn(inputs, outputs, "horizon=2", "order=2")
    assert any(isinstance(part, GaussianProcess) for part in predictor.model.dynamics.base.terms)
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


def random_process(rng):
    return GaussianProcess(
        rng.normal(size=(5, 3)), rng.normal(size=(7, 3)), rng.normal(size=(7, 2))
    )


def test_slopes_are_the_differences_of_the_sum(rng):
    process, points, step = random_process(rng), rng.normal(size=(4, 3)), 1e-6
    differences = [
        (process.kernels(points + step * axis) - process.kernels(points - step * axis))
        @ process.weights
        / (2 * step)
        for axis in np.eye(3)
    ]
    np.testing.assert_allclose(process.slopes(points), np.transpose(differences), atol=1e-7)


def test_stacked_models_answer_as_each_does_alone(rng):
    models = [
        Narx(rng.normal(size=2), rng.normal(size=(5, 2)), (random_process(rng),)) for _ in range(3)
    ]
    stack, regressors = Narx.stacked(models), rng.normal(size=(3, 6, 5))
    expected = [model(own) for model, own in zip(models, regressors, strict=True)]
    np.testing.assert_allclose(stack(regressors), expected)
    np.testing.assert_allclose(stack.unstacked()[1](regressors[1]), expected[1])
    assert [len(model.terms) for model in stack.unstacked()] == [1, 1, 1]


def fitted(inputs, outputs, fit):
    """A linear model and the same with a process, in the data's own units."""
    units = Units(np.zeros(1 + inputs.shape[1]), np.ones(1 + inputs.shape[1]), 1)
    search = Search(Blocks.cut(Series.of([Runs(inputs, outputs)], units), 1, 1))
    lags = Lags(1, 0, (1,) * inputs.shape[1], (False,))
    linear = search.trials([lags])[0].stack.unstacked()[fit]
    return search.blocks, linear, with_process(search, lags, linear, fit)


def test_a_wave_along_one_combination_of_many_inputs_is_found(rng):
    inputs, outputs = rng.normal(size=(1500, 8)), rng.normal(0, 0.02, (1500, 1))
    outputs[1:, 0] += np.sin(inputs[:-1, :4].sum(axis=1))
    blocks, linear, curved = fitted(inputs, outputs, 4)
    regressors = blocks.series.regressors(blocks.starts[4], 1)
    changes = blocks.series.changes(blocks.starts[4])
    assert (changes - linear(regressors)).std() > 0.6
    assert (changes - curved(regressors)).std() < 0.1


def test_a_fold_learns_neither_axes_nor_weights_from_its_block(rng):
    inputs, outputs = rng.normal(size=(1000, 3)), rng.normal(0, 0.02, (1000, 1))
    outputs[1:, 0] += np.sin(2 * inputs[:-1, 0])
    other = outputs.copy()
    other[420:580, 0] = np.sin(2 * inputs[419:579, 1])
    regressors = rng.normal(size=(200, 7))

    def difference(fit):
        first, second = (fitted(inputs, own, fit)[2](regressors) for own in (outputs, other))
        return np.abs(first - second).mean()

    assert difference(2) < 1e-8
    assert difference(5) > 0.05


def test_values_that_move_little_beside_their_size_are_fitted(rng):
    inputs, outputs = 1 + 1e-7 * rng.normal(size=(2, 600, 1))
    blocks, _, curved = fitted(inputs, outputs, 5)
    assert np.isfinite(curved(blocks.series.regressors(blocks.starts[0], 1))).all()

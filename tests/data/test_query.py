import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zonoreach.data.examples import Examples
from zonoreach.data.query import Dimensions
from zonoreach.errors import InputError
from zonoreach.reach import Query
from zonoreach.sets import Zonotope

SHAPE = Dimensions(order=2, horizon=2, n_y=2, n_u=1)
GOOD = {"outputs": [[0, 0], [1, 2], [3, 4]], "inputs": [[0], [5], [6]], "plan": [[7], [8]]}


def test_the_regressor_is_recent_outputs_then_inputs_then_the_plan():
    query = Query.of(**GOOD, shape=SHAPE)
    assert query.is_measured
    assert_array_equal(query.regressor(2).center, [1, 2, 3, 4, 5, 6, 7, 8])
    assert_array_equal(query.regressor_center(1), [3, 4, 6, 7, 8])
    assert SHAPE.regressor_channels(1) == [0, 1, 2, 2, 2]


def test_one_history_serves_a_batch_of_ranged_plans():
    query = Query.of(GOOD["outputs"], GOOD["inputs"], Zonotope.box(np.ones((3, 2, 1)), 2), SHAPE)
    assert query.shape == (3,)
    assert not query.is_measured
    assert_array_equal(query.regressor(1).radius, [[0, 0, 0, 2, 2]] * 3)
    assert_array_equal(query.regressor_radius(1), query.regressor(1).radius)


def test_a_model_without_inputs_needs_only_outputs():
    query = Query.of([[1], [2]], None, None, Dimensions(2, 3, 1, 0))
    assert query.dimensions.horizon == 3


@pytest.mark.parametrize(
    "change",
    [
        {"outputs": [[1, 2]]},
        {"outputs": [1, 2]},
        {"outputs": [[1, 2], [3]]},
        {"outputs": [[1, 2], [3, np.nan]]},
        {"inputs": None},
        {"plan": [[1], [2], [3]]},
        {"plan": Zonotope.box(np.zeros((2, 1)), np.inf)},
        {"plan": np.zeros((3, 2, 1)), "inputs": np.zeros((4, 2, 1))},
    ],
)
def test_a_bad_argument_is_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Query.of(**{**GOOD, **change}, shape=SHAPE)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("lag", [1, 3])
def test_an_ensemble_query_holds_the_runs_it_was_made_from(rng, plant, experiment, joint, lag):
    runs = experiment.run(plant, 60, 5, rng)
    query = Query.ensemble(runs, experiment.input_set, 3, 2, joint=joint)
    assert query.admits(runs).all()
    assert query.regressor(lag).contains(Query.measured(runs, 3).regressor_center(lag)).all()


def test_examples_keep_queries_and_outcomes_together(rng, plant, experiment):
    runs = experiment.run(plant, 6, 5, rng)
    examples = Examples.measured(runs, 3)
    swapped = Examples.concatenate([examples[4:], examples[:4]])
    assert_allclose(swapped.query.outputs.center[0], runs.outputs[4, :3])
    assert_allclose(swapped.outcomes[0, 0], runs.outputs[4, 3:])
    shared = Examples.shared(Query.ensemble(runs, experiment.input_set, 3, 2), runs)
    assert (len(shared), shared.runs) == (1, 6)

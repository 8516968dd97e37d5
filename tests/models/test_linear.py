import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zonoreach.conformal import Calibration, Rule
from zonoreach.data import Experiment, LinearPlant, Variation
from zonoreach.data.examples import Examples, against_outcomes
from zonoreach.evaluation.tally import uncalibrated
from zonoreach.models.linear import LinearModel
from zonoreach.reach import Guarantee, Query
from zonoreach.sets import Zonotope

WIDE = Experiment(Zonotope.box([0, 0], 1), Zonotope.box([0], 1))


def spiral(radius, B=((1,), (0.5,)), D=None, noise=0.0):
    A = radius * np.array([[0.8, 0.6], [-0.6, 0.8]])
    return LinearPlant(A, B, [[1e3, 0]], D, measurement_noise=noise)


def test_the_calibrated_linear_model_is_near_the_narrowest_box(rng, plant, experiment):
    fitting, held_out, fresh = (
        Examples.measured(experiment.run(plant, 4000, 10, rng), 5) for _ in range(3)
    )
    model = LinearModel.fit(fitting, False, 0.05)
    assert uncalibrated(model)(fresh.query).guarantee == Guarantee.NONE
    raw = against_outcomes(model.sets(held_out.query))
    calibration = Calibration.fit(Rule(), np.full(2, 1e-9), raw, held_out.outcomes)
    sets = calibration.apply(against_outcomes(model.sets(fresh.query)))
    assert_allclose(sets.contains(fresh.outcomes).mean(axis=(0, 1)), 0.95, atol=0.015)
    narrowest = [0.038, 0.044, 0.049, 0.053, 0.056]
    assert_allclose(2 * sets.radius.mean(axis=(0, 1, 3)), narrowest, rtol=0.05)


@pytest.mark.parametrize("direct", [False, True])
def test_the_linear_model_is_causal(rng, direct):
    runs = WIDE.run(spiral(0.9, D=[[500]], noise=1), 200, 5, rng)
    model = LinearModel.fit(Examples.measured(runs, 2), direct, 0.05)
    assert_array_equal(model.weights[:, 0, -3:] != 0, np.tri(3, k=int(direct) - 1))


def test_linear_sets_grow_with_the_sets_of_the_query(rng, plant, experiment):
    varied = experiment.varied(Variation(1, (0.5, 2)), 150, rng)
    runs = varied.run(plant, 200, 7, rng)
    query = Query.ensemble(runs[:, :100], varied.input_set, 5, 2, joint=False)
    outcomes = runs.outputs[:, 100:, 5:]
    model = LinearModel.fit(Examples(query, outcomes), False, 0.05)
    widths, spreads = model.sets(query).radius[:, 0, 0], outcomes[:, :, 0, 0].std(axis=1)
    assert np.corrcoef(widths, spreads)[0, 1] > 0.9
    plans = Query(query.centers().outputs[0], query.centers().inputs[0], query.plan[0])
    moved = Query(plans.outputs, plans.inputs, Zonotope.point(plans.plan.upper))
    shift = model.sets(moved).center - model.sets(plans).center
    assert_allclose(model.enclose(plans).sweep.radius, np.abs(shift), atol=1e-12)

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zonoreach.conformal import Calibration, Rule
from zonoreach.data import Experiment, LinearPlant, Variation
from zonoreach.data.examples import Examples, against_outcomes
from zonoreach.models.linear import LinearModel
from zonoreach.models.ridge import ridge
from zonoreach.reach import Guarantee, Query
from zonoreach.reach.ho_kalman import HoKalman, hankel_singular_values
from zonoreach.sets import Zonotope

WIDE = Experiment(Zonotope.box([0, 0], 1), Zonotope.box([0], 1))


def spiral(radius, B=((1,), (0.5,)), D=None, noise=0.0):
    A = radius * np.array([[0.8, 0.6], [-0.6, 0.8]])
    return LinearPlant(A, B, [[1e3, 0]], D, measurement_noise=noise)


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("radius", [0.9, 1.1])
def test_ho_kalman_recovers_a_plant_and_flags_an_unstable_one(rng, radius, direct):
    runs = WIDE.run(spiral(radius, D=[[500.0 * direct]]), 200, 6, rng)
    model = HoKalman.fit(runs[:100], 2, direct)
    tube = model(Query.measured(runs[100:], 2))
    assert model.spectral_radius == pytest.approx(radius)
    assert_allclose(tube.center, runs.outputs[100:, 2:], atol=1e-5)
    assert tube.guarantee == Guarantee.NONE
    assert ("unstable" in tube.note) == (radius > 1)


def test_ho_kalman_needs_no_inputs(rng):
    free = Experiment(WIDE.initial_set, Zonotope.point([]))
    runs = free.run(spiral(0.9, B=None, noise=0.1), 200, 6, rng)
    assert HoKalman.fit(runs, 2, False).spectral_radius == pytest.approx(0.9, abs=1e-3)


def test_ho_kalman_holds_its_own_data_under_either_query(rng, plant, experiment):
    runs = experiment.run(plant, 200, 8, rng)
    model = HoKalman.fit(runs, 5, False)
    for query in (Query.measured(runs, 5), Query.ensemble(runs, experiment.input_set, 5, 3)):
        assert model(query).sets.contains(runs.outputs[:, 5:]).all()


def test_hankel_singular_values_drop_after_the_order(rng):
    values = hankel_singular_values(WIDE.run(spiral(0.9, noise=0.1), 500, 6, rng), False)
    assert values[2] < 1e-3 * values[1]


def test_ridge_is_least_squares_on_clean_data_and_skips_a_constant(rng):
    rows = np.column_stack([rng.normal(size=(50, 2)) * [1e-6, 1e6], np.full(50, 0.1)])
    assert_allclose(ridge(rows, rows @ [[2e6], [3e-6], [5]] + 7), [[2e6, 3e-6, 0]])


def test_ridge_beats_least_squares_on_few_noisy_rows(rng):
    rows, targets = rng.normal(size=(30, 20)), rng.normal(size=(30, 8))
    plain = np.linalg.lstsq(rows - rows.mean(axis=0), targets)[0]
    assert np.linalg.norm(ridge(rows, targets)) < 0.5 * np.linalg.norm(plain)


def test_the_calibrated_linear_model_is_near_the_narrowest_box(rng, plant, experiment):
    fitting, held_out, fresh = (
        Examples.measured(experiment.run(plant, 4000, 10, rng), 5) for _ in range(3)
    )
    model = LinearModel.fit(fitting, False, 0.05)
    assert model(fresh.query).guarantee == Guarantee.NONE
    raw = against_outcomes(model(held_out.query).sets)
    calibration = Calibration.fit(Rule(), np.full(2, 1e-9), raw, held_out.outcomes)
    sets = calibration.apply(against_outcomes(model(fresh.query).sets))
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
    widths, spreads = model(query).sets.radius[:, 0, 0], outcomes[:, :, 0, 0].std(axis=1)
    assert np.corrcoef(widths, spreads)[0, 1] > 0.9
    plans = Query(query.centers().outputs[0], query.centers().inputs[0], query.plan[0])
    moved = Query(plans.outputs, plans.inputs, Zonotope.point(plans.plan.upper))
    shift = model(moved).center - model(plans).center
    assert_allclose(model.sweep(plans).radius, np.abs(shift), atol=1e-12)

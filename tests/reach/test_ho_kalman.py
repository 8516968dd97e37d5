import numpy as np
import pytest
from numpy.testing import assert_allclose

from zonoreach.data import Experiment, LinearPlant
from zonoreach.models.markov import hankel_singular_values
from zonoreach.reach import Guarantee, Query
from zonoreach.reach.ho_kalman import HoKalman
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

import numpy as np
import pytest
from numpy.testing import assert_allclose

from zonoreach.data import Experiment, LinearPlant
from zonoreach.data.plants import paper_plant
from zonoreach.reach import Envelope, exact_sets, least_valid_bound
from zonoreach.reach.oracle import factor_count, respond_to_factors
from zonoreach.sets import Zonotope


@pytest.mark.parametrize(
    ("sensor", "widths"),
    [
        ("cross_block", [0.451, 0.443, 0.434]),
        ("gradient", [0.281, 0.283, 0.281]),
        ("pairwise", [0.296, 0.304, 0.306]),
    ],
)
def test_exact_widths_at_steps_6_to_8(experiment, sensor, widths):
    sets = exact_sets(paper_plant(sensor), experiment, 9)[6:]
    assert_allclose(2 * sets.radius.mean(axis=1), widths, atol=6e-4)


def test_exact_sets_hold_every_run_and_some_run_reaches_their_edge(
    rng, plant, experiment, harsh_runs
):
    plant = LinearPlant(
        plant.A, plant.B, plant.C, [[1], [2]], process_noise=np.eye(5), measurement_noise=0.5
    )
    sets, count = exact_sets(plant, experiment, 4), factor_count(plant, experiment, 4)
    assert sets.contains(harsh_runs(plant, experiment, 500, 4, rng).outputs).all()
    direction = rng.normal(size=2)
    units = respond_to_factors(plant, experiment, 4, np.eye(count + 1, count, k=-1))
    along = units.outputs[:, -1] @ direction
    worst = respond_to_factors(plant, experiment, 4, np.sign(along[1:] - along[0])[None])
    assert_allclose(worst.outputs[0, -1] @ direction, sets[-1].support(direction))


def test_the_least_valid_bound_of_a_scalar_plant_is_the_sum_of_its_noises():
    plant = LinearPlant([[0.5]], [[1]], [[1]], process_noise=[[0.1]], measurement_noise=0.01)
    wide = Experiment(Zonotope.box([3], 10), Zonotope.box([1], 10))
    assert_allclose(least_valid_bound(plant, wide, 1, 2, 1).flat, [0.115, 0.1625])


def test_extreme_data_meet_the_least_valid_bound_and_nothing_much_less(rng):
    plant = LinearPlant([[0.5]], [[1]], [[1]], process_noise=[[0.1]], measurement_noise=0.05)
    narrow = Experiment(Zonotope.box([3], 0.02), Zonotope.box([1], 0.1))
    corners = rng.choice([-1.0, 1.0], (3000, factor_count(plant, narrow, 3)))
    runs = respond_to_factors(plant, narrow, 3, corners)
    bound = least_valid_bound(plant, narrow, 2, 1, 2)
    assert not Envelope.fit(runs, 2, bound=bound).status.objection
    assert Envelope.fit(runs, 2, bound=0.999 * bound).status.objection

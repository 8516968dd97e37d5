import numpy as np
import pytest

from zonoreach import Zonotope
from zonoreach.models.onestep.dynamics import Narx, roll_out, roll_out_sets
from zonoreach.models.onestep.terms import Terms


def random_terms(size, n_y, rng):
    """The constant, four clipped factors and two waves."""
    forms = np.hstack([np.zeros((size, 1)), rng.normal(size=(size, 6))])
    lower, upper = np.r_[1, rng.uniform(-2, 0, 4), -1, -1], np.r_[1, rng.uniform(0, 2, 4), 1, 1]
    products = rng.integers(7, size=(3, 20))
    return Terms(
        forms, np.array([0, np.pi / 2]), lower, upper, products, rng.normal(size=(20, n_y))
    )


@pytest.mark.parametrize("radius", [0, 1e-3, 0.1, 3.0])
@pytest.mark.parametrize("count", [2, 150])
def test_terms_stay_within_their_enclosure(radius, count, rng):
    for _ in range(10):
        terms = random_terms(5, 2, rng)
        sets = Zonotope(0.5 * rng.normal(size=5), radius * rng.normal(size=(5, count)) / count)
        factors = rng.uniform(-1, 1, (500, count))
        factors[::2] = np.sign(factors[::2])
        values = terms.values(sets.center + factors @ sets.generators.T) @ terms.weights
        linear, rest = terms.enclose(sets)
        assert (np.abs(values - linear.center - factors @ linear.generators.T) <= rest + 1e-9).all()


def test_the_remainder_is_of_second_order(rng):
    terms, moves = random_terms(5, 1, rng), rng.normal(size=(5, 3))
    small, large = (terms.enclose(Zonotope(np.full(5, 0.01), r * moves))[1] for r in (1e-5, 1e-4))
    assert large / small == pytest.approx(100, rel=0.01)


def test_a_rollout_of_sets_holds_the_rollouts_of_their_points(rng):
    order, steps, n_y, channels = 2, 6, 2, 3
    size = order * channels + 1
    terms = random_terms(size, n_y, rng)
    dynamics = Narx(
        np.zeros(n_y), 0.1 * rng.normal(size=(size, n_y)), (terms.weighted(0.01 * terms.weights),)
    )
    rows = Zonotope(0.3 * rng.normal(size=(8, 3)), 0.02 * rng.normal(size=(8, 3, 4)))
    factors = np.sign(rng.normal(size=(200, 4)))
    points = rows.center + np.moveaxis(rows.generators @ factors.T, -1, 0)
    paths = roll_out(dynamics, points[:, :order], points[:, order:, n_y:])
    sets = roll_out_sets(dynamics, rows, order, n_y)
    assert sets.shape == (steps,) and sets.contains(paths).all()
    assert (sets.radius < 2 * np.ptp(paths, axis=0) / 2).all()

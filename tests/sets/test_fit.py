import numpy as np
import pytest
from numpy.testing import assert_allclose

from zonoreach.errors import InputError
from zonoreach.sets import fit_sequence, fit_zonotope

CLOUDS = {
    "general": lambda x: x,
    "one point": lambda x: x[:1],
    "two points": lambda x: x[:2],
    "equal points": lambda x: 0 * x + 0.1,
    "a line": lambda x: x[..., :1] * np.arange(1, x.shape[-1] + 1),
    "tiny": lambda x: 1e-9 * x,
    "vast": lambda x: 1e9 * x,
    "far away": lambda x: x + 1e9,
    "mixed units": lambda x: x * np.logspace(-6, 6, x.shape[-1]),
}


@pytest.mark.parametrize("kind", CLOUDS)
@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_fits_hold_their_points(rng, dim, kind):
    points = CLOUDS[kind](
        rng.normal(size=(40, 3, dim)).cumsum(axis=1) @ rng.normal(size=(dim, dim))
    )
    assert fit_zonotope(points.swapaxes(0, 1)).contains(points).all()
    assert fit_sequence(points).contains(points.reshape(len(points), -1)).all()


def test_the_fit_follows_the_singular_vectors_and_touches_the_cloud(rng):
    points = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 3))
    spread = points - points.mean(axis=0)
    axes = np.linalg.svd(spread)[2]
    expected = np.diag(np.abs(spread @ axes.T).max(axis=0))
    assert_allclose(np.abs(axes @ fit_zonotope(points).generators), expected, atol=1e-10)


def test_the_newest_rows_of_a_sequence_fit_are_a_fit_to_those_rows(rng):
    points, directions = rng.normal(size=(200, 4, 2)).cumsum(axis=1), rng.normal(size=(30, 4))
    whole, recent = fit_sequence(points).project(slice(4, None)), fit_sequence(points[:, 2:])
    assert_allclose(whole.support(directions), recent.support(directions))


def test_a_sequence_fit_knows_that_rows_move_together(rng):
    points = rng.normal(size=(200, 1, 1)) + 0.01 * rng.uniform(-1, 1, (200, 2, 1))
    assert fit_sequence(points).support([1, -1]) < 0.05


@pytest.mark.parametrize("points", [np.zeros((0, 2)), [1.0, 2.0], [[np.nan, 1.0]]])
def test_a_fit_needs_finite_points(points):
    with pytest.raises(InputError):
        fit_zonotope(points)

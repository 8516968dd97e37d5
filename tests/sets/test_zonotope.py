from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull

from zonoreach.errors import InputError
from zonoreach.sets import MatrixZonotope, Zonotope


def random_set(rng, dim, count, batch=()):
    return Zonotope(rng.normal(size=(*batch, dim)), rng.normal(size=(*batch, dim, count)))


def corners(zonotope):
    signs = np.array(list(product([-1.0, 1.0], repeat=zonotope.count)))
    return zonotope.center + signs @ zonotope.generators.T


@pytest.mark.parametrize("count", [0, 1, 5])
def test_support_and_hull_are_reached_at_corners(rng, count):
    z, directions = random_set(rng, 3, count), rng.normal(size=(20, 3))
    assert_allclose(z.support(directions), (corners(z) @ directions.T).max(axis=0))
    assert_allclose([z.lower, z.upper], [corners(z).min(axis=0), corners(z).max(axis=0)])
    assert_allclose(z.interval_hull().support(np.ones(3)), z.upper.sum())


@pytest.mark.parametrize("count", [0, 4])
def test_operations_obey_the_laws_of_support_functions(rng, count):
    a, b = random_set(rng, 3, count, (2, 4)), random_set(rng, 3, 2, (4,))
    d, e, matrix = rng.normal(size=3), rng.normal(size=3), rng.normal(size=(2, 3))
    assert_allclose((a + b).support(d), a.support(d) + b.support(d))
    assert_allclose(a.map(matrix).support(d[:2]), a.support(d[:2] @ matrix))
    assert_allclose(a.product(b).support(np.append(d, e)), a.support(d) + b.support(e))
    assert_allclose(a.project([2, 0]).support(d[:2]), a.support([d[1], 0, d[0]]))
    assert_allclose(a.scaled(3).support(d), 3 * a.support(d) - 2 * a.center @ d)
    assert_allclose(a.padded(9).support(d), a.support(d))
    each = rng.normal(size=(4, 3))
    assert_allclose(a.flatten().support(each.ravel()), a.support(each).sum(axis=-1))


def test_batches_index_join_and_broadcast(rng):
    a, b = random_set(rng, 2, 1, (3, 4)), random_set(rng, 2, 5, (3, 2))
    joined = Zonotope.concatenate([a, b], axis=-1)
    assert (joined.shape, joined.count) == ((3, 6), 5)
    assert_allclose(joined[..., :4].radius, a.radius)
    assert_array_equal(joined[1, 5].generators, b.generators[1, 1])
    assert_array_equal(a[0].broadcast_to((7, 4))[6].generators, a.generators[0])


@pytest.mark.parametrize(("dim", "kept"), [(1, 1), (2, 2), (2, 5), (3, 4)])
def test_reduction_encloses_and_keeps_the_hull(rng, dim, kept):
    z = random_set(rng, dim, 8)
    reduced = z.reduce(kept)
    assert reduced.count == kept
    assert reduced.contains(corners(z)).all()
    assert_allclose(reduced.radius, z.radius)


def test_reduction_boxes_the_generators_that_cost_nothing():
    z = Zonotope([0, 0], [[5, 0, 1, 2], [0, 7, 1, 0]])
    assert_allclose(z.reduce(3).support([1, -1]), z.support([1, -1]))


@pytest.mark.parametrize("scale", [(1, 1), (1e-9, 1e-9), (1e9, 1e9), (1e-9, 1e9)])
def test_vertices_are_the_convex_hull_counter_clockwise(rng, scale):
    z = random_set(rng, 2, 5)
    z = z + Zonotope([0, 0], np.column_stack([-2 * z.generators[:, 0], [0, 0], [-1, 0]]))
    x, y = (z.map(np.diag(scale)).vertices() / scale).T
    assert len(x) == 12
    area = (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
    assert area == pytest.approx(ConvexHull(corners(z)).volume)


def test_vertices_of_a_point_and_a_segment():
    assert_array_equal(Zonotope.point([1, 2]).vertices(), [[1, 2]])
    assert_array_equal(Zonotope([0, 0], [[1, -2], [1, -2]]).vertices(), [[3, 3], [-3, -3]])


def test_an_unbounded_side_constrains_nothing():
    strip = Zonotope.box([0, 0], [np.inf, 1])
    assert_array_equal(strip.support([[1, 0], [0, 1]]), [np.inf, 1])
    assert_array_equal(strip.scaled(0).radius, [np.inf, 0])
    slanted = strip + Zonotope([0, 0], [[1, 1], [0.5, -0.5]])
    for z in (slanted, slanted.reduce(3), slanted.reduce(2)):
        assert_array_equal(z.contains([[1e200, 2], [0, 2.1]]), [True, False])
        assert_allclose(z.distance([1e200, 3]), 1)


def test_an_infinite_factor_gives_the_whole_space_even_from_a_point():
    sets = Zonotope.point(np.zeros((2, 3))).scaled([np.inf, 2])
    assert_array_equal(sets.contains([1, -1e100, 3]), [True, False])


@pytest.mark.parametrize(
    "make",
    [
        lambda: Zonotope([0, 0], [[1], [1], [1]]),
        lambda: Zonotope.interval([1], [0]),
        lambda: Zonotope.interval([-np.inf], [np.inf]),
        lambda: Zonotope(np.zeros(3), np.ones((3, 4))).reduce(2),
        lambda: Zonotope.box(np.zeros(3), 1).vertices(),
        lambda: Zonotope.box([0, 0], np.inf).vertices(),
    ],
)
def test_impossible_requests_are_refused(make):
    with pytest.raises(InputError):
        make()


@pytest.mark.parametrize("count", [0, 3])
def test_a_matrix_zonotope_product_holds_every_product(rng, count):
    matrices = MatrixZonotope(rng.normal(size=(2, 3)), rng.normal(size=(count, 2, 3)))
    z = random_set(rng, 3, 3)
    for signs in product([-1.0, 1.0], repeat=count):
        matrix = matrices.center + np.tensordot(signs, matrices.generators, 1)
        assert matrices.contains(matrix)
        assert (matrices @ z).contains(corners(z) @ matrix.T).all()
    assert not matrices.contains(matrices.center + 1e-3 * rng.normal(size=(2, 3)))

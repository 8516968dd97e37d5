import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from zonoreach.errors import SolverError
from zonoreach.sets import Zonotope
from zonoreach.sets.programs import solve

# One size for each route: boxes, facet normals in 2, 3 and 4 dimensions, an inverse, and LPs.
SIZES = [(1, 3), (2, 2), (2, 8), (3, 3), (3, 7), (4, 6), (6, 6), (6, 12)]


def gauge_by_lp(generators, offset):
    dim, count = generators.shape
    cube = np.column_stack([np.vstack([np.eye(count), -np.eye(count)]), -np.ones(2 * count)])
    equal = np.column_stack([generators, np.zeros(dim)])
    cost = np.eye(count + 1)[-1]
    result = linprog(cost, cube, np.zeros(2 * count), equal, offset, bounds=(None, None))
    return result.fun if result.status == 0 else np.inf


def distance_by_lp(generators, offset):
    dim, count = generators.shape
    system = np.column_stack([np.vstack([generators, -generators]), -np.ones(2 * dim)])
    bounds = [(-1, 1)] * count + [(0, None)]
    return linprog(np.eye(count + 1)[-1], system, np.append(offset, -offset), bounds=bounds).fun


def degenerate(generators, kind, rng):
    dim = len(generators)
    if kind == "parallel":
        generators[:, 1] = -0.3 * generators[:, 0]
    elif kind == "zero":
        generators[:, 0] = 0
    elif kind == "flat":
        generators = rng.normal(size=(dim, dim - 1)) @ generators[1:]
    elif kind == "flat axis":
        generators[0] = 0
    elif kind == "segment":
        generators = np.outer(generators[:, 0], generators[0])
    return generators


def farthest_corners(generators, rng, count=20):
    return np.sign(rng.normal(size=(count, len(generators))) @ generators) @ generators.T


@pytest.mark.parametrize("kind", ["general", "parallel", "zero", "flat", "flat axis", "segment"])
@pytest.mark.parametrize(("dim", "count"), SIZES)
def test_both_scores_equal_their_linear_programs(rng, dim, count, kind):
    generators = degenerate(rng.normal(size=(dim, count)), kind, rng)
    z = Zonotope(rng.normal(size=dim), generators)
    offsets = np.vstack([rng.normal(size=(3, count)) @ generators.T, 3 * rng.normal(size=(2, dim))])
    gauges = np.array([gauge_by_lp(generators, offset) for offset in offsets])
    distances = [distance_by_lp(generators, offset) for offset in offsets]
    points = z.center + offsets
    assert_allclose(np.minimum(z.gauge(points), 1e9), np.minimum(gauges, 1e9), rtol=1e-6)
    assert_allclose(z.distance(points), distances, atol=1e-7)
    assert_array_equal(z.contains(points), gauges <= 1)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9, "mixed"])
@pytest.mark.parametrize(("dim", "count"), SIZES)
def test_the_boundary_is_inside_and_a_step_beyond_is_not(rng, dim, count, scale):
    unit = np.logspace(-9, 9, dim) if scale == "mixed" else np.full(dim, scale)
    generators = rng.normal(size=(dim, count))
    z = Zonotope(unit * rng.normal(size=dim), unit[:, None] * generators)
    edge = unit * farthest_corners(generators, rng)
    assert z.contains(z.center + edge).all()
    assert not z.contains(z.center + (1 + 1e-7) * edge).any()


@pytest.mark.parametrize(("dim", "count"), SIZES)
def test_corners_far_from_the_origin_are_not_lost_to_rounding(rng, dim, count):
    z = Zonotope(np.full(dim, 1e9), rng.normal(size=(dim, count)))
    edge = farthest_corners(z.generators, rng)
    assert z.contains(z.center + edge).all()
    assert not z.contains(z.center + 1.001 * edge).any()


@pytest.mark.parametrize(("dim", "count"), SIZES[1:])
def test_a_point_just_off_a_flat_set_is_outside(rng, dim, count):
    z = Zonotope(np.zeros(dim), degenerate(rng.normal(size=(dim, count)), "flat", rng))
    on, normal = z.generators @ np.full(count, 0.3), np.linalg.svd(z.generators)[0][:, -1]
    assert_array_equal(z.contains([on, on + 1e-7 * normal]), [True, False])


def test_the_interval_hull_is_not_the_set():
    diamond = Zonotope([0, 0], [[1, 1], [1, -1]])
    assert_array_equal(diamond.contains([[1.5, 1.5], [1, 1]]), [False, True])


@pytest.mark.parametrize("count", [0, 2])
def test_a_point_holds_only_itself(count):
    z = Zonotope([1, 0, 3], np.zeros((3, count)))
    assert_array_equal(z.gauge([[1, 0, 3], [1, 1e-12, 3]]), [0, np.inf])
    assert z.distance([1, 2, 4]) == 2


@pytest.mark.parametrize(("dim", "count"), SIZES)
def test_nan_is_never_inside_and_never_scores_well(rng, dim, count):
    z, point = Zonotope(np.zeros(dim), rng.normal(size=(dim, count))), np.zeros(dim)
    point[0] = np.nan
    assert not z.contains(point)
    assert not z.gauge(point) < np.inf
    assert not z.distance(point) < np.inf


@pytest.mark.parametrize(("dim", "count"), SIZES)
def test_a_batch_answers_as_its_members_do(rng, dim, count):
    generators = rng.normal(size=(3, dim, count))
    generators[0] = np.eye(dim, count)  # a box first must not pass the batch off as boxes
    sets, points = Zonotope(rng.normal(size=(3, dim)), generators), rng.normal(size=(4, 1, dim))
    for question in (Zonotope.gauge, Zonotope.distance, Zonotope.contains):
        singly = [[question(sets[i], point[0]) for i in range(3)] for point in points]
        assert_allclose(question(sets, points), singly, atol=1e-8)


def test_a_failed_program_is_an_error_and_not_a_number():
    with pytest.raises(SolverError):
        solve(np.ones(1), A_ub=[[1.0]], b_ub=[-1.0], bounds=(0, None))

from itertools import product

import highspy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from zonoreach.reach import refine
from zonoreach.reach.feasible import Regression
from zonoreach.reach.span import Span
from zonoreach.sets import Zonotope


def regression(rng, count=200):
    raw = rng.normal(size=(count, 3))
    return Span.fit(raw).coordinates(raw), raw @ [1, -2, 0.5] + rng.uniform(-1, 1, count)


def least_bound(rows, targets):
    system = np.column_stack([np.vstack([rows, -rows]), -np.ones(2 * len(rows))])
    return linprog(np.eye(5)[-1], system, np.append(targets, -targets), bounds=(None, None)).fun


def extreme_parameter(rows, targets, bound, direction):
    sides = np.append(targets, -targets) + bound
    return linprog(-direction, np.vstack([rows, -rows]), sides, bounds=(None, None)).x


@pytest.mark.parametrize("count", [8, 200, 3000])
def test_the_least_bound_is_bracketed_and_decided_to_a_hair(rng, count):
    rows, targets = regression(rng, count)
    least, fit = least_bound(rows, targets), Regression(rows, targets)
    quick = fit.minimax()
    assert quick.lower - 1e-12 <= least <= quick.upper + 1e-12 <= 1.05 * least
    assert_allclose(np.abs(targets - rows @ quick.parameters).max(), quick.upper)
    for factor in (1 - 1e-7, 1 + 1e-7):
        assert (fit.decide(factor * least).upper <= factor * least) == (factor > 1)


@pytest.mark.parametrize("iterations", [0, 3, 40])
@pytest.mark.parametrize(("count", "margin"), [(8, 1.5), (200, 1.0001), (200, 100), (1500, 1.5)])
def test_the_ellipsoid_holds_the_corners_of_the_polytope(rng, count, margin, iterations):
    rows, targets = regression(rng, count)
    bound = margin * least_bound(rows, targets)
    around = Regression(rows, targets).enclose(bound, iterations)
    corners = [extreme_parameter(rows, targets, bound, d) for d in rng.normal(size=(8, 4))]
    reach = np.linalg.norm(np.linalg.solve(around.axes, (corners - around.center).T), axis=0)
    assert reach.max() <= 1 + 1e-9


@pytest.fixture
def corner_case(rng):
    rows, targets = regression(rng)
    regressors = Zonotope(rng.normal(size=4), rng.normal(size=(4, 4)))
    signs = np.array(list(product([-1, 1], repeat=4)))
    values = [
        corner @ extreme_parameter(rows, targets, 1.3, side * corner)
        for corner in regressors.center + signs @ regressors.generators.T
        for side in (-1, 1)
    ]
    arguments = (rows, targets, 1.3, Regression(rows, targets).enclose(1.3), regressors)
    return arguments, min(values), max(values)


def test_the_corner_programs_are_exact(corner_case):
    arguments, lowest, highest = corner_case
    assert_allclose(refine.prediction_range(*arguments), [lowest, highest], rtol=1e-6)


@pytest.mark.parametrize("handicap", ["groups", "few rows", "no solver", "one iteration"])
def test_every_shortcut_costs_width_and_never_soundness(corner_case, monkeypatch, handicap):
    arguments, lowest, highest = corner_case
    run = highspy.Highs.run

    def hurried(solver):
        solver.setOptionValue("simplex_iteration_limit", 1)
        return run(solver)

    changes = {
        "groups": (refine, "_GROUP", 2),
        "few rows": (refine, "_ROWS", 3),
        "no solver": (highspy.Highs, "run", lambda solver: None),
        "one iteration": (highspy.Highs, "run", hurried),
    }
    monkeypatch.setattr(*changes[handicap])
    lower, upper = refine.prediction_range(*arguments)
    assert -np.inf < lower <= lowest + 1e-9
    assert highest - 1e-9 <= upper < np.inf


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_span_whitens_what_moved_and_is_blind_to_the_rest(rng, scale):
    free = rng.normal(size=(100, 2)) * [1, 1e-4]
    rows = scale * np.column_stack([free, 3 * free[:, 0] + 1, np.full(100, 0.1), np.zeros(100)])
    span = Span.fit(rows)
    white = span.coordinates(rows)
    assert_allclose(white.T @ white / 100, np.eye(3), atol=1e-9)
    assert span.holds(Zonotope.point(100 * rows[:50] - 99 * rows[50:])).all()
    nudges = 3e-8 * scale * np.eye(5)
    expected = [False, True, False, False, False]
    assert_array_equal(span.holds(Zonotope.point(rows[0] + nudges * [[0.3]])), expected)
    assert_array_equal(span.holds(Zonotope(rows[0], nudges[..., None])), expected)


def test_a_single_row_spans_only_itself():
    span = Span.fit(np.array([[1.0, 2.0]]))
    assert span.rank == 0
    assert_array_equal(span.holds(Zonotope.point([[1, 2], [1, 2.001]])), [True, False])

import numpy as np
import pytest
from scipy.optimize import linprog

from zonoreach.sets.frame import Frame


def cloud(dim, noise, rng):
    return rng.uniform(-1, 1, (500, 1)) + noise * rng.uniform(-1, 1, (500, dim))


@pytest.mark.parametrize(("dim", "noise"), [(2, 9), (2, 0.1), (2, 0), (3, 0.1), (6, 0)])
def test_the_set_holds_every_corner_that_the_bounds_allow(dim, noise):
    rng, units = np.random.default_rng(dim), np.logspace(-6, 6, dim) * (-1) ** np.arange(dim)
    points = cloud(dim, noise, rng) * units
    frame = Frame.fit(points)
    reach = np.abs(points @ frame.normals.T).max(axis=0) + 1e-4 * np.abs(
        frame.normals @ np.diag(units)
    ).sum(1)
    for _ in range(10):  # off centre, and with bounds that others make redundant
        radius = reach * rng.uniform(1, 3, len(reach))
        middle = reach * rng.uniform(-0.9, 0.9, len(reach))
        sets, rows = frame.enclose(middle, radius), frame.normals * units / radius[:, None]
        sides = np.concatenate([1 + middle / radius, 1 - middle / radius])
        for cost in rng.normal(size=(4, len(rows))) @ rows:
            corner = linprog(cost, np.vstack([rows, -rows]), sides, bounds=(None, None)).x
            assert sets.gauge(corner * units) <= 1 + 1e-6


def test_a_polygon_reaches_no_further_than_its_bounds():
    frame = Frame.fit(cloud(2, 0.1, np.random.default_rng(0)))
    radius = np.array([1, 1, 50, 0.2, 9, 0.3])
    sets = frame.enclose(np.zeros(6), radius)
    assert (sets.support(frame.normals) <= radius * (1 + 1e-9)).all()


def test_points_that_fill_their_box_get_no_frame():
    rng = np.random.default_rng(0)
    assert Frame.fit(rng.uniform(-1, 1, (500, 4))) is None
    assert Frame.fit(rng.uniform(-1, 1, (500, 1))) is None

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from zonoreach.sets import Zonotope, volume


@pytest.mark.parametrize(("dim", "count"), [(2, 2), (2, 9), (3, 3), (3, 7), (4, 6)])
def test_the_volume_is_that_of_the_corners_hull_in_any_units(dim, count):
    generators = np.random.default_rng(count).normal(size=(3, dim, count))
    generators[0, 1:, 0] = -0.0  # along an axis, where angles wrap
    signs = 2.0 * (np.arange(2**count)[:, None] >> np.arange(count) & 1) - 1
    hulls = np.array([ConvexHull(signs @ own.T).volume for own in generators])
    units = np.logspace(-9, 7, dim)
    found = Zonotope(np.zeros(dim), units[:, None] * generators).volume()
    assert found / units.prod() == pytest.approx(hulls)


def test_boxes_flat_sets_and_unbounded_ones():
    boxes = Zonotope.box(np.zeros(3), [[1, 2, 3], [1, 0, 3], [0, np.inf, 1]])
    assert boxes.volume().tolist() == [48, 0, np.inf]
    assert Zonotope([0.0], [[1, -2]]).volume() == 6
    assert Zonotope.point([1, 2]).volume() == 0
    assert Zonotope(np.zeros(3), np.ones((3, 2))).volume() == 0
    assert Zonotope(np.zeros(2), [[1, 1], [1, -1]]).scaled(np.inf).volume() == np.inf


def test_the_estimate_for_many_generators_is_near_the_sum(monkeypatch):
    rng = np.random.default_rng(0)
    sets = Zonotope(np.zeros(5), rng.normal(size=(4, 5, 15)) * rng.lognormal(size=15))
    exact = sets.volume()
    monkeypatch.setattr(volume, "_MOST_CHOICES", 0)
    assert sets.volume() == pytest.approx(exact, rel=0.04)

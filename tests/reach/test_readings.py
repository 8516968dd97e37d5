import numpy as np
import pytest

from zonoreach import Guarantee, Limits, Tube, Zonotope
from zonoreach.reach.readings import Readings


def heading(path, wraps=-180.0):
    """A tube of ±1° along `path`, which goes on from its first value."""
    ends = np.array([[-np.inf], [np.inf]])
    readings = Readings(
        ("heading",), np.array(path[:1]), ends, np.array([360.0]), np.array([wraps])
    )
    sets = Zonotope.box(np.array(path, dtype=float)[:, None], 1.0)
    return Tube(sets, Guarantee.DETERMINISTIC, "").read_as(readings)


@pytest.mark.parametrize(
    ("path", "wraps", "low", "high", "margin"),
    [
        ([-175, -185], -180, None, 170, -6),  # it will read 175
        ([-175, -170], -180, None, 170, 4),
        ([175, 185], -180, -170, None, -6),
        ([5, -5], 0, None, 170, -6),  # it will read 355
        ([-178, -185], -180, 170, 190, 4),  # the same arc, written past the wrap
        ([355, 365], 0, -10, 10, 4),
        ([178, 185], -180, None, 190, 4),
        ([0, 500], -180, -720, 720, 219),  # two turns either way
        ([90, 100], -180, -10, 10, -91),
    ],
)
def test_limits_on_an_angle_are_read_modulo_a_turn(path, wraps, low, high, margin):
    verdict = heading(path, wraps).check(Limits.box([low], [high]))
    assert verdict.margin == pytest.approx(margin) and verdict.inside == (margin > 0)


def test_limits_go_by_the_outputs_names():
    assert heading([20, 30]).check(Limits.box({"heading": 0}, {"heading": 40})).margin == 9

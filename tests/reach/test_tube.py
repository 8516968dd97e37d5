import numpy as np
import pytest

from zonoreach.errors import InputError
from zonoreach.reach import Guarantee, Limits, Tube
from zonoreach.sets import Zonotope


def rising(radius=1.0):
    return Tube(Zonotope.box([[0, 0], [1, 0], [2, 0]], radius), Guarantee.CONFORMAL, "")


@pytest.mark.parametrize(
    ("upper", "first", "margin"), [(3.5, None, 0.5), (3, None, 0), (1.5, 1, -1.5)]
)
def test_a_verdict_gives_the_first_step_and_the_margin(upper, first, margin):
    verdict = rising().check(Limits.box([-5, -np.inf], [upper, np.inf]))
    assert (verdict.first_step, verdict.margin) == (first, margin)
    assert bool(verdict) == (first is None)
    assert str(verdict) == ("inside" if first is None else "not shown inside")


def test_a_half_space_meets_the_set_and_not_its_hull():
    tube = Tube(Zonotope([[0, 0]], [[[1], [1]]]), Guarantee.PAC, "")
    assert tube.check(Limits([[3, -3]], [3])).margin == pytest.approx(0.5**0.5)


def test_without_a_guarantee_nothing_is_shown_inside():
    verdict = rising().unearned("raw").check(Limits.box([-9, -9], [9, 9]))
    assert verdict.first_step is None
    assert not verdict


@pytest.mark.parametrize("radius", [np.inf, np.nan])
def test_an_unknown_side_is_never_inside_a_limit_on_it(radius):
    assert not rising([1, radius]).check(Limits.box([-9, -9], [9, 9]))


def test_an_unbounded_output_without_limits_does_no_harm():
    assert rising([1, np.inf]).check(Limits.box([-9, -np.inf], [9, np.inf]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Limits.box([1], [0]),
        lambda: Limits.box([np.nan], [0]),
        lambda: Limits.box([np.inf], [np.inf]),
        lambda: Limits([[0, 0]], [1]),
        lambda: Limits([[1, 0]], [1, 2]),
        lambda: rising().check(Limits.box([0], [1])),
        lambda: Tube(rising().sets[None], Guarantee.NONE, "").check(Limits.box([0, 0], [1, 1])),
    ],
)
def test_limits_that_make_no_sense_are_refused(make):
    with pytest.raises(InputError):
        make()

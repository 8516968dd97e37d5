import numpy as np
import pandas as pd
import pytest

from zonoreach import InputError, Limits
from zonoreach.sets import Zonotope

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ("T1", "T2")
SET = Zonotope.interval([45.0, 30.0], [46.0, 31.0])


@pytest.mark.parametrize("scale", [1e-310, 1e-170, 1, 1e160, 1e306])
def test_the_margin_does_not_depend_on_the_scale(scale):
    assert Limits([[scale, 0]], [44 * scale]).margins(SET) == pytest.approx([-2])
    assert Limits([[scale, -scale]], [17 * scale]).margins(SET) == pytest.approx([0.5**0.5])


@pytest.mark.parametrize(
    ("lower", "upper", "margins"),
    [
        (None, {"T2": 60, "T1": 44}, [-2, 29]),
        (None, pd.Series({"T2": 60, "t1": 44}), [-2, 29]),
        ({"T2": 20}, {"T1": 44}, [-2, 10]),
        ({"T2": 20}, {}, [10]),
        ([40, 0], pd.Series({"T2": 60, "T1": 44}), [-2, 29, 5, 30]),
        ([None, 20], None, [10]),
        (None, pd.Series([44, 60]), [-2, 29]),
    ],
)
def test_ends_go_to_their_outputs(lower, upper, margins):
    assert Limits.box(lower, upper).for_outputs(NAMES).margins(SET).tolist() == margins


def test_names_are_never_dropped_in_silence():
    with pytest.raises(InputError, match='"T3" in the limits must be one of'):
        Limits.box({"T1": 0}, {"T3": 44}).for_outputs(NAMES)
    with pytest.warns(UserWarning, match="by position"):
        bound = Limits.box(None, {"a": 44, "b": 60}).for_outputs(NAMES)
    assert bound.margins(SET).tolist() == [-2, 29] and bound.for_outputs(NAMES) is bound
    with pytest.raises(InputError, match="for_outputs"):
        Limits.box(None, {"T2": 60, "T1": 44}).margins(SET)
    with pytest.warns(UserWarning, match="for_outputs"):
        Limits.box(None, pd.Series({"T2": 60, "T1": 44})).margins(SET)


@pytest.mark.parametrize(
    "call",
    [
        lambda: Limits.box("low", "high"),
        lambda: Limits.box([[0], [0, 1]], [1, 1]),
        lambda: Limits.box(None, None),
        lambda: Limits.box(None, {"T1": (0, 44)}),
        lambda: Limits.box(None, {"T1": np.nan}),
        lambda: Limits.box({"T1": 50}, {"T1": 44}),
        lambda: Limits.box(None, np.array([1j])),
        lambda: Limits.box(0, 10**400),
        lambda: Limits([[10**400]], [1]),
        lambda: Limits({"T1": 1}, [1]),
        lambda: Limits.box(0, 1).margins(np.zeros(1)),
    ],
)
def test_wrong_arguments_are_named(call):
    with pytest.raises(InputError):
        call()


def test_limits_that_move_are_read_step_by_step():
    sets = Zonotope.box(np.zeros((3, 2)), [[1, 1], [1, np.inf], [1, 1]])
    upper = np.array([[5, 9], [4, np.inf], [3, 9], [0, 0]])
    expected = [[4, 8, 1], [3, np.inf, 1], [2, 8, 1]]
    assert Limits.box([-2, None], upper).margins(sets).tolist() == expected
    named = Limits.box({"a": -2}, {"b": upper[:, 1], "a": upper[:, 0]})
    assert named.for_outputs(["a", "b"]).margins(sets).tolist() == expected
    with pytest.raises(InputError, match="2 rows, and the tube has 3"):
        Limits.box(None, upper[:2]).margins(sets)
    with pytest.raises(InputError, match="in row 3"):
        Limits.box([1, 1], upper)

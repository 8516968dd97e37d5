"""Limits in a plan that hold for only some of its steps."""

from dataclasses import replace

import numpy as np
import pytest

from zonoreach import InputError
from zonoreach.data.logs import Layout
from zonoreach.data.logs.plans import read_ahead, read_forecast

RIG = Layout(("u",), ("y",))
INF = np.inf


def limits(ahead):
    return {name: np.array(ends).tolist() for name, ends in ahead.limits.items()}


@pytest.mark.parametrize(("low", "high"), [("", ""), ("-inf", "inf"), ("-∞", "+Infinity")])
def test_an_empty_or_infinite_limit_is_none(write, low, high):
    path = write(f"u,y_min,y_max\n1,{low},{high}\n2,3,{high}\n3,{low},7\n4,{low},{high}\n")
    ahead = read_ahead(path, RIG)
    assert ahead.lower.ravel().tolist() == [1, 2, 3, 4]
    assert limits(ahead) == {"y": [[-INF, 3, -INF, -INF], [INF, INF, 7, INF]]}
    assert read_ahead(write(f"u,y_max\n1,{high}\n2,{high}\n"), RIG).limits == {}


def test_an_empty_limit_is_held_only_where_values_are(write):
    path = write("t,u,y_max\n0,1,\n1,1,5\n2,1,\n3,1,inf\n4,1,\n")
    timed = replace(RIG, time="t", period=1.0)
    assert limits(read_ahead(path, replace(timed, fill="hold")))["y"][1] == [INF, 5, 5, INF, INF]
    assert limits(read_ahead(path, replace(timed, resampled=True)))["y"][1] == [INF, 5, *[INF] * 3]


def test_limits_alone_may_be_infinite(write):
    assert limits(read_forecast(write("y_max\ninf\ninf\n5\n"), RIG))["y"][1] == [INF, INF, 5]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("u,y_min\n1,2\n1,inf\n", "line 3: no value"),
        ("u,y_max\n1,2\ninf,3\n", "not a finite number"),
        ("y_max\n5\n\n\n6\n", "blank row"),
        ("y_min,y_max\n1,5\n,\n1,6\n", "blank row"),
        ("y_min,y_max\n,\n1,5\n1,6\n", "blank row"),
    ],
)
def test_what_could_shift_or_hide_a_limit_is_refused(write, text, said):
    with pytest.raises(InputError, match=said):
        read_forecast(write(text), RIG)

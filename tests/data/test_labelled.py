import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from zonoreach.data.labelled import by_name, history, plan
from zonoreach.data.logs import Layout
from zonoreach.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ("Q1 (%)", "Q2")
RIG = Layout(("Q1", "Q2"), ("T",), time="time", period=10.0, scatter=0.0, time_unit=1.0)
UNTIMED = Layout(("Q1", "Q2"), ("T",))
INDEXES = {
    "dates": lambda t: pd.to_datetime(t, unit="s"),
    "arrow": lambda t: pd.to_datetime(t, unit="s").astype("timestamp[s][pyarrow]"),
    "periods": lambda t: pd.to_datetime(t, unit="s").to_period("s"),
    "durations": lambda t: pd.to_timedelta(t, unit="s"),
    "integers": pd.Index,
    "milliseconds": lambda t: pd.Index(1000.0 * t, name="t_ms"),
}


def rig(index):
    rows = np.arange(len(index), dtype=float)
    return pd.DataFrame({"Q2": -rows, "T": 20 + rows, "Q1": rows}, index=index)


def asked(frame, layout=RIG):
    return history(frame, frame, layout, 4)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (pd.DataFrame({"Q2": [2, 4], "note": ["a", "b"], "q1": [1, 3]}), [[1, 2], [3, 4]]),
        (pa.table({"Q2": [2, 4], "Q1": [1, 3]}), [[1, 2], [3, 4]]),
        ({"Q2": 2, "Q1": [1, 3]}, [[1, 2], [3, 2]]),
        ({"Q2": 2, "Q1": 1}, [1, 2]),
        (pd.Series({"Q2": 2, "note": "a", "Q1": 1}), [1, 2]),
        ([{"Q2": 2, "Q1": 1}, {"Q1": 3, "Q2": 4}], [[1, 2], [3, 4]]),
        (pd.DataFrame([[1, 2]]), [[1, 2]]),
        (pd.Series([1, 2]), [1, 2]),
    ],
)
def test_order_comes_from_the_names(value, expected):
    assert np.asarray(by_name(value, NAMES, "the plan")).tolist() == expected


def test_a_series_may_be_a_column_and_the_rest_is_untouched():
    assert by_name(pd.Series([1, 2], name="T"), ["T"], "the outputs").tolist() == [[1], [2]]
    for value in (None, np.ones(2), [[1, 2]]):
        assert by_name(value, NAMES, "the plan") is value


@pytest.mark.parametrize("value", [{"b": 1, "a": 2}, pd.Series({"b": 1, "a": 2})])
def test_other_names_go_by_position_with_a_warning(value):
    with pytest.warns(UserWarning, match="by position") as caught:
        assert by_name(value, NAMES, "the plan").tolist() == [1, 2]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (pd.DataFrame({"Q2": [1], "Q3": [1]}), 'no "Q1'),
        (pd.Series([1, 2], name="Q2"), 'no "Q1'),
        (pd.DataFrame([[1, 2, 3]], columns=["Q1", "Q2", "Q2"]), "told apart"),
        ({"Q1": [1, 2], "Q2": [1]}, "shapes"),
        ({"Q1": "high", "Q2": 1}, "must be a number"),
    ],
)
def test_refusals(value, words):
    with pytest.raises(InputError, match=words):
        by_name(value, NAMES, "the plan")


@pytest.mark.parametrize("kind", INDEXES)
def test_the_last_rows_must_keep_the_clock(kind):
    times = 10 * np.arange(30)
    outputs, inputs = asked(rig(INDEXES[kind](np.delete(times, 25))))
    assert (outputs.shape, inputs[-1].tolist()) == ((29, 1), [28, -28])
    plan(rig(INDEXES[kind](times[:5])), RIG)
    wrong = {"jumps by": np.delete(times, 27), "backwards": times[::-1], "period": times * 12 // 10}
    for words, bad in wrong.items():
        with pytest.raises(InputError, match=words):
            asked(rig(INDEXES[kind](bad)))
        with pytest.raises(InputError, match=words):
            plan(rig(INDEXES[kind](bad)), RIG)
    frame = rig(INDEXES[kind](times))
    with pytest.raises(InputError, match="before that of the outputs"):
        history(frame["T"], frame[:-1], RIG, 4)
    history(frame["T"], frame[5:], RIG, 4)


def test_a_column_of_times_counts_and_minutes_are_not_seconds():
    with pytest.raises(InputError, match="every 12 on average"):
        asked(rig(range(9)).assign(time=12 * np.arange(9)))
    with pytest.raises(InputError, match="jumps by 600"):
        asked(rig(pd.date_range("2024", periods=9, freq="10min")))


@pytest.mark.parametrize("layout", [RIG, UNTIMED])
def test_row_numbers(layout):
    frame = rig(range(20))
    asked(frame, layout)
    for bad in (frame.drop(18), frame[::-1]):
        with pytest.raises(InputError, match="reset_index"):
            asked(bad, layout)
    with pytest.raises(InputError, match="ends 1 before"):
        history(frame, frame[:-1], layout, 4)
    with pytest.warns(UserWarning, match="starts again"):
        asked(pd.concat([frame, frame[:2]]), layout)


def test_what_cannot_be_checked_is_said():
    with pytest.warns(UserWarning, match="9 rows of outputs and 8 of inputs"):
        history(np.ones(9), np.ones((8, 2)), RIG, 4)
    with pytest.warns(UserWarning, match="moves by 2"):
        asked(rig(range(20))[::2], UNTIMED)
    assert history(np.ones((9, 1)), None, Layout((), ("T",)), 4)[1] is None


def test_pandas_is_not_loaded():
    code = (
        "import sys; from zonoreach.data import labelled, logs;"
        "labelled.history({'y': [1]}, [[1]], logs.Layout(('u',), ('y',)), 1);"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

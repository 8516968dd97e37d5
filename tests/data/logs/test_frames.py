"""Arrays and frames become a log, with whatever clock their index holds."""

import numpy as np
import pandas as pd
import pytest

from zonoreach.data.logs import read_log
from zonoreach.data.logs.frames import log_of
from zonoreach.errors import InputError

DATES = pd.date_range("2024-03-31", periods=300, freq="min")
CLOCKS = {
    "dates": (DATES, 60),
    "over a change to summer time": (DATES.tz_localize("UTC").tz_convert("Europe/Berlin"), 60),
    "periods": (DATES.to_period(), 60),
    "arrow": (DATES.astype("timestamp[ms][pyarrow]"), 60),
    "arrow durations": ((DATES - DATES[0]).astype("duration[s][pyarrow]"), 60),
    "text": (DATES.astype(str), 60),
    "integers": (pd.Index(10 * np.arange(300)), 10),
    "nullable": (pd.Index(10 * np.arange(300), dtype="Int64"), 10),
    "seconds": (pd.RangeIndex(300, name="t"), 1),
    "floats": (pd.Index(np.arange(300) / 2), 0.5),
    "levels": (pd.MultiIndex.from_product([["rig"], DATES]), 60),
}


@pytest.fixture
def frame(base):
    return pd.DataFrame(base, columns=["u", "y"])


def logged(frame, **treatment):
    return log_of(frame["y"], frame[["u"]], **treatment)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("kind", CLOCKS)
def test_gaps_split_and_newest_first_is_turned(frame, base, tables, kind, step):
    index, period = CLOCKS[kind]
    log = logged(frame.set_axis(index).iloc[np.r_[:100, 110:300][::step]])
    assert tables(log) == [base[:100].tolist(), base[110:].tolist()]
    assert log.layout.period == period


def test_row_numbers_show_gaps_and_joins_but_no_period(frame, base, tables):
    whole = logged(frame)
    assert (tables(whole), whole.warnings, whole.layout.time) == ([base.tolist()], (), None)
    dropped = logged(frame.drop(100))
    assert tables(dropped) == [base[:100].tolist(), base[101:].tolist()]
    assert dropped.layout.period is None and "1 jump in the index" in dropped.warnings[0]
    joined = pd.concat([frame[:100], frame[100:].reset_index(drop=True)])
    assert tables(logged(joined)) == [base[:100].tolist(), base[100:].tolist()]
    assert not logged(joined).by_run
    assert tables(logged(joined, time="none")) == [base.tolist()]
    assert tables(logged(frame.set_axis([0] * 300))) == [base.tolist()]


def test_falling_or_shuffled_row_numbers_could_mean_two_things(frame):
    for rows in (frame[::-1], frame.sample(frac=1, random_state=0)):
        with pytest.raises(InputError, match="reset_index"):
            logged(rows)


def test_it_is_the_log_of_the_same_file(frame, csv, tables):
    frame.loc[50, "y"], frame.loc[90, "y"] = np.nan, -9999
    path = csv("time,u,y", 2.0 * frame.index, frame["u"], frame["y"])
    for treatment in ({}, {"missing": [-9999]}, {"fill": "hold"}, {"period": 4}):
        expected = read_log(path, ["u"], ["y"], **treatment)
        assert tables(logged(frame.set_axis(2.0 * frame.index), **treatment)) == tables(expected)


def test_arrays_and_runs(base, tables):
    log = log_of(base[:, 1], np.arange(300.0))  # a ramp is no clock
    assert (log.layout.inputs, log.layout.outputs, log.layout.time) == (("u1",), ("y1",), None)
    runs = log_of(base.reshape(3, 100, 2))
    assert runs.by_run and tables(runs) == base.reshape(3, 100, 2).tolist()
    with pytest.raises(InputError, match="row 2"):
        log_of([1, np.inf, 2])

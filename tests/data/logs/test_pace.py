"""Rows at another sampling period are refused by every reader, and honest clocks are not."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from zonoreach.data.logs import (
    ReadOptions,
    follow_rows,
    read_history,
    read_later_log,
    read_log,
    read_plan,
)
from zonoreach.errors import InputError

CLOCKS = {
    "time": lambda t: t,
    "Zeit": lambda t: t,
    "millis": lambda t: 1000 * t,
    "elapsed": lambda t: t / 60,
    "stamp": lambda t: pd.Timestamp("2024-03-01") + pd.to_timedelta(t, "s").round("us"),
}
READERS = {
    "history": lambda path, layout: read_history(path, layout, 5),
    "plan": read_plan,
    "later": lambda path, layout: read_later_log(path, layout, {}, ReadOptions()),
    "monitor": lambda path, layout: list(follow_rows(path, layout)),
}


@pytest.fixture
def rig(csv):
    def rig(times, clock="time"):
        rows = np.arange(len(times))
        times = CLOCKS.get(clock, np.asarray)(np.asarray(times, dtype=float))
        return csv(f"{clock},u,y", times, rows // 7, np.sin(rows / 9))

    return rig


@pytest.fixture
def layout(rig):
    return read_log(rig(10 * np.arange(300)), ["u"], ["y"]).layout


def fresh(path, layout):
    return np.array([row.fresh for row in follow_rows(io.BytesIO(path.read_bytes()), layout)])


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("clock", CLOCKS)
def test_only_the_trained_period_passes(rig, layout, reader, clock):
    for period in (9.8, 10, 10.2):
        READERS[reader](rig(period * np.arange(60), clock), layout)
    for period in (7, 9, 11, 12, 14):
        with pytest.raises(InputError, match="sampling period is 10 "):
            READERS[reader](rig(period * np.arange(60), clock), layout)


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_stream_at_another_period_never_makes_a_history(rig, layout, clock):
    assert fresh(rig(12 * np.arange(60), clock), layout)[1:].all()
    assert not fresh(rig(10 * np.arange(60), clock), layout).any()
    gap = fresh(rig(10 * np.delete(np.arange(60), 30), clock), layout)
    assert np.flatnonzero(gap).tolist() == [30]


def test_a_change_of_period_is_found_where_it_is(rig, layout):
    times = np.cumsum([10] * 200 + [12] * 100 + [10] * 200)
    found = fresh(rig(times), layout)
    assert found[215:300].all() and not found[:200].any() and not found[350:].any()
    later = READERS["later"](rig(times), layout)
    assert 350 < sum(len(s.outputs) for s in later.segments if len(s.outputs) > 1) < 430
    with pytest.raises(InputError, match="every 12 on average"):
        read_history(rig(times[:205]), layout, 5)
    read_history(rig(times[:305]), layout, 5)
    assert "come every 1" in " ".join(read_log(rig(times), ["u"], ["y"]).warnings)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t, rng: t + rng.uniform(0, 4, len(t)),
        lambda t, rng: t + rng.normal(0, 0.7, len(t)),
        lambda t, rng: t + rng.normal(0, 0.3, len(t)).cumsum(),
        lambda t, rng: (t + rng.uniform(0, 60)) // 60 * 60,
        lambda t, rng: (t + rng.uniform(0, 3)) // 3 * 3,
    ],
    ids=["late", "scattered", "wandering", "minutes", "rounded"],
)
def test_honest_clocks_pass_and_do_not_hide_a_wrong_period(rig, stamp):
    rng = np.random.default_rng(0)
    layout = read_log(rig(stamp(10.0 * np.arange(1000), rng)), ["u"], ["y"]).layout
    for rows in [2, 3, 5, 20, 100] * 6:
        read_history(rig(stamp(10.0 * np.arange(rows), rng)), layout, min(rows, 5))
    path = rig(stamp(10.0 * np.arange(500), rng))
    assert len(READERS["later"](path, layout).segments) == 1 and not fresh(path, layout).any()
    with pytest.raises(InputError, match="sampling period"):
        read_history(rig(stamp(12.5 * np.arange(500), rng)), layout, 5)


def test_stated_units_leave_no_other_reading(rig):
    layout = read_log(rig(10 * np.arange(300), "stamp"), ["u"], ["y"]).layout
    with pytest.raises(InputError, match="sampling period"):
        read_history(rig(10 * np.arange(9), "stamp (min)"), layout, 5)
    read_history(rig(10_000 * np.arange(9), "t (ms)"), layout, 5)
    with pytest.raises(InputError, match="sampling period"):
        read_history(rig(10 * np.arange(9), "t (min)"), layout, 5)


def test_a_counter_in_training_says_nothing_of_the_period(rig):
    layout = read_log(rig(np.arange(300), "sample"), ["u"], ["y"]).layout
    outputs, _ = read_history(rig(10 * np.arange(9)), layout, 5)
    assert outputs[:, 0] == pytest.approx(np.sin(np.arange(4, 9) / 9), abs=1e-5)


def test_a_predictor_that_does_not_know_its_jitter(rig, layout):
    stored = replace(layout, scatter=None)
    read_history(rig([0, 13]), stored, 2)
    with pytest.raises(InputError, match="sampling period"):
        read_history(rig(12 * np.arange(5)), stored, 5)

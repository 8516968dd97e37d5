"""Finding the clock, turning logs round, and telling machines and recordings apart."""

import io

import numpy as np
import pandas as pd
import pytest

from zonoreach.data.logs import (
    Layout,
    ReadOptions,
    follow_rows,
    read_history,
    read_later_log,
    read_log,
)
from zonoreach.errors import InputError

STEPS = np.arange(300)
DATES = pd.date_range("2024-10-30", periods=300, freq="15min")


@pytest.mark.parametrize("name", ["t", "ds", "Zeit [s]", "X_Value", "TimeUS", "time_ms", "t (s)"])
def test_clocks_are_known_by_name(csv, base, tables, name):
    log = read_log(csv(f"u,y,{name}", *base[::-1].T, 5 * STEPS[::-1]), "u", "y")
    assert (tables(log), log.layout.time, log.layout.period) == ([base.tolist()], name, 5)
    assert "turned round" in log.warnings[0]


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M", "%d.%m.%y %H:%M", "%m/%d/%Y %I:%M %p", "%H:%M:%S", "%Y-%m-%d,%H:%M"]
)
def test_dates_are_known_under_any_name_and_split_at_gaps(csv, base, tables, form):
    kept, names = np.delete(STEPS, [150, 151])[::-1], "Tag,wann" if "," in form else "wann"
    log = read_log(csv(f"{names},u,y", DATES[kept].strftime(form), *base[kept].T), "u", "y")
    assert tables(log) == [base[:150].tolist(), base[152:].tolist()]


@pytest.mark.parametrize("form", ["%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_dates_written_as_numbers(csv, base, form):
    log = read_log(csv("date,u,y", DATES.strftime(form), *base.T), "u", "y")
    assert (len(log.segments), log.layout.period) == (1, 900)


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        ("minutes,seconds", (STEPS // 60, STEPS % 60)),
        ("remaining_time", (300 - STEPS,)),
        ("Date", (np.where(STEPS % 96, "", DATES.astype(str)),)),
        ("grid", (STEPS % 2,)),
    ],
)
def test_columns_that_only_look_like_clocks_or_labels(csv, base, tables, names, columns):
    assert tables(read_log(csv(f"u,y,{names}", *base.T, *columns), "u", "y")) == [base.tolist()]


def test_an_even_first_column_is_a_clock_but_a_countdown_needs_a_word(csv, base, tables):
    assert len(read_log(csv("k,u,y", STEPS + (STEPS > 99), *base.T), "u", "y").segments) == 2
    path = csv("k,u,y", -STEPS, *base.T)
    with pytest.raises(InputError, match=r"data\.time=k; otherwise set data\.time=none"):
        read_log(path, "u", "y")
    assert tables(read_log(path, "u", "y", time="k")) == [base[::-1].tolist()]


@pytest.mark.parametrize("name", ["T", "t (°C)", "T (K)", "lifetime"])
def test_other_signals_are_no_clocks(csv, base, name):
    other = base[:, 1] if name == "lifetime" else np.exp(-STEPS / 50)
    assert read_log(csv(f"u,y,{name}", *base.T, other), "u", "y").layout.time is None


def test_a_duration_that_adds_up_unevenly_is_no_clock(csv, base):
    noise = np.random.default_rng(0).uniform(0.9, 1.1, 300)
    busy = np.cumsum(noise * np.linspace(0.03, 0.15, 300))
    assert read_log(csv("u,y,busytime", *base.T, busy), "u", "y").layout.time is None
    for times in (np.cumsum(noise), np.cumsum(np.where(STEPS < 250, 1, 30))):
        assert read_log(csv("u,y,run_time", *base.T, times), "u", "y").layout.time == "run_time"


def test_times_that_fall_as_often_as_they_rise_are_refused(csv, base, tables):
    path = csv("time,u,y", np.random.default_rng(0).uniform(9, 11, 300), *base.T)
    with pytest.raises(InputError, match=r'"time" falls about as often.*data\.time'):
        read_log(path, "u", "y")
    assert tables(read_log(path, "u", "y", time="none")) == [base.tolist()]


@pytest.mark.parametrize("trained", [None, "Date", "time"])
def test_later_files_are_turned_round_whatever_training_had(csv, base, trained):
    layout = Layout(("u",), ("y",), time=trained, period=trained and 900.0, timeless=False)
    path = csv("Date,u,y", DATES[::-1], *base[::-1].T)
    assert read_history(path, layout, 3)[0][:, 0].tolist() == base[-3:, 1].tolist()
    assert [row.outputs[0] for row in follow_rows(path, layout)] == base[:, 1].tolist()
    with pytest.raises(InputError, match="runs backwards"):
        list(follow_rows(io.BytesIO(path.read_bytes()), layout))
    with pytest.raises(InputError, match="time jumps"):
        read_history(csv("Date,u,y", DATES.delete(298), *base[1:].T), layout, 3)


def test_times_that_training_ignored_are_ignored_later(csv, base):
    path = csv("time,u,y", STEPS**3 % 11 + 20 * STEPS, *base.T)
    for layout in (read_log(path, "u", "y", time="none").layout, Layout(("u",), ("y",))):
        uneven = csv("time,u,y", [0, 1, 2, 9, 10], *base[:5].T)
        assert read_history(uneven, layout, 5)[0][:, 0].tolist() == base[:5, 1].tolist()


@pytest.mark.parametrize("labels", [("A", "B"), (7, 9)])
@pytest.mark.parametrize("clock", [np.repeat(STEPS, 2), np.arange(600), None])
def test_interleaved_machines_are_never_one_series(csv, base, tables, labels, clock):
    rows = np.stack([base, base[::-1] + 3], axis=1).reshape(-1, 2)
    names, timed = ("line,u,y", []) if clock is None else ("time,line,u,y", [clock])
    path = csv(names, *timed, labels * 300, *rows.T)
    with pytest.raises(InputError, match=r"data\.run=line"):
        read_log(path, "u", "y")
    assert tables(read_log(path, "u", "y", run="line"))[0] == base.tolist()
    with pytest.raises(InputError, match="several machines"):
        read_history(path, Layout(("u",), ("y",)), 3)
    read_history(path, read_log(path, "u", "y", run="none").layout, 3)


def test_machines_without_a_label_are_told_from_a_coarse_clock(csv, base):
    rows = np.stack([base, base[::-1] + 3], axis=1).reshape(-1, 2)
    with pytest.raises(InputError, match="2 rows for each time"):
        read_log(csv("time,u,y", np.repeat(STEPS, 2), *rows.T), "u", "y")
    assert "two machines" in read_log(csv("u,y", *rows.T), "u", "y").warnings[0]
    coarse = csv("time,part,u,y", STEPS // 2, STEPS % 2, *base.T)
    assert len(read_log(coarse, "u", "y").segments) == 1


def test_files_that_continue_in_time_are_joined_in_that_order(csv, base, tables, tmp_path):
    for name, rows in zip("cab", np.split(STEPS, 3), strict=True):
        csv("time,u,y", rows, *base[rows].T, name=f"{name}.csv")
    log = read_log(tmp_path, "u", "y")
    assert (tables(log), log.by_run) == ([base.tolist()], False)
    untimed = Layout(("u",), ("y",))
    assert not read_later_log(tmp_path, untimed, {}, ReadOptions()).by_run


@pytest.mark.parametrize(
    "clock",
    [lambda k, rows: rows - rows[0], lambda k, rows: rows + 1000 * k, lambda k, rows: rows + 2 * k],
    ids=["restarting", "long pauses", "lost rows"],
)
def test_pieces_are_one_run_but_are_not_bridged(csv, base, tmp_path, clock):
    for k, rows in enumerate(np.split(STEPS, 20)):
        csv("time,u,y", clock(k, rows), *base[rows].T, name=f"{k}.csv")
    log = read_log(tmp_path, "u", "y")
    assert [segment.run for segment in log.segments] == [0] * 20


@pytest.mark.parametrize("start", [0, 1], ids=["from rest", "from anywhere"])
def test_independent_runs_stay_apart(csv, tmp_path, start):
    rng = np.random.default_rng(0)
    for k in range(40):
        y = np.cumsum(rng.normal(size=20) * (np.arange(20) > 0)) + start * rng.normal()
        csv("time,y", np.arange(20), y, name=f"{k}.csv")
    log = read_log(tmp_path, [], "y")
    assert (len({s.run for s in log.segments}), log.by_run, log.warnings) == (40, True, ())


def test_labelled_pieces_of_one_recording_are_pointed_out(csv, base):
    log = read_log(csv("u,y,day", *base.T, STEPS // 10), "u", "y", run="day")
    assert "pieces of one recording" in log.warnings[0]

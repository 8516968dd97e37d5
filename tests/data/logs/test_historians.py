"""Resampling, holding, failed readings, long format and signals in separate files."""

import io
import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from zonoreach.data.logs import Layout, ReadOptions, follow_rows, read_history, read_log, read_plan
from zonoreach.errors import InputError

STEPS = np.arange(300)


def on_change(values):
    return np.where(np.diff(values, prepend=np.nan) == 0, np.nan, values)


def streamed(path, layout):
    """The segments that the monitor sees in a pipe."""
    segments = []
    for row in follow_rows(io.BytesIO(path.read_bytes()), layout):
        segments += [[]] if row.fresh or not segments else []
        segments[-1].append([*row.inputs, *row.outputs])
    return segments


def stored(layout):
    return Layout(**json.loads(json.dumps(asdict(layout), allow_nan=False)))


def test_values_written_on_change(csv, base, tables):
    path = csv("time,u,y", STEPS, on_change(base[:, 0]), base[:, 1])
    with pytest.raises(InputError, match=r"data\.fill=hold"):
        read_log(path, "u", "y")
    log = read_log(path, "u", "y", fill="hold")
    layout = stored(log.layout)
    assert tables(log) == streamed(path, layout) == [base.tolist()]
    assert read_history(path, layout, 9)[1][:, 0].tolist() == base[-9:, 0].tolist()
    plan = csv("time,u", range(3), [1, np.nan, 2], name="plan.csv")
    assert read_plan(plan, layout)[0].tolist() == [[1], [1], [2]]


@pytest.mark.parametrize("word", ["Bad", "NaN"])
def test_a_hold_ends_at_a_gap_and_at_a_failed_reading(write, tables, word):
    path = write(f"time,u,y\n0,1,0\n1,,1\n2,{word},2\n3,,3\n4,2,4\n5,,5\n9,,6\n10,3,7\n")
    log = read_log(path, "u", "y", fill="hold", missing=word.lower())
    assert tables(log) == [[[1, 0], [1, 1]], [[2, 4], [2, 5]], [[3, 7]]]


def test_an_output_that_falls_silent_is_not_held_for_ever(csv, base):
    y = np.where((STEPS >= 100) & (STEPS < 200), np.nan, base[:, 1])
    log = read_log(csv("time,u,y", STEPS, base[:, 0], y), "u", "y", fill="hold")
    assert [len(segment.outputs) for segment in log.segments] == [109, 100]


@pytest.mark.parametrize("phase", [0, 1])
def test_two_rates(csv, base, tables, phase):
    y = np.where(phase == STEPS % 2, base[:, 1], np.nan)
    path = csv("time,u,y", 0.1 * STEPS, base[:, 0], y)
    for period in (None, 0.1):
        with pytest.raises(InputError, match=r"data\.period=0\.2"):
            read_log(path, "u", "y", period=period)
    log = read_log(path, "u", "y", period=0.2)
    assert tables(log) == streamed(path, stored(log.layout)) == [base[phase::2].tolist()]
    assert read_history(path, log.layout, 3)[0][:, 0].tolist() == base[phase::2, 1][-3:].tolist()


def test_histories_and_plans_come_at_either_rate(csv, base):
    dates = pd.date_range("2024-01-01", periods=300, freq="1min")
    layout = read_log(csv("Date,u,y", dates, *base.T), "u", "y", period="5min").layout
    for rows in (STEPS[:98], STEPS[2:98:5]):
        history = read_history(csv("Date,u,y", dates[rows], *base[rows].T), layout, 2)
        assert history[0][:, 0].tolist() == base[[92, 97], 1].tolist()
    assert read_plan(csv("Date,u", dates[:10], STEPS[:10]), layout)[0].tolist() == [[0], [5]]
    with pytest.raises(InputError, match='line 2: column "u" is empty'):
        read_plan(csv("Date,u", dates[:10], [np.nan, *STEPS[:9]]), layout)
    with pytest.raises(InputError, match='resamples by "Date"'):
        read_history(csv("time,u,y", STEPS, *base.T), layout, 2)


@pytest.mark.parametrize("fill", [None, "hold"])
@pytest.mark.parametrize("seed", range(4))
def test_resampling_takes_the_latest_sample_and_bridges_no_gap(csv, tables, seed, fill):
    times = np.cumsum(np.random.default_rng(seed).uniform(0.1, 1.9, 300)) + 50 * (STEPS >= 120)
    path = csv("time,y", times, times)
    log = read_log(path, [], "y", period=2, fill=fill)
    assert tables(log) == streamed(path, log.layout)
    for segment, part in zip(log.segments, np.split(times, [120]), strict=True):
        expected = [part[part <= moment].max() for moment in np.arange(part[0], part[-1], 2)]
        assert segment.outputs[:, 0].tolist() == expected


def test_a_long_rest_is_a_gap_unless_it_is_declared_not_to_be(csv):
    path = csv("time,y", STEPS + 30 * (STEPS > 99), STEPS)
    assert len(read_log(path, [], "y", period=1, fill="hold").segments) == 2
    (segment,) = read_log(path, [], "y", period=1, fill="hold", gap=40).segments
    assert segment.outputs[99:131, 0].tolist() == [99] * 31 + [100]


def test_status_words_and_sentinels(write, tables):
    path = write("u,y\n1,1\n1,I/O Timeout\n1,2\n-9999.0,3\n1,4\n")
    with pytest.raises(InputError, match=r'line 3.*data\.missing=\["I/O Timeout"\]'):
        read_log(path, "u", "y")
    log = read_log(path, "u", "y", missing=["i/o timeout", -9999])
    assert tables(log) == streamed(path, stored(log.layout)) == [[[1, 1]], [[1, 2]], [[1, 4]]]
    with pytest.raises(InputError, match='line 5: column "u" is empty'):
        read_history(path, log.layout, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "period cannot be 0"),
        ({"period": "often"}, "period cannot be"),
        ({"period": 1, "time": "none"}, "needs times"),
        ({"period": 1e-9, "fill": "hold"}, "the limit"),
        ({"fill": "linear"}, "Give hold"),
        ({"gap": 3}, "without data.period"),
    ],
)
def test_bad_options(csv, base, options, message):
    with pytest.raises(InputError, match=message):
        read_log(csv("time,u,y", STEPS, *base.T), "u", "y", **options)


def long(base, *, others=0):
    wide = pd.DataFrame({"time": STEPS, "valve": base[:, 0], "level": base[:, 1]})
    states = {f"pump {k}": "Running" for k in range(others)}
    return wide.assign(**states)[["time", *states, "valve", "level"]].melt("time", var_name="tag")


@pytest.mark.parametrize("order", ["tag", "time", "newest", "none"])
def test_long_format_in_any_order(base, tables, tmp_path, order):
    rows, path = long(base, others=4), tmp_path / "long.csv"
    if order != "tag":
        rows = rows.sort_values("time", ascending=order != "newest")
    (rows.sample(frac=1, random_state=0) if order == "none" else rows).to_csv(path, index=False)
    log = read_log(path, "valve", "level")
    assert tables(log) == [base.tolist()]
    assert read_history(path, log.layout, 2)[0][:, 0].tolist() == base[-2:, 1].tolist()
    if order == "time":
        assert streamed(path, log.layout) == [base.tolist()]
    with pytest.raises(InputError, match=r'no column "flow".*"valve"'):
        read_log(path, "flow", "level")


def test_a_tag_is_the_same_however_it_is_spelt(write, tables):
    path = write("time,tag,value\n0,Valve,1\n0,p,2\n0,P,3\n1,valve ,4\n1,p,5\n1,P,6\n")
    assert tables(read_log(path, "valve", ["p", "P"])) == [[[1, 2, 3], [4, 5, 6]]]


def test_long_format_that_could_mean_two_things(base, tables, tmp_path):
    rows, path = long(base).rename(columns={"value": "raw"}), tmp_path / "long.parquet"
    rows.assign(scaled=2 * rows.raw).to_parquet(path)
    with pytest.raises(InputError, match=r'data\.value.*"raw", "scaled"'):
        read_log(path, "valve", "level")
    log = read_log(path, "valve", "level", options=ReadOptions(value="raw"))
    assert tables(log) == [base.tolist()]
    assert read_history(path, stored(log.layout), 1)[0] == base[-1, 1]
    pd.concat([long(base).assign(site="A"), long(base + 1).assign(site="B")]).to_parquet(path)
    with pytest.raises(InputError, match=r"several values.*data\.run"):
        read_log(path, "valve", "level")
    assert tables(read_log(path, "valve", "level", run="site"))[0] == base.tolist()


def test_inputs_and_outputs_in_separate_files(csv, base, tables, tmp_path):
    changes = ~np.isnan(on_change(base[:, 0]))
    csv("t,u", STEPS[changes] - 0.3, base[changes, 0], name="in.csv")
    csv("Zeit,y", STEPS, base[:, 1], name="out.csv")
    with pytest.raises(InputError, match=r"data\.fill=hold"):
        read_log(tmp_path, "u", "y")
    log = read_log(tmp_path, "u", "y", fill="hold", period=1)
    assert (tables(log), log.by_run) == ([base.tolist()], False)
    assert read_history(tmp_path / "*.csv", log.layout, 1)[1] == base[-1, 0]
    csv("t,u", STEPS, base[:, 0], name="in.csv")
    assert tables(read_log(tmp_path, "u", "y")) == [base.tolist()]
    csv("t,u", STEPS + 1e9, base[:, 0], name="in.csv")
    with pytest.raises(InputError, match="do not overlap"):
        read_log(tmp_path, "u", "y")


def test_a_file_that_merely_lacks_a_column_is_refused(csv, base, tmp_path):
    csv("time,u,y", STEPS, *base.T, name="a.csv")
    csv("time,u", STEPS, base[:, 0], name="b.csv")
    with pytest.raises(InputError, match=r'b\.csv has no column "y"'):
        read_log(tmp_path, "u", "y")


@pytest.mark.parametrize(
    "cells",
    [
        ["off", "off", "off", "cool"],
        ["1", "2", "cool", "heat", "cool"],
        ["1", "2", "3", "92.86%"],
        ["1", "2", "3", "12:30:00"],
        ["Mon 3rd", "Tue 4th"],
    ],
)
def test_only_a_word_that_is_rare_among_numbers_is_offered_as_missing(csv, cells):
    with pytest.raises(InputError, match="not a number") as refusal:
        read_log(csv("u,y", range(len(cells)), cells), "u", "y")
    assert "missing" not in str(refusal.value).partition(".csv")[2]

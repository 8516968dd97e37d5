"""Inputs in words, in logs, histories, streams and plans."""

import io

import numpy as np
import pandas as pd
import pytest

from zonoreach.data.logs import follow_rows, read_history, read_later_log, read_log, read_plan
from zonoreach.data.logs.frames import log_of
from zonoreach.data.logs.queries import DETECT
from zonoreach.errors import InputError

# The third word comes only after the rows that a file is judged by.
MODES = np.array(["off"] * 1100 + ["Heat"] * 60 + ["cool"] * 40)
ROWS = np.arange(1200)
INPUTS = np.column_stack([MODES == "cool", MODES == "Heat", ROWS % 7]).tolist()


@pytest.fixture
def path(csv):
    return csv("time,mode,fan,T", ROWS, MODES, ROWS % 7, ROWS / 10)


@pytest.fixture
def layout(path):
    return read_log(path, ["mode", "fan"], "T").layout


def test_each_word_but_the_baseline_is_an_input(path):
    log = read_log(path, [2, "fan"], "T")
    assert log.layout.words == {"mode": ("off", "cool", "Heat")}
    assert log.layout.inputs == ("mode=cool", "mode=Heat", "fan")
    assert log.segments[0].inputs.tolist() == INPUTS and not log.warnings


def test_later_files_give_the_same_inputs(path, layout):
    assert read_history(path, layout, 150)[1].tolist() == INPUTS[-150:]
    later = read_later_log(path, layout, {}, DETECT)
    assert later.segments[0].inputs.tolist() == INPUTS and later.layout == layout
    rows = follow_rows(io.BytesIO(path.read_bytes()), layout)
    assert [row.inputs.tolist() for row in rows] == INPUTS


def test_other_shapes_of_log_give_the_same_inputs(csv, tmp_path):
    frame = pd.DataFrame({"mode": pd.Categorical(MODES), "fan": ROWS % 7, "T": ROWS / 10})
    frame.to_parquet(tmp_path / "a.parquet")
    changes = np.where(np.roll(MODES, 1) != MODES, MODES, "")
    held = csv("time,mode,fan,T", ROWS, changes, ROWS % 7, ROWS / 10, name="held.csv")
    frame.rename_axis("time").reset_index().melt("time").to_csv(tmp_path / "long.csv", index=False)
    apart = [
        csv("time,mode", ROWS, MODES, name="a.csv"),
        csv("time,fan,T", ROWS, ROWS % 7, ROWS / 10, name="b.csv"),
    ]
    logs = [
        read_log(source, ["mode", "fan"], "T", fill="hold")
        for source in (tmp_path / "a.parquet", held, tmp_path / "long.csv", apart)
    ]
    for log in (*logs, log_of(frame["T"], frame[["mode", "fan"]])):
        assert [segment.inputs.tolist() for segment in log.segments] == [INPUTS]


@pytest.mark.parametrize(
    "text",
    [
        "mode,fan\nheat,1\nOFF,2\ncool,3\n",
        'fan;mode\n1,0;"heat"\n2,0; off\n3,0;cool',
        "heat 1\noff 2\ncool 3",
    ],
)
def test_a_plan_in_words(write, layout, text):
    lower, upper = read_plan(write(text, "plan.csv"), layout)
    assert lower.tolist() == upper.tolist() == [[0, 1, 1], [0, 0, 2], [1, 0, 3]]


def test_a_plan_without_any_number(csv, write):
    fans = np.array(["min", "max"])[ROWS // 50 % 2]
    log = read_log(csv("fan,mode,T", fans, MODES, ROWS), ["fan", "mode"], "T")
    assert log.layout.inputs == ("fan", "mode=cool", "mode=Heat") and len(log.segments) == 1
    plan = write("fan,mode\nmax,heat\nmin,heat\nmin,off\nmin,off\nmax,off\n", "plan.csv")
    expected = [[0, 0, 1], [1, 0, 1], [1, 0, 0], [1, 0, 0], [0, 0, 0]]
    assert read_plan(plan, log.layout)[0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mode,fan\noff,1\ndry,1\n", 'line 3.*"dry".*"off", "cool", "Heat"'),
        ("mode,fan\ndry,1\noff,1\n", 'line 2.*"dry"'),
        ("mode,fan\n1,1\n2,1\n", "none of its settings"),
        ("mode_min,mode_max,fan\noff,heat,1\n", "no order"),
    ],
)
def test_a_plan_with_what_is_no_setting_is_refused(write, layout, text, message):
    with pytest.raises(InputError, match=message):
        read_plan(write(text, "plan.csv"), layout)


def test_a_switch_is_0_and_1_however_it_is_written(csv, write):
    log = read_log(csv("pump,y", ["TRUE", "FALSE", "TRUE"], range(3)), "pump", "y")
    assert log.layout.words == {"pump": ("FALSE", "TRUE")}
    assert read_plan(write("pump\non\n0\n1\n"), log.layout)[0][:, 0].tolist() == [1, 0, 1]
    dimmed = read_log(csv("pump,y", ["off"] * 1100 + [35] * 100, ROWS), "pump", "y")
    assert not dimmed.layout.words and dimmed.segments[0].inputs[-1] == 35


def test_rare_words_are_named_and_failed_readings_are_none(csv):
    path = csv("mode,T", np.where(ROWS == 500, "Bad", MODES), ROWS)
    assert '"Bad" in only 1 row' in read_log(path, "mode", "T").warnings[0]
    log = read_log(path, "mode", "T", missing=["bad", 2])
    assert len(log.layout.inputs) == 2 and sum(len(s.inputs) for s in log.segments) == 1198
    with pytest.raises(InputError, match="cannot hold 0 or 1"):
        read_log(path, "mode", "T", missing=0)


def test_free_text_and_outputs_have_no_settings(csv, path):
    with pytest.raises(InputError, match="over 12 different words"):
        read_log(csv("u,y", [f"note {i}" for i in ROWS], ROWS, name="a.csv"), "u", "y")
    with pytest.raises(InputError, match=r'"Heat", not a number\. Fix or empty the cell\.$'):
        read_log(path, "fan", "mode")

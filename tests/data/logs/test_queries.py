"""Histories, plans and followed logs."""

import io
import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest

from zonoreach.data.logs import (
    Layout,
    ReadOptions,
    files,
    follow_rows,
    read_history,
    read_log,
    read_plan,
)
from zonoreach.errors import InputError

RIG = Layout(("Q1 (%)", "Q2"), ("T1",), time="Time", positions=(2, 3, 1, 0), width=4, period=1.0)
PLAIN = Layout(("u1",), ("y1",))


def lists(arrays):
    return [array.tolist() for array in arrays]


@pytest.mark.parametrize(
    "text",
    [
        "t1,Q2,q1\n,0,0\n5,2,1\n6,4,3\n",
        "Time;T1;Q1;Q2\n0;0;0;0\n7;5;1;2\n8,0;6;3;4\n",
        "7,5,1,2\n8,6,3,4\n",
        "1 2 5\n3 4 6\n",
    ],
)
def test_a_history_is_its_last_rows(write, text):
    assert lists(read_history(write(text), RIG, 2)) == [[[5], [6]], [[1, 2], [3, 4]]]


@pytest.mark.parametrize("text", ["Q1,T1\n1,5\n", "1,5\n"])
def test_a_constant_input_may_be_left_out(write, text):
    assert lists(read_history(write(text), RIG, 1, constant={"Q2": 9})) == [[[5]], [[1, 9]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Q1,Q2,T1\n1,2,3\n", "has 1 row, but the predictor needs the last 2"),
        ("Q1,Q2,T1\n1,2,3\n1,2,3\n1,2,\n", 'line 4: column "T1" is empty'),
        ("Time,Q1,Q2,T1\n0,1,2,3\n5,1,2,3\n", "line 3: time jumps by 5"),
        ("Q1 (W),Q2,T1\n1,2,3\n1,2,3\n", "has no column"),
        ("1,2\n3,4\n", "2 columns and no names"),
    ],
)
def test_bad_histories(write, text, message):
    with pytest.raises(InputError, match=message):
        read_history(write(text), RIG, 2)


def test_a_history_that_fits_two_orders_is_refused(write):
    path = write("1,2\n3,4\n")
    with pytest.raises(InputError, match="Add a first line with the names"):
        read_history(path, read_log(path, [2], [1]).layout, 1)


@pytest.mark.parametrize(
    ("text", "layout", "points"),
    [
        ("5", PLAIN, [[5]]),
        ("u1\n1.5\n2\n", PLAIN, [[1.5], [2]]),
        ("u1\n1,5\n2\n", PLAIN, [[1.5], [2]]),
        ("1,2\n", RIG, [[1, 2]]),
        ("Q2,Q1\n-,%\n2,1\n", RIG, [[1, 2]]),
        ("0,,1,2\n1,,3,4\n", RIG, [[1, 2], [3, 4]]),
    ],
)
def test_plans_of_points(write, text, layout, points):
    assert lists(read_plan(write(text), layout)) == [points, points]


def test_a_plan_with_a_range_and_a_constant(write):
    plan = read_plan(write("Q1_max,q1_min\n2,1\n"), RIG, constant={"Q2": 9})
    assert lists(plan) == [[[1, 9]], [[2, 9]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u1\n1\n\n2\n", 'line 3: column "u1" is empty'),
        ('u1\n""\n1\n', 'line 2: column "u1" is empty'),
        ("u1\nhigh\n1\n", "line 2 holds text"),
        ("u1\n#DIV/0!\n1\n", "line 2 holds text"),
        ("u1_min\n1\n", "or both"),
        ("u1,u1_min,u1_max\n1,1,1\n", "either"),
        ("u1_min,u1_max\n2,1\n", "above its maximum"),
        ("heat\n1\n", 'no column "u1"'),
    ],
)
def test_bad_plans(write, text, message):
    with pytest.raises(InputError, match=message):
        read_plan(write(text), PLAIN)


def test_a_plan_of_breakpoints_is_not_taken_for_samples(write):
    with pytest.raises(InputError, match="time jumps by 60"):
        read_plan(write("Time,Q1,Q2\n0,1,1\n60,2,2\n"), RIG)


def test_a_plan_that_may_have_decimal_commas_needs_the_option(write):
    path, layout = write("1,5\n2,5\n"), Layout(("u1",), ("y1",), positions=(0, 1), width=2)
    with pytest.raises(InputError, match=" decimal=comma"):
        read_plan(path, layout)
    assert read_plan(path, layout, options=ReadOptions(decimal=","))[0].tolist() == [[1.5], [2.5]]


def test_rows_after_a_gap_or_a_jump_are_fresh():
    text = b"Time,T1,Q1,Q2\n0,5,1,2\n1,6,1,2\n2,,1,2\n3,7,1,2\n9,8,1,2\n10,9,1,2"
    rows = [(r.line, *r.outputs, r.fresh) for r in follow_rows(io.BytesIO(text), RIG)]
    assert rows == [(2, 5, False), (3, 6, False), (5, 7, True), (6, 8, True), (7, 9, False)]


@pytest.mark.parametrize("start", [b"", b"Rate;10\r\nu1;y1\r\nV;V\r\n"])
def test_a_live_pipe_gives_each_row_at_once(start):
    read, write = os.pipe()
    with (
        os.fdopen(read, "rb") as source,
        ThreadPoolExecutor(1) as pool,
        os.fdopen(write, "wb", buffering=0) as sink,
    ):
        rows = follow_rows(source, PLAIN)
        for line, value in ((start + b"1;2\r\n", 2), (b"1;2,5\r\n", 2.5)):
            sink.write(line)
            assert pool.submit(next, rows).result(timeout=20).outputs == value


def test_following_waits_for_whole_lines_and_survives_truncation(write, monkeypatch):
    path = write("u1,y1\n1,2\n3,4")
    contents = iter(["u1,y1\n1,2\n3,45\n", "y1,u1\n7,6\n"])
    monkeypatch.setattr(files.time, "sleep", lambda _: path.write_text(next(contents)))
    rows = follow_rows(path, PLAIN, follow=True)
    seen = [(*row.outputs, row.fresh) for row in (next(rows) for _ in range(3))]
    rows.close()
    assert seen == [(2, False), (45, False), (7, True)]


def test_memory_does_not_grow_with_the_stream():
    class Endless:
        def read(self, size):
            return b"1.5,2.5\n" * 10

    rows, used = follow_rows(Endless(), PLAIN), []
    tracemalloc.start()
    for _ in range(2):
        for _ in range(1000):
            next(rows)
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] - used[0] < 20_000

"""Gaps, time, runs and several files."""

import json
from dataclasses import asdict
from datetime import datetime, timedelta

import pytest

from zonoreach.data.logs import Layout, ReadOptions, read_log
from zonoreach.errors import InputError


def outputs(log):
    return [segment.outputs[:, 0].tolist() for segment in log.segments]


def timed(times, names="Time,y"):
    return f"{names}\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times))


def test_empty_cells_split_only_in_used_columns(write):
    log = read_log(write("u,y,z\n1,1,\n1,,5\nNaN,3,5\n1,4,err\n1,5,5\n"), ["u"], ["y"])
    assert outputs(log) == [[1], [4, 5]]
    assert "2 rows with an empty cell" in log.warnings[0]
    assert "line 3" in log.warnings[0]
    assert not log.by_run


def test_a_row_that_is_cut_short_is_a_gap(write):
    assert outputs(read_log(write("1 1 1\n2 2 2\n3 3\n4 4 4\n"), [], [2])) == [[1, 2], [4]]


def test_a_blank_line_in_a_single_column_is_a_gap(write):
    assert outputs(read_log(write("y\n1\n\n2\n\n"), [], ["y"])) == [[1], [2]]


def test_a_second_header_splits(write):
    assert outputs(read_log(write("u,y\n1,1\n1,2\nu,y\n1,3\n"), ["u"], ["y"])) == [[1, 2], [3]]


def test_jumps_split_and_jitter_does_not(write):
    path = write(timed([0, 1.1, 1.9, 3, 5, 6, 0, 1]))
    log = read_log(path, [], ["y"])
    assert outputs(log) == [[0, 1, 2, 3], [4, 5], [6, 7]]
    assert "2 jumps in time" in log.warnings[0]
    assert log.layout.period == pytest.approx(1)
    assert len(read_log(path, [], ["y"], time="none").segments) == 1


def test_a_coarse_clock_repeats_without_splitting(write):
    log = read_log(write(timed([0, 0, 0, 1, 1, 1, 2, 2, 2, 9, 9])), [], ["y"])
    assert [len(part) for part in outputs(log)] == [9, 2]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%f+01:00",
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%H:%M:%S",
    ],
)
def test_timestamps_run_through_midnight(write, form):
    start = datetime(2024, 2, 1, 23, 59, 40)
    stamps = [(start + timedelta(seconds=s)).strftime(form) for s in (0, 10, 20, 30, 60)]
    log = read_log(write(timed(stamps)), [], ["y"])
    assert (outputs(log), log.layout.period) == ([[0, 1, 2, 3], [4]], 10)


@pytest.mark.parametrize("names", ["Date,Time,y", "Date Time y", "Timestamp y"])
def test_a_date_beside_the_time_counts(write, names):
    stamps = ["2024-02-01,12:00:00", "2024-02-01,12:00:01", "2024-02-01,12:00:02"]
    text = timed([*stamps, "2024-02-02,12:00:03"], names)
    path = write(text if "," in names else text.replace(",", " "))
    assert outputs(read_log(path, [], ["y"])) == [[0, 1, 2], [3]]


def test_dayfirst_overrides_the_shorter_step(write):
    path = write(timed(["01/01/2024", "02/01/2024", "03/01/2024"]))
    assert read_log(path, [], ["y"]).layout.period == 86400
    assert (
        read_log(path, [], ["y"], options=ReadOptions(dayfirst=False)).layout.period == 30 * 86400
    )


def test_text_in_the_time_column(write):
    with pytest.raises(InputError, match='line 3: column "Time" holds "noon", not a time'):
        read_log(write(timed(["12:00:00", "noon", "12:00:02"])), [], ["y"])
    assert "no times" in read_log(write(timed(["early", "late"])), [], ["y"]).warnings[0]


def test_runs_are_gathered_even_when_interleaved(write):
    log = read_log(write("id,Time,y\nb,0,1\na,0,5\nb,1,2\na,1,6\n"), [], ["y"], run="id")
    assert outputs(log) == [[1, 2], [5, 6]]
    assert ([s.run for s in log.segments], log.by_run, log.warnings) == ([0, 1], True, ())


@pytest.mark.parametrize("pattern", ["", "run*.csv"])
def test_files_come_in_natural_order_and_columns_by_name(write, tmp_path, pattern):
    write("y,u\n10,0\n", "run10.csv")
    write("u,y\n0,2\n", "run2.csv")
    write("lock", "~$run2.xlsx")
    log = read_log(tmp_path / pattern, ["u"], ["y"])
    assert (outputs(log), [s.run for s in log.segments], log.by_run) == ([[2], [10]], [0, 1], True)


def test_files_that_do_not_belong_together(write, tmp_path):
    first = write(timed(range(12), "Time,y (K)"), "a.csv")
    for other, message in [
        (first, "given twice"),
        (tmp_path / "gone.csv", "does not exist"),
        (tmp_path / "*.mat", "No file matches"),
        (write(timed(range(12), "Time,y (°C)"), "b.csv"), "same names and units"),
        (write(timed(range(0, 24, 2), "Time,y (K)"), "c.csv"), "one sampling period"),
    ]:
        with pytest.raises(InputError, match=message):
            read_log([first, other], [], ["y"])


def test_a_layout_survives_json(write):
    layout = read_log(write(timed([0, 1, 2])), [], ["y"]).layout
    assert Layout(**json.loads(json.dumps(asdict(layout)))) == layout


def test_a_run_label_is_the_same_however_it_is_spaced(write):
    log = read_log(write("run,y\na b,1\na\xa0b ,2\n7,3\n7.0,4\n"), [], ["y"], run="run")
    assert [segment.outputs.ravel().tolist() for segment in log.segments] == [[1, 2], [3, 4]]


def test_a_unit_may_stand_in_wide_brackets(write):
    assert read_log(write("T1（°C）,x\n1,2\n"), [], ["T1"]).layout.outputs == ("T1（°C）",)


def test_a_failed_reading_is_pointed_out_and_an_overflow_refused(write):
    rows = "y\n" + "20\n20\n21\n21\n" * 50
    assert (
        'line 202: column "y" holds -9999' in read_log(write(rows + "-9999"), [], "y").warnings[0]
    )
    with pytest.raises(InputError, match=r'line 202: column "y" holds 1\.7e\+308'):
        read_log(write(rows + "1.7e308"), [], "y")

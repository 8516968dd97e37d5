"""JSON and JSON Lines give the same numbers as a CSV file, or a clear refusal."""

import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest

from zonoreach.data.logs import Layout, ReadOptions, follow_rows, read_history, read_log, read_plan
from zonoreach.errors import InputError


@pytest.fixture
def frame(base):
    return pd.DataFrame({"t": 2.0 * np.arange(300), "u": base[:, 0], "y": base[:, 1]})


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


FORMS = {
    "lines": lambda frame: lines(frame.to_dict("records")),
    "lines of text": lambda frame: lines(frame.astype(str).to_dict("records")),
    "records": lambda frame: json.dumps(frame.to_dict("records"), indent=2),
    "columns": lambda frame: json.dumps(frame.to_dict("list")),
    "records with notes": lambda frame: json.dumps(
        {"rig": 4, "tags": ["a", "b"], "log": {"rows": frame.to_dict("records")}}
    ),
    "columns with notes": lambda frame: json.dumps(
        {"rig": 4, "units": ["s", "V", "K"], **frame.to_dict("list")}, indent=1
    ),
    "names above rows": lambda frame: json.dumps([[*frame], *frame.to_numpy().tolist()]),
    "names beside rows": lambda frame: json.dumps(
        {"columns": [*frame], "values": frame.to_numpy().tolist()}
    ),
    "pandas": lambda frame: frame.to_json(),
    "pandas by index": lambda frame: frame.to_json(orient="index"),
    "pandas split": lambda frame: frame.to_json(orient="split"),
    "pandas table": lambda frame: frame.to_json(orient="table"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_log(write, frame, base, tables, form):
    frame.loc[9, "y"] = np.nan
    text = FORMS[form](frame)
    for content in (text, text.encode("utf-16"), gzip.compress(text.encode())):
        log = read_log(write(content, "rig.dat"), "u", "y")
        assert tables(log) == [base[:9].tolist(), base[10:].tolist()]
        assert (log.layout.time, log.layout.period, len(log.warnings)) == ("t", 2, 1)
    assert read_history(write(text), log.layout, 1)[0] == base[-1, 1]


def test_nested_values_are_named_by_their_path(write, base, tables):
    records = [{"set": {"u": u}, "acc": [0, y], "note": 'a\t"b"\n'} for u, y in base.tolist()]
    columns = {"t": [*range(300)], "set": {"u": base[:, 0].tolist()}, "acc": base.tolist()}
    for text in (lines(records), json.dumps(records), json.dumps(columns)):
        assert tables(read_log(write(text), "set.u", "acc[1]")) == [base.tolist()]


@pytest.mark.parametrize("named", [True, False])
def test_lists_of_rows_with_the_same_columns_are_runs(write, frame, base, tables, named):
    parts = np.split(base, [100, 150, 230])
    tests = [np.column_stack([0.01 * np.arange(len(part)), part]).tolist() for part in parts]
    content = {"units": "Meters", **dict(zip("abcd", tests, strict=True)), "marks": [3, 9]}
    path = write(json.dumps(content if named else tests, indent=2))
    log = read_log(path, [2], [3])
    assert tables(log) == [part.tolist() for part in parts]
    assert ([s.run for s in log.segments], log.layout.period) == ([0, 1, 2, 3], 0.01)
    if named:
        assert 'skipped the numbers in "marks"' in log.warnings[0]
        chosen = read_log(path, [2], [3], options=ReadOptions(sheet="b"))
        assert tables(chosen) == [parts[1].tolist()]


def test_matrices_without_times_are_signals_and_no_runs(write, base, tables):
    path = write(json.dumps({"u": base[:, :1].tolist(), "y": base[:, 1:].tolist()}))
    assert tables(read_log(path, "u[0]", "y[0]")) == [base.tolist()]


def test_a_stream_with_messages_and_a_cut_record(write, frame, base, tables):
    rows = lines(frame[["u", "y"]].to_dict("records")).splitlines(keepends=True)
    rows[100] = rows[100][:12] + "\n"
    path = write("".join(["boot 1.2\n", *rows]))
    log = read_log(path, "u", "y")
    assert tables(log) == [base[:100].tolist(), base[101:].tolist()]
    assert "skipped 2 lines with numbers" in log.warnings[0]


def test_the_first_line_of_a_stream_is_not_kept_waiting():
    class OneLine(io.RawIOBase):
        chunks = iter([b'{"u": 1.5, "y": 20.25}\n'])

        def read(self, size):
            return next(self.chunks)

    assert next(follow_rows(OneLine(), Layout(("u",), ("y",)))).outputs == 20.25


@pytest.mark.parametrize("text", ['{"u": [1, 2.5]}', "[1, 2.5]", '[{"u": 1}, {"u": 2.5}]'])
def test_a_plan(write, text):
    assert read_plan(write(text), Layout(("u",), ("y",)))[0].tolist() == [[1], [2.5]]


def test_a_folder_of_logs_leaves_out_the_json_that_describes_them(write, frame, tmp_path):
    write('{"gains": [1, 2]}', "about.json")
    write(frame.to_csv(index=False))
    assert len(read_log(tmp_path, "u", "y").segments) == 1
    (tmp_path / "rig.csv").unlink()
    write(frame.to_json(), "about.json")
    assert len(read_log(tmp_path, "u", "y").segments) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"u": [1, 2], "y": [3,', "no valid JSON .*line 1 column 23"),
        ('{"u": 1, "y": {"gain": 2}}', "holds no list of numbers"),
        ('{"u": [1, 2, 3], "y": [3, "err", 4]}', 'row 2: column "y" holds "err"'),
        ('// rig 4\n{"u": [1, 2],\n"y": [3, 4]}', "no valid JSON .*line 1"),
        ("[" * 100_000, "no valid JSON"),
    ],
    ids=["cut", "settings", "a word", "a comment", "endless"],
)
def test_refusals_name_the_cause(write, text, message):
    with pytest.raises(InputError, match=message):
        read_log(write(text), "u", "y")

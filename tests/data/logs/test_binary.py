"""Workbooks, MAT files and NumPy archives."""

from datetime import datetime

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from zonoreach.data.logs import ReadOptions, follow_rows, read_history, read_log, read_plan
from zonoreach.errors import InputError

U = np.arange(12.0).reshape(6, 2)
Y = np.linspace(0.5, 3, 6)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_notes_dates_and_numbers_as_text(tmp_path):
    rows = [[datetime(2024, 2, 1, 0, 0, 2 * i), u, i] for i, u in enumerate([1.125, "2,5", 3])]
    data = [["Rig 4"], [], ["Time", "u", "y"], *rows]
    log = read_log(workbook(tmp_path / "a.xlsx", Notes=[["gain", 2]], Data=data), ["u"], ["y"])
    assert log.segments[0].inputs[:, 0].tolist() == [1.125, 2.5, 3]
    assert log.layout.period == 2


@pytest.mark.parametrize(
    ("u", "y", "options", "expected"),
    [
        ([990, "1.000", "1.010"], ["2,5", 3, 4], {}, [990, 1000, 1010]),
        ([1.125, "2,5", "1.010"], [2, 3, 4], {}, [1.125, 2.5, 1010]),
        ([1.125, 1.375, "1.010"], [2, 3, 4], {"decimal": "comma"}, [1.125, 1.375, 1010]),
        ([1.125, 1.375, 2.125], ["2,5", 3, 4], {}, [1.125, 1.375, 2.125]),
        (["1.125", "1.375", "2.125"], [2.5, 3, 4], {}, [1.125, 1.375, 2.125]),
    ],
)
def test_only_a_sheets_text_cells_can_have_grouped_digits(tmp_path, u, y, options, expected):
    path = workbook(tmp_path / "a.xlsx", Data=[["u", "y"], *zip(u, y, strict=True)])
    log = read_log(path, ["u"], ["y"], options=ReadOptions(**options))
    assert log.segments[0].inputs[:, 0].tolist() == expected


def test_several_fitting_sheets_need_the_option(tmp_path):
    path = workbook(tmp_path / "a.xlsx", A=[["y"], [1]], B=[["y"], [2]])
    with pytest.raises(InputError, match=r'data\.sheet to one of "A", "B"'):
        read_log(path, [], ["y"])
    for sheet in ("b", 2):
        assert read_log(path, [], ["y"], options=ReadOptions(sheet=sheet)).segments[0].outputs == 2


@pytest.mark.parametrize("u", [U, U.T])
def test_nested_structs_in_either_orientation(tmp_path, u):
    path = tmp_path / "rig.mat"
    savemat(path, {"data": {"raw": {"u": u, "y": Y}, "time": [0, 1, 2, 3, 7, 8], "by": "me"}})
    log = read_log(path, ["data.raw.u"], ["y"])
    assert (log.layout.inputs, log.layout.outputs) == (("u_1", "u_2"), ("y",))
    assert [s.inputs.tolist() for s in log.segments] == [U[:4].tolist(), U[4:].tolist()]
    assert read_history(path, log.layout, 2)[0][:, 0].tolist() == Y[4:].tolist()
    assert [row.line for row in follow_rows(path, log.layout) if row.fresh] == [5]


def test_struct_arrays_are_numbered(tmp_path):
    savemat(tmp_path / "a.mat", {"runs": np.array([(Y,), (2 * Y,)], dtype=[("y", object)])})
    log = read_log(tmp_path / "a.mat", [], ["runs.2.y"])
    assert log.segments[0].outputs[:, 0].tolist() == (2 * Y).tolist()


def test_a_lone_matrix_takes_column_numbers(tmp_path):
    np.savez(tmp_path / "a.npz", table=U)
    log = read_log(tmp_path / "a.npz", [2], [1])
    assert (log.layout.inputs, log.segments[0].inputs.tolist()) == (("u1",), U[:, 1:].tolist())


def test_a_plan_of_one_row_is_not_turned_over(tmp_path):
    np.savez(tmp_path / "log.npz", u=U, y=Y, run=list("aaabbb"))
    np.savez(tmp_path / "plan.npz", u=[[1.0, 2.0]])
    log = read_log(tmp_path / "log.npz", ["u"], ["y"], run="run")
    assert [s.run for s in log.segments] == [0, 1]
    assert read_plan(tmp_path / "plan.npz", log.layout)[0].tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ("pickled", "holds objects"),
        ("complex", "complex numbers"),
        ("cube", r"shape \(2, 2, 2\)"),
        ("short", "has 3 rows"),
        ("other", 'no field "other". It has "u"'),
        (1, "no field"),
    ],
)
def test_fields_that_are_not_signals(tmp_path, field, message):
    fields = {"pickled": [{}], "complex": Y * 1j, "cube": np.ones((2, 2, 2)), "short": Y[:3]}
    np.savez(tmp_path / "a.npz", u=U, **fields)
    with pytest.raises(InputError, match=message):
        read_log(tmp_path / "a.npz", ["u"], [field])


def test_damaged_files(tmp_path):
    savemat(tmp_path / "a.mat", {"y": Y})
    np.savez(tmp_path / "a.npz", y=Y)
    workbook(tmp_path / "a.xlsx", A=[["y"], [1]])
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-30])
        with pytest.raises(InputError, match="damaged"):
            read_log(path, [], ["y"])


@pytest.mark.parametrize(
    ("start", "message"),
    [(b"\xfd7zXZ", "Unpack it first"), (b"\xd0\xcf\x11\xe0", "Save it as xlsx")],
)
def test_formats_that_cannot_be_read_say_what_to_save(write, start, message):
    with pytest.raises(InputError, match=message):
        read_log(write(start.ljust(600)), [], ["y"])


@pytest.mark.parametrize(("place", "bits"), [(176, 0x40), (145, 0x08)], ids=["type", "complex"])
def test_damage_that_would_crash_scipy_is_refused(tmp_path, place, bits):
    path = tmp_path / "rig.mat"
    savemat(path, {"y": np.ones((9, 1)), "u": np.ones((9, 1))})
    damaged = bytearray(path.read_bytes())
    damaged[place] ^= bits
    path.write_bytes(damaged)
    with pytest.raises(InputError, match="damaged"):
        read_log(path, ["u"], ["y"])

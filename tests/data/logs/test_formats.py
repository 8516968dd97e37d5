"""Archives, Parquet, HDF5, TDMS, the headers of instruments, and long text files."""

import gzip
import struct
import sys
import zipfile

import h5py
import nptdms
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from zonoreach.data.logs import ReadOptions, read_history, read_log, records, text
from zonoreach.errors import InputError


def zipped(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("logs/rig.csv", frame.to_csv(index=False))
        archive.writestr("__MACOSX/logs/._rig.csv", b"\0\5\26\7")
        archive.writestr("README.txt", "Rig 4")


def hdf5(frame, path, compound=False):
    with h5py.File(path, "w") as file:
        if compound:
            file["rig"] = frame.to_records(index=False)
        for name in () if compound else frame:
            file.create_dataset(f"rig/{name}", data=frame[name], compression="gzip")


def mat73(frame, path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name in frame:
            file.create_dataset(name, data=frame[name].to_numpy()[None]).attrs["MATLAB_class"] = (
                np.bytes_("double")
            )
        marks = {"MATLAB_class": np.bytes_("timetable"), "MATLAB_object_decode": 3}
        file.create_dataset("logged", data=np.ones((1, 6), "u4")).attrs.update(marks)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def tdms(frame, path, steps=(1, 1)):
    with nptdms.TdmsWriter(path) as writer:
        for name, step in zip("uy", steps, strict=True):
            values, clock = frame[name].to_numpy()[::step].copy(), {"wf_increment": 0.5 * step}
            writer.write_segment([nptdms.ChannelObject("rig", name, values, clock)])


WRITERS = {
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "zip": zipped,
    "parquet": lambda frame, path: frame.to_parquet(path),
    "h5": hdf5,
    "hdf5": lambda frame, path: hdf5(frame, path, compound=True),
    "mat": mat73,
    "7.mat": lambda frame, path: savemat(path, frame.to_dict("list"), do_compression=True),
    "4.mat": lambda frame, path: savemat(path, frame.to_dict("list"), format="4"),
    "npz": lambda frame, path: np.savez_compressed(path, **frame),
    "tdms": tdms,
}


@pytest.fixture
def frame(base):
    return pd.DataFrame({"time": 0.5 * np.arange(300), "u": base[:, 0], "y": base[:, 1]})


@pytest.fixture(params=WRITERS)
def saved(request, frame, tmp_path):
    WRITERS[request.param](frame, path := tmp_path / f"rig.{request.param}")
    return path


def test_every_format_gives_the_same_log(saved, base, tables):
    log = read_log(saved.parent, "u", "y")
    assert (tables(log), log.layout.period) == ([base.tolist()], 0.5)
    assert read_history(saved, log.layout, 1)[0] == base[-1, 1]


@pytest.mark.parametrize("saved", sorted(set(WRITERS) - {"tdms"}), indirect=True)  # which recovers
def test_a_file_cut_short_is_refused(saved):
    saved.write_bytes(saved.read_bytes()[:-700])
    with pytest.raises(InputError, match="damaged"):
        read_log(saved, "u", "y")


@pytest.mark.parametrize("saved", ["4.mat", "7.mat", "parquet"], indirect=True)
def test_a_format_is_told_by_its_content(saved, base, tables):
    assert tables(read_log(saved.rename(saved.with_name("rig.dat")), "u", "y")) == [base.tolist()]


@pytest.mark.parametrize("saved", sorted(set(WRITERS) - {"4.mat"}), indirect=True)  # not packed
@pytest.mark.parametrize(("limit", "message"), [("MAX_ROWS", "100 rows"), ("MAX_BYTES", "unpacks")])
def test_the_limits_hold_for_what_is_unpacked(saved, monkeypatch, limit, message):
    monkeypatch.setattr(records, limit, 100)
    with pytest.raises(InputError, match=message):
        read_log(saved, "u", "y")


def test_huge_arrays_and_archives_are_refused_unread(tmp_path, write):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", (10**12,), float, chunks=(1000,))
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
    write(gzip.compress(b"1\n" * 1_000_000) * 21, "a.gz")
    write(gzip.compress(bytes(10_000_000)) * 500, "b.gz")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="the limit"):
            read_log(path, [], [1])


@pytest.mark.parametrize(
    ("module", "extra", "writer"), [("h5py", "hdf5", hdf5), ("nptdms", "tdms", tdms)]
)
def test_a_missing_library_names_its_extra(frame, tmp_path, monkeypatch, module, extra, writer):
    writer(frame, tmp_path / "rig")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"zonoreach\[{extra}\]"):
        read_log(tmp_path / "rig", "u", "y")


def test_an_archive_of_several_logs_needs_the_option(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "all.zip", "w") as archive:
        archive.writestr("a.csv", "y\n1\n")
        archive.writestr("b.csv", "y\n2\n")
    with pytest.raises(InputError, match=r'data\.sheet to one of "a.csv", "b.csv"'):
        read_log(path, [], "y")
    assert read_log(path, [], "y", options=ReadOptions(sheet="b.csv")).segments[0].outputs == 2


def test_channels_with_their_own_clocks(frame, base, tables, tmp_path):
    tdms(frame, tmp_path / "rig.tdms", steps=(1, 2))
    assert tables(read_log(tmp_path / "rig.tdms", "u", "y", period=1)) == [base[::2].tolist()]


@pytest.mark.parametrize("kind", ["naive", "zoned", "text", "elapsed"])
def test_parquet_with_an_index_of_dates_and_nulls(frame, base, tables, tmp_path, kind):
    dates = pd.date_range("2024-10-27", periods=300, freq="1min", tz="Europe/Berlin")
    naive = dates.tz_convert(None)
    index = {"naive": naive, "zoned": dates, "text": naive.astype(str), "elapsed": naive - naive[0]}
    frame = frame[["u", "y"]].set_index(index[kind]).astype("Float64")
    frame.iloc[9, 1] = None
    frame[::-1].to_parquet(tmp_path / "rig.parquet")
    log = read_log(tmp_path / "rig.parquet", "u", "y")
    assert (tables(log), log.layout.period) == ([base[:9].tolist(), base[10:].tolist()], 60)


def test_matlab_objects_are_named_with_the_way_to_save_them(frame, write, tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    handle = matrix(13, element(5, struct.pack("<II", 2, 1)), element(1, b""), element(6, bytes(8)))
    names = [element(1, name) for name in (b"simout", b"MCOS", b"timeseries")]
    old = write(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + matrix(17, *names, handle), "a.mat")
    mat73(frame, new := tmp_path / "b.mat")
    for path, name, words in ((old, "y", "simout.Data"), (new, "logged", "logged.Variables")):
        with pytest.raises(InputError, match=rf"is a MATLAB time\w+ object.*{words}.*save\("):
            read_log(path, [], name)
    with pytest.raises(InputError, match=r'no field "z"\. It has "time", "u", "y"'):
        read_log(new, [], "z")


HEADERS = {
    "rigol": ("X,u,y,Start,Increment,\nSequence,Volt,Volt,-2.0e-03,1.0e-05", "{k},{u},{y},"),
    "rigol with units": ("X,u,y,\nSecond,Volt,Volt,", "{k}e-03,{u},{y},"),
    "tektronix": (
        "Model,MSO54\nRecord Length,300\nSample Interval,1e-3\n\nUnits,V,V\nGain,1,1\nTIME,u,y",
        "{k}e-03,{u},{y}",
    ),
    "r": ('"time" "u" "y"', '"{k}" {k} {u} {y}'),
    "r with commas": ('"time","u","y"', '"row {k}",{k},{u},{y}'),
    "r's csv": ('"","time","u","y"', '"{k}",{k},{u},{y}'),
    "ros": (
        "%time,field.header.seq,field.header.frame_id,u,y",
        "1700000{k:03}000000000,{k},odom,{u},{y}",
    ),
}


@pytest.mark.parametrize("form", HEADERS)
def test_the_headers_of_instruments(write, base, tables, form):
    header, row = HEADERS[form]
    path = write("\n".join([header, *(row.format(k=k, u=u, y=y) for k, (u, y) in enumerate(base))]))
    log = read_log(path, "u", "y", time="%time" if form == "ros" else None)
    assert tables(log) == [base.tolist()]
    assert len(log.warnings) == (form == "tektronix")  # whose settings are lines with numbers
    by_number = read_log(path, *([place + 1] for place in log.layout.positions[:2]))
    assert by_number.layout == log.layout and log.layout.period


def test_row_labels_without_quotes_need_the_option(write, tables):
    path = write("u y\n1 5 6\n2 7 8\n")
    with pytest.raises(InputError, match=r"data\.row_labels=true"):
        read_log(path, "u", "y")
    log = read_log(path, "u", "y", options=ReadOptions(row_labels=True))
    assert tables(log) == [[[5, 6], [7, 8]]]


@pytest.mark.parametrize("european", [False, True])
@pytest.mark.parametrize(
    "odd",
    [
        *("2024-01-01 00:30:00,7,1.5,2", "2024-01-01 00:30:00,007, 1.5 ,", "", ",,,", "# 1,2,3,4"),
        *("Total,1,2,3", "2024-01-01 00:30:00,7,Bad,on", '"2024-01-01T00:30Z",7,"1.5",NA', "1,2"),
        *("2024-01-01 00:30:00,7,inf,1", "2024-01-01 00:30:00,7,err,1", "2024-01-01,7,1,2,3"),
    ],
)
def test_pyarrow_and_the_line_reader_agree(write, tables, monkeypatch, odd, european):
    dates = pd.date_range("2024-01-01", periods=2500, freq="1s")
    lines = ["time,id,u,y", *(f"{date},7,{k / 8},{k % 7}" for k, date in enumerate(dates))]
    content = "\n".join([*lines[:1801], odd, *lines[1802:]])
    path = write(content.replace(",", ";").replace(".", ",") if european else content)

    def outcome():
        try:
            log = read_log(path, "u", "y", run="id", missing="Bad")
        except InputError as error:
            return str(error)
        return tables(log), log.warnings, log.layout

    slow = outcome()
    monkeypatch.setattr(text, "_BULK_CELLS", 1000)
    assert outcome() == slow

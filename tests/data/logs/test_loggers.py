"""The formats of loggers and simulators, in files as untidy as theirs."""

import io
from datetime import datetime, timedelta
from itertools import zip_longest

import h5py
import nptdms
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.io import savemat

from zonoreach.data.logs import ReadOptions, follow_rows, read_history, read_log, text
from zonoreach.data.logs.records import Undecided
from zonoreach.errors import InputError


def lengths(log):
    return [len(segment.outputs) for segment in log.segments]


HEAT, AIR = "ZONE:Heating Rate [W](Hourly)", "ZONE:Air Temperature [C](Hourly)"


def energyplus(days, base):
    """A daily value stands in the last hour's row, and the other rows end before it."""
    lines = [f"Date/Time,{HEAT},{AIR},ZONE:Air Temperature [C](Daily),Site:Wind [m/s](Hourly) "]
    hours = [(day, hour) for day in days.split() for hour in range(1, 25)]
    for (day, hour), (u, y) in zip(hours, base, strict=False):
        lines.append(f" {day}  {hour:02}:00:00,{u},{y}" + (",20.5,3 " if hour == 24 else " "))
    return "\r\n".join([*lines, "January,,,19.0,", ""])


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        ("12/21 07/21 01/01 01/02 01/03", [24, 24, 72]),
        ("07/21 07/21 07/01 07/02", [24, 24, 48]),
        ("12/01 01/03 01/04", [24, 48]),
        ("12/31 01/01 01/02", [24, 48]),
        ("01/21 07/21 07/22 07/23", [24, 24, 48]),
        ("07/20 07/21 07/22", [72]),
        ("12/30 12/31 01/01", [72]),
        ("02/28 02/29 03/01 03/02", [96]),
        ("02/27 02/28 03/01", [72]),
    ],
)
@pytest.mark.parametrize("lead", ["", "office,"], ids=["time first", "time second"])
def test_energyplus_design_days_are_apart_from_its_year(write, base, days, expected, lead):
    lines = [lead + line for line in energyplus(days, base).splitlines(keepends=True)]
    log = read_log(write("".join(lines)), "ZONE:Heating Rate", AIR)
    assert (lengths(log), log.layout.period, log.layout.units) == (expected, 3600, ("W", "C"))
    assert log.segments[0].outputs[:24, 0].tolist() == base[:24, 1].tolist()


def test_energyplus_names_may_keep_their_frequency(write, base):
    path = write(energyplus("01/01 01/02", base))
    layout = read_log(path, HEAT, AIR).layout
    assert read_history(path, layout, 30)[1][:, 0].tolist() == base[18:48, 0].tolist()


def toa5(base, first=0, names='"u","y"'):
    lines = ['"TOA5","rig","CR1000X","77","Std.07","CPU:rig.CR1X","999","Minute"']
    lines += [f'"TIMESTAMP","RECORD",{names},"Note"', '"TS","RN","Volts","Deg C",""']
    lines += ['"","","Smp","Avg","Smp"']
    for i, (u, y) in enumerate(base, first):
        lines.append(f'"{datetime(2025, 3, 1) + timedelta(minutes=i)}",{i},{u},{y},"a, b"')
    return "\n".join([*lines, ""])


@pytest.mark.parametrize("bulk", [False, True])
def test_toa5_files_that_were_joined(write, base, tables, monkeypatch, bulk):
    if bulk:
        monkeypatch.setattr(text, "HEAD_LINES", 10)
        monkeypatch.setattr(text, "_BULK_CELLS", 200)
    joined = toa5(base[:100]) + toa5(base[100:], 100)
    log = read_log(write(joined.replace(f",{base[110, 1]},", ',"NAN",')), [3], [4])
    assert (log.layout.inputs, log.layout.units) == (("u",), ("Volts", "Deg C"))
    assert tables(log) == [base[:110].tolist(), base[111:].tolist()]
    assert "line 119)" in log.warnings[0] and log.layout.period == 60


def test_toa5_whose_program_changed_is_refused(write, base):
    with pytest.raises(InputError, match="line 105 starts a table with other columns"):
        read_log(write(toa5(base[:100]) + toa5(base[100:], 100, '"y","u"')), "u", "y")


def influx(*series, annotated=True, result="_result"):
    """A block for each field, its values, its tags, and the second of its stamps."""
    lines = []
    for table, (field, values, tags, second) in enumerate(series):
        if annotated:
            lines += ["#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string"]
            lines += ["#group,false,false,true,false,false,true" + ",true" * len(tags)]
            lines += [f"#default,{result},,,,," + "," * len(tags)]
        lines.append(",".join([",result,table,_start,_time,_value,_field", *tags]))
        for i, value in enumerate(values):
            time = f"2025-03-01T{i // 60:02}:{i % 60:02}:{second:02}.000000001Z"
            cells = f",,{table},2025-02-01T00:00:00Z,{time},{value},{field}"
            lines.append(",".join([cells, *tags.values()]))
        lines.append("")
    return "\r\n".join(lines)


@pytest.mark.parametrize("annotated", [True, False])
def test_influx_tables_with_different_columns(write, base, tables, annotated):
    others = [(f"other{i}", base[:, 0], {"host": name}, 0) for i in (1, 2) for name in "ab"]
    own = [("u", base[:, 0], {}, 0), ("y", base[:, 1], {"floor": "3", "room": '"a, b"'}, 0)]
    path = write(influx(*others, *own, annotated=annotated))
    assert tables(read_log(path, "u", "y")) == [base.tolist()]
    with pytest.raises(InputError, match='no column "table"'):
        read_log(path, "table", "y")


@pytest.mark.parametrize(
    ("tags", "run"),
    [
        ([{"site": "a", "room": "north"}, {"site": "a", "room": "south"}], "room"),
        ([{"site": s, "room": r} for s in "ab" for r in "cd"], "series"),
    ],
)
def test_influx_series_are_never_shuffled_together(write, base, tags, run):
    path = write(influx(*(("y", base[:, 1] + i, own, 15 * i) for i, own in enumerate(tags))))
    with pytest.raises(Undecided, match=f"data.run={run}"):
        read_log(path, [], "y")
    log = read_log(path, [], "y", run=run)
    assert [s.outputs[0, 0] for s in log.segments] == [base[0, 1] + i for i in range(len(tags))]


def test_influx_results_for_the_same_times_need_a_choice(write, base, tables):
    def result(name, *fields):
        return influx(*((field, values, {}, 0) for field, values in fields), result=name) + "\r\n"

    u, y = base.T
    path = write(result("mean", ("u", u), ("y", y)) + result("max", ("u", u + 1), ("y", y + 1)))
    with pytest.raises(InputError, match=r'data\.sheet to one of "mean", "max"'):
        read_log(path, "u", "y")
    chosen = read_log(path, "u", "y", options=ReadOptions(sheet="max"))
    assert tables(chosen) == [(base + 1).tolist()]
    path = write(result("valve", ("u", u)) + result("level", ("y", y)))
    assert tables(read_log(path, "u", "y")) == [base.tolist()]


def scope(channels, delimiter="\t", decimal="."):
    """A TwinCAT export of channels that each have a period in ms, and values."""
    lines = [["Name", "Bench 2", ""], ["File", "C:\\run 7.csv", ""]]
    lines += [["Starttime of export", "133500000000000000", "Mittwoch, 17. Januar 2024"], [], []]
    settings = {"Name": [*channels], "SymbolComment": ["axis\r\n2 of 3"] * len(channels)}
    settings["SampleTime[ms]"] = [period for period, _ in channels.values()]
    for key, value in (("NetID", "192.0.2.7.1.1"), ("Port", 851), ("Unit", "V")):
        settings[key] = [value] * len(channels)
    lines += [[cell for value in row for cell in (key, value)] for key, row in settings.items()]
    lines.append([])
    columns = [[(k * step, v) for k, v in enumerate(values)] for step, values in channels.values()]
    for pairs in zip_longest(*columns, fillvalue=("", "")):
        lines.append([str(cell).replace(".", decimal) for pair in pairs for cell in pair] + [""])
    return "".join(delimiter.join(map(str, line)) + "\r\n" for line in [*lines, [], ["EOF"]])


@pytest.mark.parametrize("marks", [",.", "\t.", "\t,", ";,"])
def test_twincat_channels_share_one_clock(write, base, tables, marks):
    path = write(scope({"drive[1]": (0.5, base[:, 0]), "speed": (0.5, base[:, 1])}, *marks))
    log = read_log(path, "drive[1]", "speed")
    assert (tables(log), log.warnings) == ([base.tolist()], ())
    assert (log.layout.period, log.layout.time_unit, log.layout.units) == (0.5, 1e-3, ("V", "V"))


def test_twincat_channels_at_two_rates_are_joined_by_time(write, base, tables):
    path = write(scope({"speed": (4, base[::2, 1]), "drive": (2, base[:, 0])}))
    with pytest.raises(Undecided, match=r"data\.period=4"):
        read_log(path, "drive", "speed")
    assert tables(read_log(path, "drive", "speed", period=4)) == [base[::2].tolist()]


SERIAL = [
    "Drive Level: {u}V, Speed: {y}rpm",
    "Drive Level: {u} V Speed: {y} rpm",
    "Drive Level = {u} V | Duty = 92.86%, | Speed = {y} rpm | State = RUN",
    "Drive Level:{u}\tT1:21.5\tSpeed:{y}",
    "12:{minute:02}:{second:02}.250 -> Drive Level: {u}, Speed: {y},",
    "[{millis}] Drive Level={u} Speed={y}",
    "Time: {millis} ms, Drive Level: {u} volts, Speed: {y} 1/min",
    "Drive Level: {u} V\nSpeed: {y} rpm\nEnd of sample {millis}",
    "Drive Level : {u} V\nSpeed       : {y} rpm\n---------",
]


def serial(form, base):
    return [
        form.format(u=u, y=y, minute=i // 60, second=i % 60, millis=1000 * i) + "\r\n"
        for i, (u, y) in enumerate(base)
    ]


@pytest.mark.parametrize("form", SERIAL)
def test_serial_lines_with_a_title_a_cut_and_a_restart(write, base, tables, form):
    lines = serial(form, base)
    lines[100] = "rst:0x1 (POWERON_RESET),boot:0x13\r\nDrive Le\xff\r\n"
    if "\n" in form:
        lines[100] = "Drive Level : 1 V\r\n---------\r\n"
    path = write("Motor test 3\r\n2V, Speed: 5.1rpm\r\n\r\n" + "".join(lines))
    log = read_log(path, "Drive Level", "Speed")
    assert tables(log) == [base[:100].tolist(), base[101:].tolist()]
    rows = follow_rows(io.BytesIO(path.read_bytes()), log.layout)
    assert [row.outputs[0] for row in rows] == np.delete(base[:, 1], 100).tolist()


def test_a_serial_number_that_is_cut_or_in_another_unit_is_not_believed(write, base, tables):
    lines = serial(SERIAL[0], base)
    log = read_log(write("".join(lines)[:-8]), "Drive Level", "Speed")
    assert (tables(log), log.layout.units) == ([base[:-1].tolist()], ("V", "rpm"))
    lines[7] = lines[7].replace("V", "mV")
    with pytest.raises(InputError, match=r'line 8: column "Drive Level" holds "\S+ mV"[^=]*$'):
        read_log(write("".join(lines)), "Drive Level", "Speed")


def test_serial_values_on_lines_of_their_own_need_an_end(write, base):
    with pytest.raises(InputError, match="nothing shows where a sample ends"):
        read_log(write("".join(serial("u: {u}\ny: {y}", base))), "u", "y")


def test_a_serial_value_that_is_printed_on_change_can_be_held(write, base, tables):
    lines = [f"[{k}] y={y}\n" for k, y in enumerate(base[:, 1])]
    for k in (200, 100, 0):
        lines[k] = f"[{k}] u={k}\n{lines[k]}"
    log = read_log(write("".join(lines)), "u", "y", time=1, fill="hold", period=1)
    assert tables(log) == [np.column_stack([np.repeat([0, 100, 200], 100), base[:, 1]]).tolist()]


def test_serial_values_between_spaces_keep_their_numbers(write, base, tables):
    path = write("".join(serial("u: {u} y: {y}", base)))
    log = read_log(path, [2], [4])
    assert tables(log) == [base.tolist()]
    assert read_history(path, log.layout, 1)[0] == base[-1, 1]


def status(base, start=50.0):
    """A printer's host. Its share of the processor adds up faster and faster."""
    return [
        f"Stats {start + k:.1f}: queue=0  mcu: load=0.003 state=up bed: goal=60 temp={y} pwm={u} "
        f"nozzle: goal=200 temp={y + 100} pwm=0.5 cputime={k * k / 5000:.3f} free=7{k % 9}\n"
        for k, (u, y) in enumerate(base)
    ]


def settings(count):
    return [f"[motor_{k}]\npin = PA{k}\ncurrent = 1.{k}\ntemp = {k}\n\n" for k in range(count)]


@pytest.mark.parametrize("sections", [0, 150, 2000])
def test_status_lines_with_groups_between_dumps_of_settings(write, base, tables, sections):
    first, second = status(base[:200]), status(base[200:], start=900)
    first.insert(70, "Received 12.5: b'probe at 30.0,20.0'\n")
    path = write("".join(["Start\n", *settings(sections), *first, *settings(sections), *second]))
    log = read_log(path, "bed pwm", ["bed temp", "nozzle temp"])
    rows = np.column_stack([base, base[:, 1] + 100])
    assert tables(log) == [rows[:200].tolist(), rows[200:].tolist()]
    assert (log.layout.time, log.layout.period) == ("time", 1)
    assert f"skipped {4 * sections + 1:,} line" in log.warnings[0]
    assert read_log(path, [], [2]).layout.outputs == ("queue",)


def test_a_repeated_name_is_also_found_without_its_group(write, base, tables):
    lines = [f"bed: pwm={u} temp={y} nozzle: target=200 temp={y + 100}\n" for u, y in base]
    log = read_log(write("".join(lines)), "bed pwm", ["temp", "temp'"])
    assert tables(log) == [np.column_stack([base, base[:, 1] + 100]).tolist()]
    assert log.layout.outputs == ("temp", "temp'")


def modelica(path, rows, *, turned=True, kind="Atrajectory", clocked=None):
    def letters(lines):
        width = max(map(len, lines))
        return np.array([list(line.ljust(width)) for line in lines])

    variables = {
        "Time": ("Time in [s]", 0, 1),
        "gain.k": ("Gain [1]", 1, 2),
        "valve.u": ("Opening", 2, 2),
        "tank.port[1].T": ("Temperature [K|degC]", 2, 3),
        "tank.minus": ("", 2, -3),
        "clock.time": ("", 2, 1),
    }
    if clocked is not None:
        variables = {"pid.time": ("", 3, 1), **variables, "pid.y": ("", 3, 2)}
    matrices = {
        **({} if clocked is None else {"data_3": clocked}),
        "name": letters([*variables]),
        "description": letters([about for about, _, _ in variables.values()]),
        "dataInfo": np.array([[*place, 0, -1] for _, *place in variables.values()], "i4"),
        "data_1": np.array([[0, 3.0], [30, 3.0]]),
        "data_2": rows,
    }
    matrices = {name: value.T.copy() if turned else value for name, value in matrices.items()}
    about = letters([kind, "1.1", "", "binTrans" if turned else "binNormal"])
    savemat(path, {"Aclass": about, **matrices}, format="4")
    return path


@pytest.mark.parametrize("turned", [True, False])
@pytest.mark.parametrize("precision", ["f4", "f8"])
def test_a_modelica_result_with_aliases_and_events(tmp_path, base, turned, precision):
    rows = np.column_stack([0.1 * np.arange(300), base])
    before = rows[5::5] * [1, 0, 0]  # an event on an output point, whose later row counts
    between = np.repeat(rows[:-1:3] + np.array([0.0371, 50, 50]), 2, axis=0)
    stored = np.vstack([before, rows, between, rows[-1:]])
    stored = stored[np.argsort(stored[:, 0], kind="stable")].astype(precision)
    path = modelica(tmp_path / "dsres.mat", stored, turned=turned)
    log = read_log(path, "valve.u", ["tank.port[1].T", "tank.minus"])
    (segment,) = log.segments
    assert np.hstack([segment.inputs, segment.outputs]) == pytest.approx(
        base[:, [0, 1, 1]] * [1, 1, -1]
    )
    assert (log.layout.time, log.layout.period, log.layout.units[1]) == ("Time", 0.1, "K")
    with pytest.raises(InputError, match="never changes"):
        read_log(path, "gain.k", "tank.minus")


@pytest.mark.parametrize("turned", [True, False])
def test_a_clocked_modelica_variable_comes_from_its_own_matrix(tmp_path, base, tables, turned):
    rows = np.column_stack([0.1 * np.arange(300), base])
    clocked = np.column_stack([0.3 * np.arange(1, 100), 100 + np.arange(99)])
    path = modelica(tmp_path / "a.mat", rows, turned=turned, clocked=clocked)
    log = read_log(path, "pid.y", "tank.port[1].T")
    assert tables(log) == [np.column_stack([clocked[:, 1].repeat(3), base[3:, 1]]).tolist()]
    assert log.layout.time == "Time" and 'other times for "pid.y"' in log.warnings[0]


def test_a_modelica_result_at_the_solvers_steps_is_uneven(tmp_path, base):
    times = np.cumsum(np.random.default_rng(0).uniform(0.01, 1, 300))
    path = modelica(tmp_path / "a.mat", np.column_stack([times, base]))
    assert "data.period=" in read_log(path, "valve.u", "tank.minus").warnings[-1]
    with pytest.raises(InputError, match="AlinearSystem"):
        read_log(modelica(path, base, kind="AlinearSystem"), [], "y")


def test_hdf5_datasets_that_would_read_as_zeros(tmp_path):
    layout = h5py.VirtualLayout((9,), float)
    layout[:] = h5py.VirtualSource("part.h5", "raw", (9,))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("y", layout)
        file.create_dataset("z", (9,), float)
    for name, cause in (("y", r"virtual dataset.*part\.h5"), ("z", "never written")):
        with pytest.raises(InputError, match=cause):
            read_log(tmp_path / "a.h5", [], name)


def appended(path, base, *clocks):
    for rows, (start, step) in zip(np.split(base, len(clocks)), clocks, strict=True):
        clock = {"wf_increment": step, "wf_start_time": np.datetime64("2025-03-01T00:00") + start}
        with nptdms.TdmsWriter(path, "a") as writer:
            for part, known in zip(np.split(rows, 2), (clock, {}), strict=True):
                columns = zip("uy", part.T.copy(), strict=True)
                writer.write_segment([nptdms.ChannelObject("rig", *c, known) for c in columns])
    return path


def test_tdms_channels_in_different_units_of_time_share_one_clock(tmp_path, base, tables):
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for name, values, unit, step in (
            ("u", base[:, 0], "s", 0.25),
            ("y", base[2:, 1], "ms", 250),
        ):
            clock = {"wf_increment": float(step), "wf_xunit_string": unit}
            clock["wf_start_offset"] = 500.0 * (name == "y")
            writer.write_segment([nptdms.ChannelObject("rig", name, values.copy(), clock)])
    log = read_log(tmp_path / "a.tdms", "u", "y")
    assert (tables(log), log.layout.period) == ([base[2:].tolist()], 0.25)


def test_tdms_recordings_keep_their_own_clocks(tmp_path, base, tables):
    paused = appended(tmp_path / "a.tdms", base, (0, 0.6), (1, 0.6), (9, 0.6))
    assert tables(read_log(paused, "u", "y")) == [base[:200].tolist(), base[200:].tolist()]
    path = appended(tmp_path / "b.tdms", base, (0, 0.1), (0, 0.125))
    with pytest.raises(InputError, match=r'"rig\.10Hz\.u", "rig\.8Hz\.u"'):
        read_log(path, "u", "y")
    log = read_log(path, "rig.8Hz.u", "rig.8Hz.y")
    assert (tables(log), log.layout.period) == ([base[150:].tolist()], 0.125)


@pytest.mark.parametrize("kind", [str, float])
def test_dictionary_encoded_parquet_in_small_row_groups(tmp_path, base, tables, kind):
    times = pa.array(pd.date_range("2025-01-01", periods=300, freq="2s")).dictionary_encode()
    y = pa.array(map(kind, base[:, 1])).dictionary_encode()
    parquet.write_table(pa.table({"time": times, "u": base[:, 0], "y": y}), tmp_path / "a", 70)
    log = read_log(tmp_path / "a", "u", "y")
    assert (tables(log), log.layout.period) == ([base.tolist()], 2)

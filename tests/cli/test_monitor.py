import csv
import io
import runpy
import shlex
import sys

import numpy as np
import pytest

from zonoreach.data.logs import files


@pytest.fixture
def monitor(command, trained):
    return lambda **options: command("monitor", predictor=trained, **options)


def lines(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_noisier_sensors_are_adapted_to(monitor, heater):
    result = monitor(log=heater / "later.csv")
    found = lines(result.out)
    assert result.status == 0 and "595 rows checked" in result.err
    assert result.err.count("left the envelope") <= 1
    assert '"T1" looks noisier' in found[-1]["alarm"] and "Train again" not in result.err
    for line in found:
        inside = all(
            float(line[f"{name}_lower"]) <= float(line[name]) <= float(line[f"{name}_upper"])
            for name in ("T1", "T2")
        )
        assert (line["missed"], line["guarantee"]) == ("0" if inside else "1", "long_run")
    assert 0.03 < np.mean([int(line["missed"]) for line in found[1000:]]) < 0.07


def test_a_file_standard_input_and_out_agree(monitor, heater, tmp_path, monkeypatch):
    log, out = heater / "history.csv", tmp_path / "new" / "out.csv"
    expected = monitor(log=log).out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(log.read_bytes())))
    assert monitor(log="-").out == expected
    assert monitor(log=log, out=out).out == "" and out.read_text() == expected


def test_a_followed_file_is_answered_as_it_grows(monitor, heater, tmp_path, monkeypatch):
    text, log, out = (heater / "history.csv").read_text(), tmp_path / "log", tmp_path / "out"
    pieces, written = [text[400:500], text[500:]], []
    log.write_text(text[:400])

    def wait(seconds):
        written.append(len(out.read_text()))
        if not pieces:
            raise KeyboardInterrupt
        with log.open("a") as file:
            file.write(pieces.pop(0))

    with monkeypatch.context() as patch:
        patch.setattr(files, "time", type("Clock", (), {"sleep": wait}))
        result = monitor(log=log, follow="true", out=out)
    assert result.status == 0 and "25 rows checked" in result.err
    assert 0 < written[0] < written[1] < written[2]
    assert out.read_text() == monitor(log=heater / "history.csv").out


@pytest.mark.parametrize("gap", ["empty cell", "lost row"])
def test_no_set_is_predicted_across_a_gap(monitor, save, rows, gap):
    log = rows("history")
    log[15, 3] = np.nan
    found = lines(monitor(log=save(log if gap == "empty cell" else np.delete(log, 15, 0))).out)
    steps = [int(line["steps_ahead"]) for line in found]
    assert steps == [s for n in (10, 9) for k in range(1, n + 1) for s in range(1, min(k, 5) + 1)]


def test_rows_that_go_unchecked_are_reported(monitor, save, rows):
    log = rows("later")
    result = monitor(log=save(np.concatenate([log[:10], log[10:100:2]])))
    assert result.err.count("nothing is being checked") == 1


def test_a_bad_cell_stops_it_and_earlier_lines_stay(monitor, heater, tmp_path):
    log, out = tmp_path / "log.csv", tmp_path / "out.csv"
    log.write_text((heater / "history.csv").read_text() + "300,1,1,err,3\n")
    result = monitor(log=log, out=out)
    assert result.status == 2 and 'line 32: column "T1" holds "err"' in result.err
    assert lines(out.read_text())[-1]["line"] == "31"


def test_refusals_leave_an_earlier_output(monitor, refused, save, rows, tmp_path):
    out, log = tmp_path / "out.csv", rows("history")
    out.write_text("earlier")
    refused(monitor(log=save(log[:5]), out=out), "no 6 complete rows")
    refused(monitor(log=save(log[::2]), out=out), "one every 10")
    refused(monitor(log=save(log[:, :4], "time,Q1,Q2,T1"), out=out), 'no column "T2"')
    refused(monitor(log=save(log), out=out, rate=0), "rate")
    refused(monitor(log=save(log), out=out, false_alarms=5000), "between 0 and 1")
    refused(monitor(log=out, out=out), "overwrite the log")
    assert out.read_text() == "earlier"


@pytest.mark.parametrize(
    ("fault", "alarm"),
    [("heater", '"Q1" seems to have no effect since line 20'), ("drift", '"T2" looks biased')],
)
def test_a_fault_is_named_at_once_and_nobody_is_told_to_learn_it(
    monitor, save, heater, rng, fault, alarm
):
    made = runpy.run_path(heater / "make_log.py")
    inputs = np.column_stack([made["power"](300, rng), made["power"](300, rng)])
    acting, since = inputs.copy(), np.maximum(np.arange(300) - 199, 0)
    acting[200:, 0] *= fault != "heater"
    outputs = made["ROOM"] + made["rig"](0.1).simulate(np.full((1, 4), 20.0), acting[None], rng)[0]
    outputs[:, 1] += 0.03 * since * (fault == "drift")
    result = monitor(log=save(np.column_stack([10 * np.arange(300), inputs, outputs])))
    alarms = {int(line["line"]): line["alarm"] for line in lines(result.out)}
    assert not any(alarms[line] for line in range(7, 202)) and alarm in alarms[232]
    assert f"Alarms: {alarm}" in result.err and "Train again" not in result.err


@pytest.fixture
def stuck(save, rows):
    """T1 repeats the reading of line 101 up to line 400."""
    log = rows("later")
    log[100:399, 3] = log[99, 3]
    return save(log)


def test_a_stuck_sensor_is_named_and_its_rows_do_not_count(monitor, stuck):
    result = monitor(log=stuck)
    assert result.err.count('"T1" has read') == 1 and "Line 401: the sensor no" in result.err
    assert '"T1" looks stuck since line 101' in result.err and "Train again" not in result.err
    unearned = sorted({int(row["line"]) for row in lines(result.out) if row["guarantee"] == "none"})
    assert unearned[0] < 120 and unearned == list(range(unearned[0], 401))
    assert f"{590 - len(unearned)} rows checked" in result.err  # 5 more are a new history


@pytest.mark.parametrize("name", ["evaluate", "recalibrate"])
def test_the_other_commands_on_later_rows_name_it_too(command, trained, stuck, tmp_path, name):
    printed = " ".join(
        command(name, predictor=trained, log=stuck, out=tmp_path / "new").out.split()
    )
    assert "last 300 rows" in printed and "seems frozen" in printed and "has changed" not in printed


@pytest.mark.slow
def test_the_command_that_trains_again_keeps_the_options(command, train_log, heater, save, rows):
    options = ["data.loop=open", "data.split=time", "order=5", "+trainer.max_steps=3"]
    folder, log = train_log(heater / "rig.csv", *options)[0], rows("later")
    log[:, 1] /= 2  # the first heater has twice its gain
    for place in (folder, folder / "predictor"):
        printed = command("monitor", predictor=place, log=save(log)).err
        again = shlex.split(printed.partition("Train again: zonoreach ")[2].splitlines()[0])
        assert {*options[:3], "experiment=smoke", f"data.path={save(log)}"} <= {*again}
        assert "rig.csv" not in printed and "hydra" not in printed
    new = save(log).with_name("new")
    assert command(*again, f"hydra.run.dir={new}").status == 0
    assert "max_steps: 3" in (new / "config.yaml").read_text()

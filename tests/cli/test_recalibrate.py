import numpy as np
import pytest

import zonoreach


@pytest.fixture
def out(tmp_path):
    return tmp_path / "new"


@pytest.fixture
def recalibrate(command, trained, out):
    return lambda **options: command("recalibrate", **{"predictor": trained, "out": out} | options)


@pytest.fixture
def ask(rows):
    history, plan = rows("history"), rows("plan")
    return lambda folder: zonoreach.load(folder).predict(history[:, 3:], history[:, 1:3], plan)


@pytest.fixture
def runs(save, rows, as_runs, tmp_path):
    for number, run in enumerate(as_runs(rows("later"), 30)):
        save(run, name=f"runs/{number}.csv")
    return tmp_path / "runs"


def test_a_stricter_rule_widens_the_same_tube(recalibrate, ask, trained, out):
    assert recalibrate(delta=0.01, calibration="joint").status == 0
    before, after = ask(trained), ask(out)
    np.testing.assert_array_equal(after.center, before.center)
    assert (after.sets.radius > before.sets.radius).all()
    assert after.guarantee == "approximate" and "99% over all steps" in after.note


def test_noisier_data_widen_the_tube_and_refute_the_envelope(
    recalibrate, ask, trained, out, heater
):
    assert "envelope has no guarantee" in recalibrate(log=heater / "later.csv").out
    before, after = ask(trained), ask(out)
    assert (after.sets.radius > 1.5 * before.sets.radius).all()
    assert (before.envelope.guarantee, after.envelope.guarantee) == ("deterministic", "none")


@pytest.mark.parametrize(
    ("pattern", "split", "count", "guarantee"),
    [
        ("*", None, 30, "conformal"),
        ("*", "time", 330, "approximate"),
        ("1*", None, 121, "approximate"),
    ],
)
def test_only_one_window_a_run_earns_conformal(
    recalibrate, runs, out, pattern, split, count, guarantee
):
    assert recalibrate(log=runs / pattern, split=split).status == 0
    predictor = zonoreach.load(out)
    assert len(predictor.evidence.calibration.scores) == count
    assert predictor.evidence.claim.guarantee == guarantee
    assert predictor.envelope.status.objection  # windows that were not scored count against it


@pytest.mark.parametrize("first", [0, 1], ids=["timed", "untimed"])
def test_one_recording_in_many_files_is_not_conformal(recalibrate, save, rows, out, first):
    header = ",".join(["time", "Q1", "Q2", "T1", "T2"][first:])
    for number, piece in enumerate(np.split(rows("later")[:, first:], 30)):
        path = save(piece, header, f"pieces/{number}.csv")
    assert "not independent" in recalibrate(log=path.parent).out
    assert zonoreach.load(out).evidence.claim.guarantee == "approximate"


def test_fitted_rows_are_refused(recalibrate, refused, save, rows):
    rig = rows("rig")
    refused(recalibrate(log=save(np.concatenate([rows("later"), rig[100:200]]))), "trained on")
    refused(recalibrate(log=save(rig[1800:])), "trained on")


def test_refusals_write_nothing(recalibrate, refused, runs, heater, trained, out):
    refused(recalibrate(delta=0.0001), "at least 9999 calibration windows")
    refused(recalibrate(delta=0.001, log=heater / "later.csv"), "999 are needed")
    refused(recalibrate(delta="5%"), "must be a number")
    refused(recalibrate(delta=5), "between 0 and 1")
    refused(recalibrate(confidence=0.9), "no effect")
    refused(recalibrate(split="runs"), "no effect")
    refused(recalibrate(log=runs / "1*", split="runs"), "has 11 runs")
    refused(recalibrate(out=trained), "exists already")
    assert not out.exists()

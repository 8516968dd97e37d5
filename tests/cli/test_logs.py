"""Training on awkward logs, and asking the predictors that come of them."""

import json

import numpy as np
import pytest

import zonoreach

pytestmark = pytest.mark.slow

RUNS = "Q1,Q2,T1,T2,batch"


@pytest.fixture
def attempt(command, tmp_path):
    """Runs a training that is expected to be refused."""

    def run(path, *overrides, outputs="[T1,T2]"):
        data = [f"data.path={path}", "data.inputs=[Q1,Q2]", f"data.outputs={outputs}"]
        return command("train", "data=log", *data, f"hydra.run.dir={tmp_path / 'run'}", *overrides)

    return run


def warned(metrics, words):
    return any(words in warning for warning in metrics["warnings"])


def test_a_log_reports_adaptive_methods_and_no_more_than_approximate(trained):
    methods = json.loads((trained / "metrics.json").read_bytes())["methods"]
    for name in ("linear", "transformer"):
        assert methods[name]["guarantee"] == "approximate"
        assert methods[f"{name}_adaptive"]["guarantee"] == "long_run"
        assert 0.92 < np.mean(methods[f"{name}_adaptive"]["coverage"]) < 0.98


def test_bad_logs_are_refused_before_training(attempt, refused, save, rows, heater, tmp_path):
    rig, log = heater / "rig.csv", tmp_path / "log.csv"
    refused(attempt(rig, outputs="[T3]"), '"time", "Q1", "Q2", "T1", "T2"')
    refused(attempt(rig, "order=101"), "100")
    refused(attempt(rig, "horizon=201"), "200")
    refused(attempt(rig, "delta=0.01", "data.split=runs"), "1 run of 6 rows or more")
    refused(attempt(rig, "delta=0.001"), "2,000 usable rows, and 2,671 are needed")
    refused(attempt(save(rows("rig")[:59])), "59 usable rows, and 60 are needed")
    refused(attempt(save(rows("rig")[:149]), "data.split=time"), "149 usable rows, and 150 are")
    refused(attempt(save(rows("rig")[np.arange(2000) % 5 > 0])), "0 unbroken windows")
    log.write_text(rig.read_text() + "20000,1,1,err,3\n")
    refused(attempt(log), 'log.csv, line 2002: column "T1" holds "err"')
    log.write_text("")
    refused(attempt(log), "is empty")
    assert not (tmp_path / "run" / "checkpoints").exists()


def test_the_rows_asked_for_suffice(train_log, save, rows):
    for count, overrides in ((60, []), (150, ["data.split=time"])):
        _, metrics = train_log(save(rows("rig")[:count]), *overrides)
        tube = metrics["methods"]["transformer"]
        assert all(0 < width < np.inf for width in tube["width"])
        assert min(use["count"] for use in metrics["data_use"]) > 0


def test_runs_earn_conformal_and_stay_apart_in_later_files(
    train_log, command, refused, save, rows, heater, tmp_path
):
    def labelled(log, length, *, shuffled=True):
        pieces = np.split(log, range(length, len(log), length))
        order = np.random.default_rng(0).permutation(len(pieces))
        log = np.concatenate([pieces[k] for k in order]) if shuffled else log
        runs = np.repeat(np.arange(len(pieces)), [len(pieces[k]) for k in order])
        return save(np.column_stack([log[:, 1:], runs]), RUNS)

    folder, metrics = train_log(labelled(rows("rig")[:1983], 20), "data.run=batch", "order=5")
    found = metrics["methods"]["transformer"]
    assert (found["guarantee"], found["tested"]) == ("conformal", 24)
    assert warned(metrics, "left out (1 of them)")
    history = save(np.column_stack([rows("history")[:, 1:], np.arange(30) // 28]), RUNS)
    result = command("predict", predictor=folder, history=history, plan=heater / "plan.csv")
    refused(result, "line 30: another run starts here")
    later = labelled(rows("later"), 20)
    assert "450 rows checked" in command("monitor", predictor=folder, log=later).err
    result = command("recalibrate", predictor=folder, log=later, out=tmp_path / "new")
    assert "30 windows. Guarantee: conformal" in result.out
    chained = labelled(rows("later"), 20, shuffled=False)
    result = command("recalibrate", predictor=folder, log=chained, out=tmp_path / "chained")
    assert "30 windows. Guarantee: approximate" in result.out


def test_labelled_pieces_of_one_recording_do_not_earn_conformal(train_log, save, rows):
    log = save(np.column_stack([rows("rig")[:, 1:], np.arange(2000) // 20]), RUNS)
    _, metrics = train_log(log, "data.run=batch", "data.split=runs", "order=5")
    assert metrics["methods"]["transformer"]["guarantee"] == "approximate"
    assert warned(metrics, "pieces of one recording")


@pytest.mark.parametrize(("files", "guarantee"), [(76, "conformal"), (75, "approximate")])
def test_too_few_files_fall_back_to_time_order(train_log, save, rows, as_runs, files, guarantee):
    for number, run in enumerate(as_runs(rows("rig"), 80)[:files]):
        path = save(run, name=f"runs/{number}.csv")
    _, metrics = train_log(path.parent, "order=3")
    assert metrics["methods"]["transformer"]["guarantee"] == guarantee
    assert warned(metrics, "needs 76") == (guarantee == "approximate")


def test_one_recording_in_many_files_is_not_conformal(train_log, save, rows):
    for number, piece in enumerate(np.split(rows("rig"), 80)):
        path = save(piece, name=f"pieces/{number}.csv")
    _, metrics = train_log(path.parent, "order=3")
    assert metrics["methods"]["transformer"]["guarantee"] == "approximate"
    assert warned(metrics, "not independent")


def test_no_inputs_and_one_step(train_log, command, refused, heater):
    folder, _ = train_log(heater / "rig.csv", "horizon=1", inputs="[]")
    files = {"predictor": folder, "history": heater / "history.csv"}
    assert command("predict", "limits.T1=[20,60]", **files).status == 0
    refused(command("predict", plan=heater / "plan.csv", **files), "has no inputs")
    assert command("monitor", predictor=folder, log=files["history"]).status == 0


def test_constant_columns_gaps_and_glitches(train_log, command, refused, save, rows):
    log = rows("rig")
    log[:, 2], log[:, 4], log[::400, 3], log[1300, 3] = 7.3, 21.1, np.nan, 9999
    folder, metrics = train_log(save(log))
    for words in ('"Q2" is constant', '"T2" is constant', "5 rows with an empty", "holds 9999"):
        assert warned(metrics, words)

    def predict(plan, names, warmer=0):
        history = save(log[1100:1130] + warmer * np.eye(5)[3])
        files = {"history": history, "plan": save([plan] * 5, names, "plan.csv")}
        return command("predict", "limits.T1=[-1e4,1e4]", predictor=folder, **files)

    assert predict([50], "Q1").status == predict([50, 7.3], "Q1,Q2").status == 0
    assert predict([50, 7.4], "Q1,Q2").status == 1
    assert predict([50], "Q1", warmer=100).status == 1
    refused(predict([50, 99], "Q1,Q22"), 'no column "Q2"')


def test_an_input_that_fitting_never_saw_move_has_no_guarantee(train_log, save, rows):
    log = rows("rig")
    log[:1200, 2] = 50
    predictor = zonoreach.load(train_log(save(log), "data.split=time", "order=5")[0])

    def tube(row):
        return predictor.predict(log[:row, 3:], log[:row, 1:3], log[row : row + 5, 1:3])

    assert tube(1100).guarantee == "approximate"
    assert tube(1400).guarantee == "none" and '"Q2" stayed at 50' in tube(1400).note


def test_odd_names_stay_text(train_log, command, save, rows, tmp_path, figures):
    header = "Zeit,Heater 1 (%),Größe,T1 [°C],=1+<b>$x$"
    log = save(rows("rig")[:1000], header, "Prüfstand (2).csv")
    folder, metrics = train_log(
        log, "order=3", inputs='["Heater 1 (%)","Größe"]', outputs='["T1 [°C]",5]'
    )
    assert [*metrics["inputs"], *metrics["outputs"]] == header.split(",")[1:]
    assert "<b>$x$" not in (folder / "report.html").read_text(encoding="utf-8")
    history = save(rows("history"), header)
    result = command(
        *("predict", "limits.T1 [°C]=[20,60]", "limits.=1+<b>$x$=[0,99]", "format=csv"),
        predictor=folder,
        history=history,
        plan=save([[70, 90, 40]] * 5, "heater 1_min,heater 1_max,größe", "plan.csv"),
        plot=tmp_path / "plot.svg",
    )
    assert result.status == 0 and ",'=1+<b>$x$," in result.out
    assert ",'=1+<b>$x$_lower," in command("monitor", predictor=folder, log=history).out

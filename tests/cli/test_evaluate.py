import json

import numpy as np
import pytest

import zonoreach
from zonoreach.cli.options import Options


@pytest.mark.slow
def test_the_figures_are_those_of_predict(command, trained, heater, rows, tmp_path, figures):
    out = tmp_path / "scored"
    result = command(
        "evaluate", predictor=trained, log=heater / "later.csv", out=out, format="json"
    )
    metrics = json.loads(result.out)
    assert (result.status, metrics) == (0, json.loads((out / "metrics.json").read_bytes()))
    assert "data:image/png" in (out / "report.html").read_text()
    predictor = zonoreach.load(trained)
    order, length = predictor.order, predictor.order + predictor.horizon
    windows = np.lib.stride_tricks.sliding_window_view(rows("later"), length, axis=0).mT
    u, y = windows[..., 1:3], windows[..., 3:]
    tube = predictor.predict(y[:, :order], u[:, :order], u[:, order:])
    log = rows("later")
    free = predictor.simulate(log[:order, 3:], log[:order, 1:3], log[order:, 1:3])
    rmse = np.sqrt(np.square(log[order:, 3:] - free).mean(axis=0))
    assert metrics["simulation"]["rmse"] == pytest.approx(rmse)
    assert metrics["simulation"]["fit"] == pytest.approx(100 * (1 - rmse / log[order:, 3:].std(0)))
    assert {"free_run", "correlations", "bode"} <= {path.stem for path in out.glob("figures/*")}
    for name, found in (("transformer", tube), ("envelope", tube.envelope)):
        entry = metrics["methods"][name]
        assert entry["coverage"] == pytest.approx(found.sets.contains(y[:, order:]).mean(axis=0))
        assert entry["width"] == pytest.approx((found.upper - found.lower).mean(axis=(0, 2)))


def test_a_changed_plant_loses_every_guarantee(command, trained, rows, save, tmp_path, monkeypatch):
    log = rows("later")
    log[:, 3:] = 5 * log[:, 3:] + np.random.default_rng(0).normal(size=(len(log), 2))
    monkeypatch.chdir(tmp_path)
    result = command("evaluate", predictor=trained, log=save(log))
    assert "Alarms:" in result.out and "For this regime" not in " ".join(result.out.split())
    (path,) = tmp_path.glob("outputs/evaluations/*/metrics.json")
    assert {e["guarantee"] for e in json.loads(path.read_bytes())["methods"].values()} == {"none"}


def test_refusals_write_nothing(command, refused, trained, heater, rows, save, tmp_path):
    def evaluate(log, out=tmp_path / "out"):
        return command("evaluate", predictor=trained, log=log, out=out)

    refused(evaluate(heater / "rig.csv"), "was trained on")
    refused(evaluate(save(rows("later")[:6])), "Give a longer log")
    refused(evaluate(heater / "later.csv", trained), "exists already")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_failure_does_not_block_the_rerun(
    command, trained, heater, tmp_path, monkeypatch, figures
):
    def full(*arguments, **options):
        raise OSError("No space left")

    options = {"predictor": trained, "log": heater / "later.csv", "out": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr("zonoreach.evaluation.report.run.render_page", full)
        assert command("evaluate", **options).status == 2
    assert not any(tmp_path.iterdir())
    (tmp_path / ".killed.partial").mkdir()
    assert command("evaluate", **options).status == 0
    assert any((tmp_path / "figures").iterdir())


def test_a_folder_is_new_until_its_predictor_is_complete(trained, tmp_path):
    zonoreach.load(trained).save(tmp_path)
    options = Options([f"out={tmp_path}"], ["out"])
    with pytest.raises(zonoreach.InputError, match="exists already"):
        options.new_folder("out")
    (tmp_path / "predictor.json").rename(tmp_path / ".predictor.json.77.partial")
    assert options.new_folder("out") == tmp_path


def test_a_log_at_another_period_is_refused(command, refused, trained, rows, save, tmp_path):
    slow = save(rows("later") * [1.2, 1, 1, 1, 1])
    for name in ("evaluate", "recalibrate", "monitor"):
        refused(command(name, predictor=trained, log=slow, out=tmp_path / name), "every 12 on")

"""model=none: the closed-form models alone, without torch or Lightning."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import zonoreach
from zonoreach.cli import main

pytestmark = pytest.mark.slow

RIG = Path(__file__).parents[2] / "stored" / "rig.csv"
LATER = Path(__file__).parents[3] / "examples" / "heater" / "later.csv"
LOG = ["data=log", f"data.path={RIG}", "data.inputs=[Q1,Q2]", "data.outputs=[T1,T2]", "order=2"]
PROGRAM = """
import sys
import numpy as np
import zonoreach
from zonoreach.cli import main

log, *arguments = sys.argv[1:]
assert main(arguments) == 0
rows = np.loadtxt(log, delimiter=",", skiprows=1)
predictor = zonoreach.fit(rows[:, 3:], rows[:, 1:3], model="none", order=2, horizon=2)
predictor.predict(rows[:-2, 3:], rows[:-2, 1:3], rows[-2:, 1:3])
loaded = {"torch", "pytorch_lightning", "lightning_fabric"} & sys.modules.keys()
assert not loaded, loaded
"""


def on_log(folder, *overrides):
    return ["train", "experiment=smoke", "horizon=2", *LOG, *overrides, f"hydra.run.dir={folder}"]


def test_the_command_and_fit_load_neither_torch_nor_lightning(read, tmp_path):
    arguments = on_log(tmp_path, "model=none", "trainer=ddp")
    subprocess.run([sys.executable, "-c", PROGRAM, RIG, *arguments], check=True)
    assert read(tmp_path / "run.json")["status"] == "finished"
    assert "No network was trained." in (tmp_path / "report.html").read_text()
    assert (tmp_path / "figures" / "tubes.png").exists()


def test_it_answers_as_a_run_that_drops_its_network(read, tmp_path):
    rows = np.loadtxt(RIG, delimiter=",", skiprows=1)
    tubes, metrics = [], []
    for model in ("none", "tiny"):
        assert main(on_log(tmp_path / model, f"model={model}")) == 0
        predictor = zonoreach.load(tmp_path / model)
        tubes.append(predictor.predict(rows[:-30, 3:], rows[:-30, 1:3], rows[-30:, 1:3]))
        metrics.append(read(tmp_path / model / "metrics.json"))
    np.testing.assert_allclose(*([tube.lower, tube.upper] for tube in tubes))
    assert metrics[0]["methods"] == metrics[1]["methods"]
    assert metrics[0].keys() == metrics[1].keys()


def test_its_folder_serves_the_other_commands(dashboard, tmp_path, capsys):
    run = tmp_path / "run"
    assert main(on_log(run, "model=none", "logger=wandb")) == 0
    assert dashboard(run).exits == [0]
    assert "mean_width/transformer" in dashboard(run).summary
    assert main(["evaluate", f"predictor={run}", f"log={LATER}", f"out={tmp_path}/new"]) == 0
    assert main(["export", f"predictor={run}", f"out={tmp_path / 'run.onnx'}"]) == 0
    capsys.readouterr()
    assert main(on_log(run, "model=none", "logger=wandb")) == 0
    assert "holds this run, finished" in capsys.readouterr().out
    assert main(on_log(run, "model=tiny")) == 2


def test_a_sweep_sets_it_beside_a_network(train, tmp_path, capsys):
    assert train(tmp_path, "-m", "model=none,tiny", "plant=duffing", "query=measured") == 0
    capsys.readouterr()
    assert main(["report", str(tmp_path)]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [row[0] for row in rows if "monte_carlo" in row] == ["none", "tiny"]


@pytest.mark.parametrize("query", ["ensemble", "measured"])
def test_a_simulated_plant_gets_the_calibrated_linear_model(train, read, tmp_path, query):
    assert train(tmp_path, "model=none", f"query={query}") == 0
    entry = read(tmp_path / "metrics.json")["methods"]["transformer"]
    assert (entry["answered_by"], entry["guarantee"]) == ("linear", "conformal")
    assert np.mean(entry["coverage"]) == pytest.approx(0.95, abs=0.04)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("objective=labels", "rules out objective=labels"),
        ("certificate=envelope", "rules out objective=labels"),
        ("logger=tensorboard", "without its loggers"),
        ("model.width=8", "model.width"),
    ],
)
def test_what_needs_a_network_is_refused(train, tmp_path, capsys, override, cause):
    assert train(tmp_path, "model=none", override) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line

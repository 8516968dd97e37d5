"""A module and baselines of the user's, and what a run costs."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import zonoreach
from zonoreach import Guarantee, Tube, Zonotope
from zonoreach.cli import main
from zonoreach.training.baselines import fit_baselines

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_parts"
RIG = Path(__file__).parents[1] / "stored" / "rig.csv"
LOG = f"data=log data.path={RIG} data.inputs=[Q1,Q2] data.outputs=[T1,T2] order=2 model=none"
SMALL = "experiment=smoke plant=duffing query=measured horizon=3 order=2 data.unseen_experiments=0"
CQR = "methods.cqr._target_=my_baseline.QuantileRegression"

pytestmark = pytest.mark.slow


def persistence(query, radius=1.0):
    latest = query.outputs.center[..., -1:, :].repeat(query.dimensions.horizon, axis=-2)
    return Tube(Zonotope.box(latest, radius), Guarantee.NONE, "the latest output")


def one_step(query):
    return Tube(Zonotope.box(query.outputs.center[..., -1:, :], 1.0), Guarantee.NONE, "")


class Recorder:
    given = ()

    def fit(self, *given):
        Recorder.given = given

    __call__ = staticmethod(persistence)


class Unfit(Recorder):
    def fit(self, examples):
        """It takes too few arguments."""


@pytest.fixture(scope="module", autouse=True)
def importable():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(EXAMPLE)
        yield


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    parts = f"{CQR} methods.cqr.iterations=20 module._target_=my_parts.NoisyPrompts"
    swept = ["+module.noise=0,0.5", f"hydra.sweep.dir={folder}"]
    assert main(["train", "-m", *SMALL.split(), *parts.split(), *swept]) == 0
    assert main(["report", str(folder)]) == 0
    return folder


def read(folder, name):
    return json.loads((folder / name).read_text())


def test_a_modules_own_setting_is_swept(sweep):
    quiet, noisy = (read(sweep / job, "metrics.json")["history"] for job in "01")
    assert quiet["train_loss"] != noisy["train_loss"]
    checkpoint = torch.load(sweep / "1" / "checkpoints" / "best.ckpt", weights_only=True)
    assert checkpoint["hyper_parameters"]["noise"] == 0.5


def test_quantile_regression_covers_and_stands_in_every_table(sweep):
    methods = read(sweep / "0", "metrics.json")["methods"]
    assert np.mean(methods["cqr"]["coverage"]) == pytest.approx(0.95, abs=0.03)
    assert np.mean(methods["cqr"]["width"]) < 2 * np.mean(methods["linear"]["width"])
    assert methods["cqr"]["guarantee"] == "conformal"
    tables = ["summary.csv", "summary.tex", "summary.html", "steps.csv", "steps.tex"]
    for name in [*tables, "0/report.html"]:
        assert "cqr" in (sweep / name).read_text(encoding="utf-8"), name


def test_the_cost_stands_beside_the_width(sweep):
    cost = read(sweep / "0", "run.json")["cost"]
    weights = torch.load(sweep / "0" / "checkpoints" / "best.ckpt", weights_only=True)["state_dict"]
    assert cost["parameters"] == sum(weight.numel() for weight in weights.values())
    assert cost["training_seconds"] > 0 and cost["query_seconds"] > 0
    with (sweep / "summary.csv").open(encoding="utf-8") as file:
        row = next(row for row in csv.DictReader(file) if row["method"] == "transformer")
    assert {name: float(row[name]) for name in cost} == pytest.approx(cost)
    assert f"{cost['parameters']:,}" in (sweep / "summary.html").read_text(encoding="utf-8")


def test_a_function_is_a_baseline_and_its_rmse_is_that_of_its_centre():
    function = [f"methods.last._target_={__name__}.persistence", "methods.last.radius=0.25"]
    study = zonoreach.datamodule(*SMALL.split(), *function).study
    entry = study.evaluate(study.finish(None)).metrics["methods"]["last"]
    test = study.task.split.test
    errors = test.outcomes[:, 0] - test.query.outputs.center[:, -1:]
    np.testing.assert_allclose(entry["rmse"], np.sqrt(np.mean(errors**2, axis=(0, 2))))
    np.testing.assert_allclose(entry["width"], 0.5)


def test_on_one_log_a_baseline_earns_no_proof(train):
    metrics, folder = train(f"{LOG} {CQR}", base="")
    assert metrics["methods"]["cqr"]["guarantee"] == "approximate"
    assert np.mean(metrics["methods"]["cqr"]["coverage"]) > 0.85
    assert read(folder, "run.json")["cost"]["parameters"] == 0


def test_a_baseline_fits_calibrates_and_is_tested_on_different_rows():
    study = zonoreach.datamodule(*LOG.split(), f"methods.a._target_={__name__}.Recorder").study
    fit_baselines(study.task.split, study.settings, study.finish(None).tested)
    fitting, calibration, delta = Recorder.given
    steps = [
        {run.tobytes() for run in examples.outcomes[:, 0, :3]}
        for examples in (fitting, calibration, study.task.split.test)
    ]
    assert len(set.union(*steps)) == sum(map(len, steps))
    assert delta == 0.05


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("methods.linear._target_=my_baseline.QuantileRegression", "built-in method"),
        (f"{CQR} methods.cqr.rounds=3", "rounds"),
        ("methods.a._target_=builtins.dict", "a callable from Query to Tube"),
        (f"methods.a._target_={__name__}.one_step model=none", "must answer with a Tube of"),
        (f"methods.a._target_={__name__}.Unfit", "(fitting, calibration, delta)"),
        ("+module.width=7", "no effect"),
        ("module._target_=pytorch_lightning.LightningModule", "subclass of zonoreach.training"),
        ("module._target_=my_parts.NoisyPrompts +module.nois=1", "'nois'"),
    ],
)
def test_a_part_that_does_not_fit_is_refused(capsys, tmp_path, overrides, cause):
    assert main(["train", *SMALL.split(), *overrides.split(), f"hydra.run.dir={tmp_path}"]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.glob("checkpoints/*.ckpt"))

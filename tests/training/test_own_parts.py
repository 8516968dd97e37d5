import copy
import json
import os
import pickle
import shutil
import subprocess
import sys
from contextlib import chdir, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import zonoreach
from zonoreach.cli import main
from zonoreach.errors import InputError
from zonoreach.models.networks import MLP
from zonoreach.training import Calibrate, Coverage, SurrogateModule

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_parts"
QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
SMALL = "horizon=3 order=2 data.unseen_experiments=0"
DUFFING = f"plant=duffing query=measured {SMALL} data.training_queries=2000"
LEARNING = "trainer.epoch_samples=2000 trainer.max_epochs=12"
GRU = "model._target_=my_parts.Gru"

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:::pytorch_lightning")]


@contextmanager
def beside_the_example():
    """Afterwards its code can no longer be imported."""
    with chdir(EXAMPLE), pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", sys.path.copy())
        try:
            yield
        finally:
            for name in ("my_parts", "my_score"):
                sys.modules.pop(name, None)


@pytest.fixture(scope="module")
def own(train):
    """A run with the example's network, loss and logger, and with another optimiser."""
    parts = (
        f"{GRU} +model.width=24 objective._target_=my_parts.likelihood "
        "+objective.least_variance=0.0001 logger._target_=my_parts.JsonLines "
        "optimizer._target_=torch.optim.RMSprop"
    )
    with beside_the_example():
        return train(f"{DUFFING} {LEARNING} {parts}")


@pytest.fixture(scope="module")
def data():
    return zonoreach.datamodule("experiment=smoke", *DUFFING.split())


def fitted(module, data, *callbacks, **options):
    torch.manual_seed(0)
    calibrate = Calibrate()
    trainer = pl.Trainer(max_epochs=2, callbacks=[calibrate, *callbacks], **QUIET, **options)
    trainer.fit(module, datamodule=data)
    return trainer, calibrate.predictor


ELSEWHERE = """
import importlib.util, sys
sys.modules["torch"] = None
import numpy as np, zonoreach
assert importlib.util.find_spec("my_parts") is None
predictor, asked = zonoreach.load("predictor"), np.load("asked.npz")
tube = predictor.predict(asked["outputs"], asked["inputs"], asked["plan"])
np.save("ends.npy", [tube.lower, tube.upper])
"""


def test_a_predictor_gives_the_modules_answers_without_its_code_or_torch(own, data, tmp_path):
    metrics, folder = own
    predictor, query = zonoreach.load(folder), data.study.task.split.test.query[:50]
    with beside_the_example():
        sys.path.append(str(EXAMPLE))
        network = partial(__import__("my_parts").Gru, width=24)
        best = folder / "checkpoints" / "best.ckpt"
        module = SurrogateModule.load_from_checkpoint(best, network=network, weights_only=True)
    in_torch = copy.copy(predictor.model)
    vars(in_torch)["network"] = lambda *tokens: (
        module(*(torch.tensor(part).float() for part in tokens)).detach().double().numpy()
    )
    expected = predictor.evidence.calibration.apply(in_torch.sets(query))

    shutil.copytree(folder / "predictor", tmp_path / "predictor")
    parts = {name: getattr(query, name).center for name in ("outputs", "inputs", "plan")}
    np.savez(tmp_path / "asked.npz", **parts)
    only = os.environ | {"PYTHONPATH": str(Path(zonoreach.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", ELSEWHERE], cwd=tmp_path, env=only, check=True)
    ends = np.load(tmp_path / "ends.npy")
    assert ends == pytest.approx(np.array([expected.lower, expected.upper]), abs=1e-5)
    widths = {name: np.mean(entry["width"]) for name, entry in metrics["methods"].items()}
    assert widths["transformer"] < 0.9 * widths["linear"]  # so the network does answer


def test_such_a_predictor_exports_pickles_and_copies(own, data, tmp_path):
    predictor, query = zonoreach.load(own[1]), data.study.task.split.test.query[0]
    assert zonoreach.export_onnx(predictor, tmp_path / "own.onnx").error < 1e-3
    for other in (pickle.loads(pickle.dumps(predictor)), copy.deepcopy(predictor)):
        assert np.array_equal(other(query).upper, predictor(query).upper)


def test_a_loss_may_fall_below_zero_and_a_logger_hears_everything(own):
    metrics, folder = own
    losses = metrics["history"]["validation_loss"]
    assert len(losses) == 12 and min(losses) < 0 < losses[0]
    rows = [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]
    assert [row["val_loss"] for row in rows if "val_loss" in row] == pytest.approx(losses)
    assert "test_coverage" in rows[-1]
    settings = rows[0]["settings"]
    assert settings["model"] == {"_target_": "my_parts.Gru", "width": 24}
    assert settings["optimizer"].keys() == {"_target_", "lr", "weight_decay"}


def test_a_checkpoint_asks_for_its_network(own):
    with pytest.raises(InputError, match="as network="):
        SurrogateModule.load_from_checkpoint(own[1] / "checkpoints/best.ckpt", weights_only=True)


def test_a_network_learns_labels_and_resumes_to_the_same_end(train, tmp_path):
    asked, stop = f"{SMALL} {GRU}", "+callbacks.stop._target_=test_stop.Stop"
    (tmp_path / "test_stop.py").write_text(
        "import pytorch_lightning as pl\n"
        "class Stop(pl.Callback):\n"
        "    def on_train_epoch_start(self, trainer, module):\n"
        "        if trainer.current_epoch == 2:\n"
        "            raise OSError('stopped')\n"
    )
    command = ["train", "experiment=smoke", *asked.split(), f"hydra.run.dir={tmp_path / 'run'}"]
    with beside_the_example():
        sys.path.append(str(tmp_path))
        whole, _ = train(asked)
        assert main([*command, stop]) == 2
        assert main([*command, "+model.width=8"]) == 2  # that is another run
        assert main(command) == 0
    resumed = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert resumed["methods"] == whole["methods"]
    assert np.mean(whole["methods"]["transformer"]["coverage"]) == pytest.approx(0.95, abs=0.03)


def test_a_network_corrects_a_logs_model_and_exports(simulate, tmp_path):
    rng = np.random.default_rng(0)
    inputs, outputs = simulate(
        lambda y, u: 0.5 * y + np.sin(5 * u), lambda *_: rng.uniform(-2, 2), 2500, 0.02
    )
    overrides = ["experiment=smoke", "model=mlp", "trainer.max_epochs=20"]
    overrides += ["trainer.epoch_samples=2000", "trainer.batch_size=64"]
    overrides += ["callbacks=no_early_stopping"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        # Nonlinear terms would leave the network too little to correct.
        patch.setattr(
            "zonoreach.models.onestep.folds._with_nonlinear_terms", lambda *given: (given[2], 1.0)
        )
        predictor = zonoreach.fit(outputs, inputs, horizon=2, order=2, overrides=overrides)
    assert predictor.model.dynamics.share > 0
    assert zonoreach.export_onnx(predictor, tmp_path / "log.onnx").error < 1e-3


def test_a_score_is_used_and_runs_only_on_trust(train, data, tmp_path, capsys, monkeypatch):
    score = "calibration.score._target_=my_score.Padded +calibration.score.pad=0.3"
    query = data.study.task.split.test.query[0]
    with beside_the_example():
        metrics, folder = train(f"{DUFFING} {score}")
    assert np.mean(metrics["methods"]["linear"]["coverage"]) == pytest.approx(0.95, abs=0.03)
    export = ["export", f"predictor={folder}", f"out={tmp_path / 'own.onnx'}"]
    with beside_the_example():
        with pytest.raises(InputError, match=r"my_score\.Padded.*trust=True"):
            zonoreach.load(folder)
        assert main(export) == 2
        assert "my_score" not in sys.modules
        assert main([*export, "trust=true"]) == 0
        predictor = zonoreach.load(folder, trust=True).recalibrate(delta=0.1)
        thresholds = predictor.evidence.calibration.thresholds[:, None]
        padded = (predictor.model.sets(query).radius + 0.3) * thresholds
        assert predictor(query).sets.radius == pytest.approx(padded)
    # An earlier test in this process may have trained in a folder that holds the example.
    without_it = [entry for entry in sys.path if not (Path(entry) / "my_score.py").exists()]
    monkeypatch.setattr(sys, "path", without_it)
    with chdir(tmp_path):
        assert main([*export, "trust=true"]) == 2
    assert "No module named 'my_score'" in capsys.readouterr().err


class Rescaled(SurrogateModule):
    def forward(self, prompt, queries):
        return 3 * self.network(2 * prompt, queries).tanh() + 0.1


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_a_subclass_saves_its_own_forward(data, precision):
    module = Rescaled(width=16, heads=2, layers=1, hidden=16)
    trainer, predictor = fitted(module, data, precision=precision)
    samples = data.study.learner.samples()[1]
    saved = torch.tensor(predictor.model.network(samples.prompt, samples.queries))
    loss = data.study.learner.loss(saved, torch.tensor(samples.targets))
    assert float(loss) == pytest.approx(float(trainer.callback_metrics["val_loss"]), rel=1e-4)
    assert next(module.parameters()).dtype == getattr(torch, f"float{precision[:2]}")


class Whole(nn.Module):
    """It reads all query tokens at once."""

    def __init__(self, prompt, queries, outputs):
        super().__init__()
        self.layer = nn.LazyLinear(queries[0] * outputs)

    def forward(self, prompt, queries):
        return self.layer(queries.flatten(1)).unflatten(1, (queries.shape[1], -1))


def test_a_network_that_reads_ahead_earns_nothing_for_a_shorter_plan(data):
    _, predictor = fitted(SurrogateModule(network=Whole), data)
    vars(predictor.model).update(center_share=1.0)  # whether or not it has learnt enough
    query = data.study.task.split.test.query[0]
    assert predictor(query).guarantee == "conformal"
    assert predictor(query.first(2)).guarantee == "none"
    assert "reads ahead" in predictor(query.first(2)).note


def test_a_datamodule_carries_nothing_from_one_model_to_the_next(data):
    def metrics(source, module):
        coverage = Coverage()
        trainer, _ = fitted(module, source, coverage)
        trainer.test(module, datamodule=source, verbose=False)
        return coverage.metrics

    metrics(data, SurrogateModule(network=Whole))
    fresh = zonoreach.datamodule("experiment=smoke", *DUFFING.split())
    again, first = (metrics(source, SurrogateModule(network=MLP)) for source in (data, fresh))
    assert again == first


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("model._target_=nowhere.Net", "No module named 'nowhere'"),
        (f"{GRU} +model.depth=2", "unexpected keyword argument 'depth'"),
        ("model._target_=builtins.dict", "must be a torch.nn.Module"),
        ("+model.depth=2", "model.depth is not a setting"),
        ("objective._target_=torch.nn.Flatten", "(answer, targets)"),
        ("objective._target_=torch.nn.MSELoss +objective.reduction=none", "one number"),
        ("+objective.reduction=none", "objective.reduction is not a setting"),
        ("logger._target_=builtins.dict", "must name a pytorch_lightning.loggers.Logger"),
        ("calibration.score._target_=collections.Counter", "resize(sets, threshold)"),
        ("logger._target_=my_parts.JsonLines +logger.name=a", "keyword argument 'name'"),
        ("trainer.devices=[1,1]", "twice"),
    ],
)
def test_a_part_that_does_not_fit_is_refused_in_one_line(tmp_path, capsys, override, cause):
    asked = ["experiment=smoke", *DUFFING.split(), *override.split(), f"hydra.run.dir={tmp_path}"]
    with beside_the_example():
        assert main(["train", *asked]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "losses.csv").exists()

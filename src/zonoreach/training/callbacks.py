"""Calibration after training, and coverage in a test. The first process does both."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from zonoreach.errors import InputError
from zonoreach.evaluation.report.methods import briefs
from zonoreach.evaluation.tally import Tally
from zonoreach.models.trained import OnnxNetwork
from zonoreach.predictor import Predictor
from zonoreach.storage import plain
from zonoreach.training.conversion import converted
from zonoreach.training.datamodule import data_of
from zonoreach.training.history import History
from zonoreach.training.module import SurrogateModule
from zonoreach.training.results import write_results
from zonoreach.training.study import Trained

_DIVERGED = "The validation loss was never finite. Lower trainer.learning_rate."


class Calibrate(pl.Callback):
    """Makes the calibrated `predictor` when training ends, and saves it in `folder`/predictor.

    It takes the best weights of the first ModelCheckpoint that monitors something, or else the
    last ones. A test of other weights calibrates those first. Where `predictor` uses every row of
    a log, the module is tested with its like, made without the test rows.
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = folder
        self.predictor: Predictor | None = None
        self._trained: Trained | None = None
        self._weights: list[torch.Tensor] = []  # behind `_trained`

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """A network that cannot be saved is refused before it is trained."""
        _network_of(trainer, _surrogate(pl_module))

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        for kept in trainer.checkpoint_callbacks:
            if isinstance(kept, ModelCheckpoint) and kept.monitor and kept.best_model_path:
                if kept.best_model_score is not None and not kept.best_model_score.isfinite():
                    raise InputError(_DIVERGED)
                best = trainer.strategy.checkpoint_io.load_checkpoint(kept.best_model_path)
                pl_module.load_state_dict(best["state_dict"])
                break
        self._calibrate(trainer, pl_module)

    def on_test_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.is_global_zero:
            self._calibrate(trainer, pl_module)

    def _calibrate(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        module = _surrogate(pl_module)
        weights = [own.detach().cpu().clone() for own in (*module.parameters(), *module.buffers())]
        known = module.trained is not None and module.trained is self._trained
        if known and all(map(torch.equal, weights, self._weights)):
            return
        network = _network_of(trainer, module)
        with torch.inference_mode(False):
            self._trained = module.trained = data_of(trainer).study.finish(network)
        self.predictor, self._weights = self._trained.saved, weights
        if self.folder is not None:
            self.predictor.save(Path(self.folder) / "predictor")


def _surrogate(module: pl.LightningModule) -> SurrogateModule:
    if not isinstance(module, SurrogateModule):
        raise InputError(
            f"Calibrate and Coverage need a SurrogateModule, and {type(module).__name__} is none. "
            "Subclass zonoreach.training.SurrogateModule, or give it your network as network=."
        )
    return module


def _network_of(trainer: pl.Trainer, module: SurrogateModule) -> OnnxNetwork:
    """The module's own `forward`, which a subclass may have changed."""
    if not all(parameter.isfinite().all() for parameter in module.parameters()):
        raise InputError("Training has diverged. Lower trainer.learning_rate.")
    own = module.network if type(module).forward is SurrogateModule.forward else module
    return converted(module, data_of(trainer).study.learner.samples()[1], type(own).__name__)


class Coverage(pl.Callback):
    """In a test, logs every method's width and coverage, and keeps all figures in `metrics`.

    With a `folder` it writes metrics.json and the report there.
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = folder
        self.metrics: dict[str, Any] = {}
        self._tallies: dict[str, Tally] = {}

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        _surrogate(pl_module)

    def on_test_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        self._tallies = outputs or {}

    def on_test_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        assert isinstance(pl_module, SurrogateModule) and pl_module.trained is not None
        data = data_of(trainer)
        results = data.study.evaluate(pl_module.trained, self._tallies)
        self.metrics = plain(results.metrics | _training(trainer))
        for brief in briefs(self.metrics):
            figures = {
                f"mean_width/{brief.name}": brief.width,
                f"mean_coverage/{brief.name}": brief.coverage,
            }
            if brief.volume is not None:
                figures[f"mean_volume/{brief.name}"] = brief.volume
            pl_module.log_dict(figures, rank_zero_only=True)
        if self.folder is not None:
            write_results(Path(self.folder), data.study, self.metrics, results.pictures)


def _training(trainer: pl.Trainer) -> dict[str, Any]:
    """How and where the network was trained."""
    device, callbacks = trainer.strategy.root_device, trainer.callbacks  # type: ignore[attr-defined]
    return {
        "history": next((c.summary for c in callbacks if isinstance(c, History)), {}),
        "device": {
            "type": device.type,
            "name": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
            "processes": trainer.world_size,
            "precision": trainer.precision,
        },
    }

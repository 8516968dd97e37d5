"""Calibration after training, and coverage in a test. The first process does both."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from zonoreach.errors import InputError
from zonoreach.evaluation.report.methods import briefs
from zonoreach.evaluation.tally import Tally
from zonoreach.predictor import Predictor
from zonoreach.storage import plain
from zonoreach.training.datamodule import data_of
from zonoreach.training.history import History
from zonoreach.training.module import SurrogateModule
from zonoreach.training.results import write_results

_DIVERGED = "The validation loss was never finite. Lower trainer.learning_rate."


class Calibrate(pl.Callback):
    """Makes the calibrated predictor when training ends.

    It takes the best weights of the first ModelCheckpoint that monitors something, or else the
    last ones. A test of other weights calibrates those first.

    Parameters
    ----------
    folder : path, optional
        Where to save the predictor, as `folder`/predictor.

    Attributes
    ----------
    predictor : Predictor or None
        None until training has ended. Where it uses every row of a log, the module is tested
        with a predictor that is made in the same way without the test rows.

    Examples
    --------
    >>> import pytorch_lightning as pl
    >>> import zonoreach
    >>> from zonoreach.training import Calibrate, SurrogateModule
    >>> calibrate = Calibrate()
    >>> trainer = pl.Trainer(max_epochs=1, callbacks=[calibrate], enable_progress_bar=False,
    ...                      enable_model_summary=False)
    >>> trainer.fit(SurrogateModule(), datamodule=zonoreach.datamodule("experiment=smoke"))
    >>> calibrate.predictor.delta
    0.05
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = folder
        self.predictor: Predictor | None = None

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Refuse a network that cannot be saved, before it is trained."""
        _surrogate(pl_module).as_onnx()

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Restore the best weights, and calibrate them."""
        if not trainer.is_global_zero:
            return
        for kept in trainer.checkpoint_callbacks:
            if isinstance(kept, ModelCheckpoint) and kept.monitor and kept.best_model_path:
                if kept.best_model_score is not None and not kept.best_model_score.isfinite():
                    raise InputError(_DIVERGED)
                best = trainer.strategy.checkpoint_io.load_checkpoint(kept.best_model_path)
                pl_module.load_state_dict(best["state_dict"])
                break
        self._calibrate(pl_module)

    def on_test_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Calibrate the weights that are to be tested."""
        if trainer.is_global_zero:
            self._calibrate(pl_module)

    def _calibrate(self, pl_module: pl.LightningModule) -> None:
        predictor = _surrogate(pl_module).calibrate().saved
        if predictor is not self.predictor and self.folder is not None:
            predictor.save(Path(self.folder) / "predictor")
        self.predictor = predictor


def _surrogate(module: pl.LightningModule) -> SurrogateModule:
    if not isinstance(module, SurrogateModule):
        raise InputError(
            f"Calibrate and Coverage need a SurrogateModule, and {type(module).__name__} is none. "
            "Subclass zonoreach.training.SurrogateModule, or give it your network as network=."
        )
    return module


class Coverage(pl.Callback):
    """Measures and logs every method's width and coverage in a test. It needs `Calibrate`.

    Parameters
    ----------
    folder : path, optional
        Where to write metrics.json and the report.

    Attributes
    ----------
    metrics : dict
        The content of metrics.json; empty until the test has ended.

    Examples
    --------
    >>> import pytorch_lightning as pl
    >>> import zonoreach
    >>> from zonoreach.training import Calibrate, Coverage, SurrogateModule
    >>> coverage = Coverage()
    >>> trainer = pl.Trainer(callbacks=[Calibrate(), coverage], enable_progress_bar=False)
    >>> data = zonoreach.datamodule("experiment=smoke")
    >>> _ = trainer.test(SurrogateModule(), datamodule=data, verbose=False)
    >>> coverage.metrics["methods"]["linear"]["guarantee"]
    'conformal'
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = folder
        self.metrics: dict[str, Any] = {}
        self._tallies: dict[str, Tally] = {}

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        """Refuse a module that cannot be calibrated."""
        _surrogate(pl_module)

    def on_test_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        """Keep what the module has measured."""
        self._tallies = outputs or {}

    def on_test_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Measure the other methods, log all, and write the files."""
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
    device = trainer.strategy.root_device
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return {
        "history": next((c.summary for c in callbacks if isinstance(c, History)), {}),
        "device": {
            "type": device.type,
            "name": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
            "processes": trainer.world_size,
            "precision": trainer.precision,
        },
    }

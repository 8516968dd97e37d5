"""The callbacks of a run: calibration, the test's results, the loss curves and early stopping."""

import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from zonoreach.errors import InputError
from zonoreach.evaluation.report.methods import briefs
from zonoreach.evaluation.tally import Tally
from zonoreach.predictor import Predictor
from zonoreach.storage import plain, write_atomically
from zonoreach.training.datamodule import data_of
from zonoreach.training.module import SurrogateModule
from zonoreach.training.results import CURVES, write_results

_DIVERGED = "The validation loss was never finite. Lower trainer.learning_rate."
_COLUMNS = CURVES[:3]  # of losses.csv
# Gains in the logarithm of the validation loss:
_TRIAL_GAIN = 0.03  # which a network on trial must make every few epochs
_PASSING_GAIN = 0.1  # which ends the trial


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
        for saver in trainer.checkpoint_callbacks:
            if isinstance(saver, ModelCheckpoint) and saver.monitor and saver.best_model_path:
                if saver.best_model_score is not None and not saver.best_model_score.isfinite():
                    raise InputError(_DIVERGED)
                best = trainer.strategy.checkpoint_io.load_checkpoint(saver.best_model_path)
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
        self.metrics = plain(results.metrics | _training_entries(trainer))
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


def _training_entries(trainer: pl.Trainer) -> dict[str, Any]:
    """Return the entries of metrics.json that say how and where the network was trained."""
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


class History(pl.Callback):
    """Keeps the curves inside the checkpoint, so a resumed run has them whole.

    Parameters
    ----------
    folder : path, optional
        Where to write losses.csv.

    Attributes
    ----------
    curves : dict
        `epoch`, `train_loss`, `validation_loss` and `learning_rate`, each with one value an epoch.

    Examples
    --------
    >>> from zonoreach.training import History
    >>> History().summary["best_epoch"] is None
    True
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = folder
        self.curves: dict[str, list[float]] = {name: [] for name in CURVES}
        self._rate = math.nan
        self._validation_loss = math.nan

    @property
    def summary(self) -> dict[str, Any]:
        """The entry in metrics.json."""
        pairs = zip(self.curves["validation_loss"], self.curves["epoch"], strict=True)
        _, best = min((pair for pair in pairs if math.isfinite(pair[0])), default=(None, None))
        return {**self.curves, "best_epoch": best}

    def state_dict(self) -> dict[str, Any]:
        """Return the curves, for a checkpoint."""
        return self.curves

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a checkpoint's curves."""
        self.curves = state_dict

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Note the epoch's learning rate."""
        self._rate = float(trainer.optimizers[0].param_groups[0]["lr"])
        self._validation_loss = math.nan

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Note the validation loss."""
        self._validation_loss = float(trainer.callback_metrics["val_loss"])

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Add the epoch to the curves, and write them."""
        loss = float(trainer.callback_metrics.get("train_loss", math.nan))
        row = (trainer.current_epoch + 1, loss, self._validation_loss, self._rate)
        for curve, value in zip(self.curves.values(), row, strict=True):
            curve.append(value)
        if self.folder is not None and trainer.is_global_zero:
            rows = [_COLUMNS, *zip(*(self.curves[name] for name in _COLUMNS), strict=True)]
            table = "".join(",".join(map(str, line)) + "\n" for line in rows)
            write_atomically(Path(self.folder) / "losses.csv", table)


class EarlyStopping(pl.callbacks.EarlyStopping):
    """Lightning's early stopping, which gives up sooner on a network that corrects a log's model.

    Such a network is on trial until its loss has fallen by 10%. Until then the loss must fall by 3%
    every few epochs, since validation drops a network that gains less.

    Parameters
    ----------
    *arguments, **options
        Those of Lightning's EarlyStopping. Monitor `log_val_loss`.
    trial : bool
        False gives every network the usual patience from the start.

    Examples
    --------
    >>> from zonoreach.training import EarlyStopping
    >>> EarlyStopping("log_val_loss", min_delta=0.002, patience=15).patience
    15
    """

    def __init__(self, *arguments: Any, trial: bool = True, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.trial = trial
        self._usual_rule = self.patience, self.min_delta
        self._first_score = math.inf  # the first score of this fit

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Begin the trial, if the data call for one."""
        self.patience, self.min_delta = self._usual_rule
        self._first_score = math.inf
        if self.trial and (epochs := data_of(trainer).study.learner.trial_epochs) is not None:
            self.patience = min(self.patience, epochs)
            self.min_delta = -_TRIAL_GAIN if self.mode == "min" else _TRIAL_GAIN

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """End the trial once the network has gained enough."""
        best = float(self.best_score)
        if not math.isfinite(self._first_score):
            self._first_score = best
        elif abs(best - self._first_score) >= _PASSING_GAIN:
            self.patience, self.min_delta = self._usual_rule

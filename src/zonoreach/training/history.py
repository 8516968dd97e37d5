"""The losses of every epoch, for the report."""

import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from zonoreach.storage import write_atomically
from zonoreach.training.results import CURVES

_COLUMNS = CURVES[:3]  # of losses.csv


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
        self._rate = self._validated = math.nan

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
        self._validated = math.nan

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Note the validation loss."""
        self._validated = float(trainer.callback_metrics["val_loss"])

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Add the epoch to the curves, and write them."""
        loss = float(trainer.callback_metrics.get("train_loss", math.nan))
        row = (trainer.current_epoch + 1, loss, self._validated, self._rate)
        for curve, value in zip(self.curves.values(), row, strict=True):
            curve.append(value)
        if self.folder is not None and trainer.is_global_zero:
            rows = [_COLUMNS, *zip(*(self.curves[name] for name in _COLUMNS), strict=True)]
            table = "".join(",".join(map(str, line)) + "\n" for line in rows)
            write_atomically(Path(self.folder) / "losses.csv", table)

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

    With a `folder` it writes losses.csv there.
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
        return self.curves

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curves = state_dict

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._rate, self._validated = float(trainer.optimizers[0].param_groups[0]["lr"]), math.nan

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._validated = float(trainer.callback_metrics["val_loss"])

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        loss = float(trainer.callback_metrics.get("train_loss", math.nan))
        row = (trainer.current_epoch + 1, loss, self._validated, self._rate)
        for curve, value in zip(self.curves.values(), row, strict=True):
            curve.append(value)
        if self.folder is not None and trainer.is_global_zero:
            rows = [_COLUMNS, *zip(*(self.curves[name] for name in _COLUMNS), strict=True)]
            table = "".join(",".join(map(str, line)) + "\n" for line in rows)
            write_atomically(Path(self.folder) / "losses.csv", table)

"""Early stopping that gives up sooner where a network is unlikely to be kept."""

from typing import Any

import pytorch_lightning as pl

from zonoreach.training.datamodule import data_of

_TRIAL_GAIN = 0.03  # on the monitored logarithm of the loss


class EarlyStopping(pl.callbacks.EarlyStopping):
    """Lightning's, with a trial for a log that is too short for a network, or nearly linear.

    There the network must gain 3% within `trial_patience` epochs. None gives it the usual patience.
    """

    def __init__(self, *arguments: Any, trial_patience: int | None = 2, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.trial_patience = trial_patience
        self._usual = self.patience, self.min_delta

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.patience, self.min_delta = self._usual
        if self.trial_patience is not None and not data_of(trainer).study.learner.promising:
            self.patience = min(self.patience, self.trial_patience)
            self.min_delta = -_TRIAL_GAIN if self.mode == "min" else _TRIAL_GAIN

"""Early stopping that gives up sooner on a network that only corrects a log's model."""

from typing import Any

import pytorch_lightning as pl

from zonoreach.training.datamodule import data_of

_TRIAL_GAIN = 0.03  # on the monitored logarithm of the loss


class EarlyStopping(pl.callbacks.EarlyStopping):
    """Lightning's, but a log's network is on trial: it must go on gaining 3% every few epochs.

    Validation drops a network that gains less. `trial=False` gives it the usual patience.
    """

    def __init__(self, *arguments: Any, trial: bool = True, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.trial = trial
        self._usual = self.patience, self.min_delta

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.patience, self.min_delta = self._usual
        if self.trial and (epochs := data_of(trainer).study.learner.trial_epochs) is not None:
            self.patience = min(self.patience, epochs)
            self.min_delta = -_TRIAL_GAIN if self.mode == "min" else _TRIAL_GAIN

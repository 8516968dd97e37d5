"""Early stopping that gives up sooner on a network that only corrects a log's model."""

import math
from typing import Any

import pytorch_lightning as pl

from zonoreach.training.datamodule import data_of

_TRIAL_GAIN, _PASSED = 0.03, 0.1  # on the monitored logarithm of the loss


class EarlyStopping(pl.callbacks.EarlyStopping):
    """Lightning's, but a log's network is on trial until it has gained 10%.

    Until then it must gain 3% every few epochs, since validation drops a network that gains less.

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
        self._usual = self.patience, self.min_delta
        self._first = math.inf  # the first score of this fit

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Begin the trial, if the data call for one."""
        self.patience, self.min_delta = self._usual
        self._first = math.inf
        if self.trial and (epochs := data_of(trainer).study.learner.trial_epochs) is not None:
            self.patience = min(self.patience, epochs)
            self.min_delta = -_TRIAL_GAIN if self.mode == "min" else _TRIAL_GAIN

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """End the trial once the network has gained enough."""
        best = float(self.best_score)
        if not math.isfinite(self._first):
            self._first = best
        elif abs(best - self._first) >= _PASSED:
            self.patience, self.min_delta = self._usual

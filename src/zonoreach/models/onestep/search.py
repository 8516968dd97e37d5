"""The linear one-step model: many candidates, averaged by how they do on held-out blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.onestep.dynamics import Narx, log_error, rolled_errors
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.series import Blocks
from zonoreach.models.ridge import residual_variance, ridge_path

_DENSE = (1, 2, 3, 4, 6, 8, 12, 16, 20, 32, 48)
_RIDGES = np.array([0.0, 3.0, 100.0])  # in one-step variances, on the newest values
_ROWS_A_FEATURE = 4
_MOST_FEATURES = 300
_WINDOWS = 200  # scored in each block
_STEPS = 50  # and no further ahead than this
_OPERATIONS = 2e10  # for a Gram matrix; a longer log is thinned
_TEMPERATURE = 0.06  # a candidate whose error is 6% larger gets 1/e of the weight
_WORTH = 0.03
_RECENCY = (1, 1, 1, 2, 3)  # what each block's error counts for, oldest first


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate, fitted once for each fold and once to all rows."""

    lags: Lags
    fits: tuple[Narx, ...]
    scores: Array  # (blocks,): the logarithm of its error on each

    @property
    def score(self) -> float:
        return float(np.average(self.scores, weights=_RECENCY))


class Search:
    """Folds and scores linear candidates on some blocks."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, series = blocks, blocks.series
        size = (blocks.order + 1) * series.channels
        self.grams = blocks.moments(lambda rows: rows, max(int(_OPERATIONS / size**2), 20_000))
        self.rows = int(self.grams[:, 0, 0].min())
        steps = blocks.order + _STEPS
        self._windows = [blocks.windows(k, _WINDOWS)[:, :steps] for k in range(len(blocks))]

    def candidates(self, delays: tuple[int, ...], free: tuple[bool, ...]) -> list[Lags]:
        order, channels = self.blocks.order, self.blocks.series.channels
        most = min(self.rows // _ROWS_A_FEATURE, _MOST_FEATURES) // channels
        found = [
            Lags(dense, tail, delays, free)
            for dense in sorted({*_DENSE, min(order, _DENSE[-1])})
            if dense <= max(most, 1)
            for tail in sorted({0, min(20, order), order})
            if not tail or tail > dense
        ]
        return [lags for lags in found if lags.reach <= order]

    def noise(self, lags: Lags) -> Array:
        """The variance of each output's one-step error."""
        return residual_variance(self.grams[-1], lags.basis(self.blocks.order)[0])

    def least_squares(self, lags: Lags) -> Narx:
        """The fit to all rows, without a ridge."""
        basis, none = lags.basis(self.blocks.order)[0], np.zeros((1, len(lags.free)))
        bias, weights = ridge_path(self.grams[-1], basis, none)
        return Narx(bias[0], weights[0])

    def trials(self, candidates: Sequence[Lags], ridges: Array = _RIDGES) -> list[Trial]:
        found = []
        for lags in candidates:
            basis, staleness = lags.basis(self.blocks.order)
            penalties = ridges[:, None] * self.noise(lags)
            paths = [ridge_path(gram, basis / staleness, penalties) for gram in self.grams]
            for index in range(len(ridges)):
                fits = tuple(Narx(bias[index], weights[index]) for bias, weights in paths)
                found.append(self.trial(lags, fits))
        return found

    def trial(self, lags: Lags, fits: tuple[Narx, ...]) -> Trial:
        """Half of a score is the first step's error, and half that of all steps."""
        steps = self.errors(fits, lags.reach)
        return Trial(lags, fits, (steps[:, 0] + steps.mean(axis=1)) / 2)

    def errors(self, fits: Sequence[Narx], reach: int | None = None) -> Array:
        """The logarithm of each fold's RMS error on its block, (blocks, steps)."""
        series, order = self.blocks.series, self.blocks.order
        unread = 0 if reach is None or fits[0].terms else max(order - reach, 0)
        found = []
        for fit, windows in zip(fits, self._windows, strict=False):
            short = Narx(fit.bias, fit.weights[unread * series.channels :], fit.terms)
            errors = rolled_errors(short, windows[:, unread:], order - unread, series.n_y)
            found.append(log_error(errors))
        return np.array(found)


def shares(scores: Sequence[float]) -> Array:
    """Weights that fall off with the score. Those too small to matter are zero."""
    weights = np.exp((min(scores) - np.array(scores)) / _TEMPERATURE)
    weights[weights < 0.01] = 0
    return np.asarray(weights / weights.sum())


def averaged(trials: Sequence[Trial]) -> Narx:
    """A stack with one model for each fit: the linear candidates' weighted mean."""
    weights = shares([trial.score for trial in trials])
    biases = np.array([[fit.bias for fit in trial.fits] for trial in trials])
    slopes = np.array([[fit.weights for fit in trial.fits] for trial in trials])
    return Narx(np.tensordot(weights, biases, 1)[:, None], np.tensordot(weights, slopes, 1))


def best(trials: Sequence[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.score)


def clearly_better(gains: Array) -> bool:
    """Whether the mean of gains in log error, one a block, is a standard error above 3%."""
    return bool(gains.mean() - gains.std(ddof=1) / np.sqrt(len(gains)) > _WORTH)

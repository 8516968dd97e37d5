"""For format 3: what the inputs before a model's history still explain of its residuals.

A dead time longer than the order, or a slow mode behind a fast one, costs little within the
trained horizon. It decides whether a loop is stable, and where a held plan ends.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Indices, as_array
from zonoreach.models.onestep.departures import running_means
from zonoreach.models.onestep.series import Series

_OLDER = 16  # rows before the history that are searched, each at a cost in the fit
_MEMORIES = 32.0 * 2.0 ** np.arange(8)  # in rows: the time constants of the slow modes tried
_BLOCKS = 10  # whose sums show the error of a gain, although neighbouring residuals are alike
_SURE = 4.0  # standard errors. Fewer find weaker modes, and take more drift for one
_LEAST_ROWS = 100


@dataclass(frozen=True, eq=False)
class Leftover:
    delayed: Array  # (n_y,): the share of the residuals' variance that is due to older inputs
    gains: Array  # (memories, n_u, n_y): from an input's running mean to a residual; 0 if unsure

    @classmethod
    def fit(cls, residuals: Array, series: Series, rows: Indices, order: int) -> Leftover:
        """Regress the standardised `residuals` at these `rows` on older inputs and their means."""
        inputs = series.values[:, series.n_y :]
        gains = np.zeros((len(_MEMORIES), inputs.shape[1], series.n_y))
        for place in np.flatnonzero(min(series.after.max(), len(rows) / 4) >= _MEMORIES):
            means = running_means(inputs, _MEMORIES[place])
            gains[place] = _significant_gains(means[rows], residuals)
        has_past = series.before[rows] >= order + _OLDER
        return cls(_delayed_share(residuals[has_past], inputs, rows[has_past] - order), gains)

    def pushes(self, plan: Array) -> Array:
        """Return what each slow mode in the log adds to the residuals, (steps, n_y, modes)."""
        shown = np.flatnonzero(self.gains.any(axis=(1, 2)))
        pushes = np.zeros((len(plan), self.gains.shape[-1], len(shown)))
        for mode, place in enumerate(shown):
            pushes[..., mode] = running_means(plan, _MEMORIES[place]) @ self.gains[place]
        return pushes


def _significant_gains(means: Array, residuals: Array) -> Array:
    """Fit least-squares gains, and zero those within a few robust standard errors."""
    means = means - means.mean(axis=0)
    residuals = residuals - residuals.mean(axis=0)
    solver = means @ np.linalg.pinv(means.T @ means)
    gains = solver.T @ residuals
    rest = residuals - means @ gains
    blocks = np.array_split(np.arange(len(means)), _BLOCKS)
    by_blocks = sum(np.square(solver[block].T @ rest[block]) for block in blocks)
    by_rows = np.square(solver).T @ np.square(rest)
    significant = np.square(gains) > _SURE**2 * np.maximum(by_blocks, by_rows)
    return as_array(gains * significant)


def _delayed_share(residuals: Array, inputs: Array, oldest: Indices) -> Array:
    """Return the most that any one input explains, beyond what as many weights would by chance."""
    shares = np.zeros((inputs.shape[1] + 1, residuals.shape[1]))
    if len(residuals) < _LEAST_ROWS:
        return np.zeros(residuals.shape[1])
    residuals = residuals - residuals.mean(axis=0)
    variance = residuals.var(axis=0) + 1e-18
    for place, signal in enumerate(inputs.T):
        older = signal[oldest[:, None] - np.arange(_OLDER + 1)]
        older -= older.mean(axis=0)
        fitted = older @ np.linalg.lstsq(older.T @ older, older.T @ residuals, rcond=1e-9)[0]
        shares[place] = fitted.var(axis=0) / variance - 2 * _OLDER / len(residuals)
    return np.asarray(shares.max(axis=0))

"""How the size of a log's residuals depends on the levels of its outputs and inputs.

A flow may be noisier when it is large, and a model worse at one end of its range. A replay that
ignored this would be too narrow at some levels, and too wide at the others.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.parts import BLOCKS
from zonoreach.models.comparison import SLIGHT, clearly_better

_KNOTS = (0.02, 0.25, 0.5, 0.75, 0.98)  # quantiles of each channel. More bend more, also by chance
_ROWS_A_RAMP = 25  # at least. Fewer let shorter logs follow their levels, and their chance too
_RIDGE = 10.0  # in rows. More flattens the factor at levels that the log seldom visits
_ROUNDS = 10  # of Fisher scoring. More converge further, and take longer
# One residual counts for at most so many times its expected size.
_LARGEST = 10.0  # more follows true bursts, and glitches too
_QUIETEST = np.log(0.5)  # a quiet level narrows a replay only so far: a plan may end the quiet


@dataclass(frozen=True, eq=False)
class NoiseScale:
    """A factor on each output's residual. Its logarithm is piecewise linear in the row before."""

    knots: Array  # (channels, knots)
    weights: Array  # (n_y, 1 + ramps)
    logged: Array  # (rows, n_y): the factors of the log's own residuals

    @classmethod
    def fit(cls, residuals: Array, before: Array) -> NoiseScale | None:
        """Regress the residuals' sizes on the standardised rows `before` them.

        Return None unless that clearly beats a constant size on held-out blocks, for some output.
        """
        knots = np.quantile(before, _KNOTS, axis=0).T
        ramps = _ramps(knots, before.T)
        if len(residuals) < _ROWS_A_RAMP * len(ramps):
            return None
        sizes = np.abs(residuals.T) / (np.abs(residuals).mean(axis=0)[:, None] + 1e-300)

        def loss(features: Array, held_out: Mask) -> Array:
            weights = _gamma_regression(features[:, ~held_out], sizes[:, ~held_out])
            return _laplace_loss(weights @ features[:, held_out], sizes[:, held_out])

        blocks = np.arange(len(residuals)) * BLOCKS // len(residuals)
        masks = blocks == np.arange(BLOCKS)[:, None]
        clear = clearly_better(
            [loss(ramps[:1], mask) - loss(ramps, mask) for mask in masks], SLIGHT
        )
        if not clear.any():
            return None
        weights = _gamma_regression(ramps, sizes) * clear[:, None]
        return cls(knots, weights, _factors(weights @ ramps).T)

    def __call__(self, rows: Array) -> Array:
        """Return the factors (n_y, count) after standardised rows (channels, count)."""
        return _factors(self.weights @ _ramps(self.knots, rows))


def _ramps(knots: Array, rows: Array) -> Array:
    """Return a one, and each channel's share of the way between each two knots, less a half."""
    start = knots[:, :-1, None]
    length = np.diff(knots)[..., None] + 1e-9
    shares = np.minimum(np.maximum((rows[:, None] - start) / length, 0), 1) - 0.5
    return np.vstack([np.ones(rows.shape[1]), shares.reshape(-1, rows.shape[1])])


def _factors(logs: Array) -> Array:
    return np.asarray(np.exp(np.maximum(logs, _QUIETEST)))


def _gamma_regression(ramps: Array, sizes: Array) -> Array:
    """Fit E[size] = exp(weights @ ramps) by Fisher scoring."""
    ridge = np.diag([0.0] + [_RIDGE] * (len(ramps) - 1))
    inverse = np.linalg.inv(ramps @ ramps.T + ridge)
    weights = np.zeros((len(sizes), len(ramps)))
    for _ in range(_ROUNDS):
        excess = np.minimum(sizes / np.exp(weights @ ramps), _LARGEST) - 1
        weights += (excess @ ramps.T - weights @ ridge) @ inverse
    return weights


def _laplace_loss(logs: Array, sizes: Array) -> Array:
    """Return each output's mean negative log likelihood under Laplace's distribution."""
    factors = _factors(logs)
    return np.asarray((np.log(factors) + np.minimum(sizes / factors, _LARGEST)).mean(axis=1))

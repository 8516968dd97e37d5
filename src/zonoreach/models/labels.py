"""What the paper's network learns from: tightened sets, around the centres of a nominal model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Indices, Mask
from zonoreach.data.query import Query
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class NominalModel:
    """y[k] = weights @ [the last `order` outputs; the last `order` inputs; u[k]] + offset."""

    weights: Array  # (n_y, order * n_y + (order + 1) * n_u)
    offset: Array  # (n_y,)

    def constant(self, output: Array) -> NominalModel:
        """Return a model of the same size that predicts `output` for every query."""
        return NominalModel(np.zeros_like(self.weights), output)

    def __call__(self, query: Query) -> Array:
        """Predict the next output from the centres of a query, (..., n_y)."""
        regressors = query.regressor_center(query.dimensions.order)
        return np.asarray(regressors[..., : self.weights.shape[1]] @ self.weights.T + self.offset)


@dataclass(frozen=True, eq=False)
class Labels:
    """Tightened sets for a batch of queries, and which of them have failed."""

    query: Query  # (count,)
    sets: Zonotope  # (count, horizon)
    collapsed: Mask  # (count, horizon): the centre is certified outside, so only a point is left
    unbounded: Mask

    @property
    def usable(self) -> Mask:
        """The labels that have not failed, and have no failure in the `order` steps before them."""
        failures = np.cumsum(self.collapsed | self.unbounded, axis=1, dtype=int)
        window = self.query.dimensions.order + 1
        failures[:, window:] -= failures[:, :-window].copy()
        return np.asarray(failures == 0)

    def sequences(self, length: int) -> Indices:
        """Cut each query's labels into stretches of `length` steps, and keep the usable ones.

        Returns (count, length) numbers of usable labels, which are counted step by step. Where
        `length` does not divide the horizon, the last stretch overlaps the one before it.
        """
        usable = self.usable
        horizon = usable.shape[1]
        numbers = (np.cumsum(usable.T) - 1).reshape(horizon, -1).T
        starts = np.minimum(np.arange(0, horizon, length), horizon - length)
        steps = starts[:, None] + np.arange(length)
        return np.asarray(numbers[:, steps][usable[:, steps].all(axis=-1)])

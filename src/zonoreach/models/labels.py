"""What the paper's network learns from: tightened sets, around the centres of a nominal model."""

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.query import Query
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class NominalModel:
    """y[k] = weights @ [the last `order` outputs; the last `order` inputs; u[k]] + offset."""

    weights: Array  # (n_y, order * n_y + (order + 1) * n_u)
    offset: Array  # (n_y,)

    def __call__(self, query: Query) -> Array:
        """The next output at the centres of a query, (..., n_y)."""
        regressors = query.regressor_center(query.dimensions.order)
        return np.asarray(regressors[..., : self.weights.shape[1]] @ self.weights.T + self.offset)


@dataclass(frozen=True, eq=False)
class Labels:
    query: Query  # (count,)
    sets: Zonotope  # (count, horizon)
    collapsed: Mask  # (count, horizon): the centre is certified outside, so only a point is left
    unbounded: Mask

    @property
    def usable(self) -> Mask:
        """The labels that are sets, and whose context of earlier labels is too."""
        spoilt = np.cumsum(self.collapsed | self.unbounded, axis=1, dtype=int)
        window = self.query.dimensions.order + 1
        spoilt[:, window:] -= spoilt[:, :-window].copy()
        return np.asarray(spoilt == 0)

"""Radial basis functions for a one-step model: smooth curvature in many values at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, as_array


@dataclass(frozen=True, eq=False)
class Bumps:
    """Gaussian bumps of width one, over some linear forms of the regressor.

    They fade outside the log, which leaves the model's linear part.
    """

    forms: Array  # (regressor size, values)
    centers: Array  # (bumps, values)
    weights: Array  # (bumps, n_y), or (models, bumps, n_y) for a stack of models

    def values(self, regressors: Array) -> Array:
        return self.at(regressors @ self.forms)

    def at(self, points: Array) -> Array:
        """Each bump's height at points (..., values)."""
        own = np.square(points).sum(axis=-1, keepdims=True) / 2
        return as_array(np.exp(points @ self.centers.T - own - self._half_squares))

    def weighted(self, weights: Array) -> Bumps:
        return replace(self, weights=weights)

    @cached_property
    def _half_squares(self) -> Array:
        return np.asarray(np.square(self.centers).sum(axis=1) / 2)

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
        return self.at(regressors[..., self._unread :] @ self.forms[self._unread :])

    def at(self, points: Array) -> Array:
        """Each bump's height at points (..., values)."""
        own = np.square(points).sum(axis=-1, keepdims=True)
        # One product gives minus half of every squared distance.
        extended = np.concatenate([points, own, 0 * own + 1], axis=-1)
        return as_array(np.exp(extended @ self._exponents))

    def weighted(self, weights: Array) -> Bumps:
        return replace(self, weights=weights)

    @cached_property
    def _unread(self) -> int:
        """How many of the regressor's oldest entries no form reads."""
        return int(self.forms.any(axis=1).argmax())

    @cached_property
    def _exponents(self) -> Array:
        squares = np.square(self.centers).sum(axis=1)
        return np.vstack([self.centers.T, np.full_like(squares, -0.5), -squares / 2])

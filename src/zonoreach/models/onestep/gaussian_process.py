"""A Gaussian process as a term of a one-step model: curvature in many values at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices, as_array


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """The mean of a sparse Gaussian process: a weighted sum of Matérn 3/2 kernels.

    A kernel is (1 + d) exp(-d) at the distance d from its centre, along some linear forms of the
    regressor. It fades far from the log, which leaves the rest of the model.
    """

    forms: Array  # (regressor size, axes)
    centers: Array  # (kernels, axes)
    weights: Array  # (kernels, n_y), or (models, kernels, n_y) for a stack of models

    def __call__(self, regressors: Array) -> Array:
        if self.weights.ndim == 2:
            return as_array(self.kernels(self.points(regressors)) @ self.weights)
        # Each fold has a process of its own, so most models of a stack do not use this one.
        users = self._users
        sums = np.zeros((*regressors.shape[:-1], self.weights.shape[-1]))
        sums[users] = self.kernels(self.points(regressors[users])) @ self.weights[users]
        return sums

    def points(self, regressors: Array) -> Array:
        """Project regressors on the process's axes."""
        return as_array(regressors[..., self._unread :] @ self.forms[self._unread :])

    def kernels(self, points: Array) -> Array:
        """Return each kernel's value at points (..., axes)."""
        distances = self._distances(points)
        return as_array((1 + distances) * np.exp(-distances))

    def slopes(self, points: Array) -> Array:
        """Return the sum's gradients at points (count, axes), as (n_y, count, axes)."""
        pulls = np.exp(-self._distances(points)) * self.weights.T[:, None]
        return np.asarray(pulls @ self.centers - pulls.sum(axis=-1, keepdims=True) * points)

    def weighted(self, weights: Array) -> GaussianProcess:
        return replace(self, weights=weights)

    def _distances(self, points: Array) -> Array:
        points = points - self._middle  # far from zero, rounding would swamp the squares
        norms = np.square(points).sum(axis=-1, keepdims=True)
        squares = np.concatenate([points, norms, 0 * norms + 1], axis=-1) @ self._squaring
        return as_array(np.sqrt(np.abs(squares)))  # rounding can leave one just under zero

    @cached_property
    def _squaring(self) -> Array:
        """The matrix that maps [x, |x|², 1] to |x - c|² for every centre c."""
        centers = self.centers - self._middle
        squares = np.square(centers).sum(axis=1)
        return np.vstack([-2 * centers.T, np.ones_like(squares), squares])

    @cached_property
    def _middle(self) -> Array:
        return np.asarray(self.centers.mean(axis=0))

    @cached_property
    def _users(self) -> Indices:
        return np.flatnonzero(self.weights.any(axis=(1, 2)))

    @cached_property
    def _unread(self) -> int:
        """How many of the regressor's oldest entries no form reads."""
        return int(self.forms.any(axis=1).argmax())

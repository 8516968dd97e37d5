"""Ridge regression: from rows with a cross-validated penalty, or from their moments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array

# A ridge for each row, which settles directions that never moved.
JITTER = 1e-12  # more would bias an exact plant, and less would let rounding decide
_PENALTIES = np.append(0.0, np.logspace(-10, 1, 23))  # on standardised columns. Finer gains little


def ridge(rows: Array, targets: Array) -> Array:
    """Fit ridge weights (targets, size) to the centred rows. A constant column gets none.

    Generalised cross-validation picks each target's penalty: it minimises RSS / (1 - dof / n)².
    The rows are factorised by QR and SVD, not squared, which keeps a noise-free plant exact.
    """
    count, size = rows.shape
    spread = rows.std(axis=0)
    unit = np.where(spread > 1e-13 * np.abs(rows[0]), spread, np.inf)
    centred = targets - targets.mean(axis=0)
    table = np.column_stack([(rows - rows.mean(axis=0)) / unit, centred]) / np.sqrt(count)
    triangle = np.asarray(np.linalg.qr(table, mode="r"))
    left, values, right = np.linalg.svd(triangle[:, :size], full_matrices=False)
    kept = values > 1e-10
    left, values, right = left[:, kept], values[kept], right[kept]
    projected = left.T @ triangle[:, size:]
    unexplained = np.square(triangle[:, size:] - left @ projected).sum(axis=0)

    shrink = values**2 / (values**2 + _PENALTIES[:, None])
    freedom = np.maximum(1 - (1 + shrink.sum(axis=1, keepdims=True)) / count, 1e-9)
    squared_error = unexplained + (1 - shrink) ** 2 @ projected**2 + 1e-300
    best = (squared_error / freedom**2).argmin(axis=0)
    return np.asarray((shrink[best] * projected.T / values) @ right / unit)


def gram_matrix(*columns: Array) -> Array:
    """Return XᵀX, where X is a column of ones and then these columns."""
    table = np.column_stack([np.ones(len(columns[0])), *columns])
    return np.asarray(table.T @ table)


@dataclass(frozen=True, eq=False)
class Moments:
    """The sufficient statistics of a regression table, whose last columns are its targets."""

    count: float
    mean: Array  # (columns,)
    scatter: Array  # (columns, columns), about the mean

    @classmethod
    def of(cls, gram: Array) -> Moments:
        """Compute the moments from a Gram matrix whose first column is the constant one."""
        count = max(float(gram[0, 0]), 1.0)
        mean = gram[0, 1:] / count
        return cls(count, mean, gram[1:, 1:] - count * np.outer(mean, mean))

    def of_features(self, basis: Array) -> Moments:
        """Replace the first `size` columns by their combinations `basis`, (size, features)."""
        return of_features([self], basis)[0]

    def ridge_path(self, penalties: Array) -> tuple[Array, Array]:
        """Fit biases and weights (fits, size, targets), for penalties (fits, targets)."""
        size = len(self.mean) - penalties.shape[1]
        xx, xy = self.scatter[:size, :size], self.scatter[:size, size:]
        weights = solve_ridge(xx, xy, penalties + JITTER * self.count)
        return self.mean[size:] - self.mean[:size] @ weights, weights

    def residual_variance(self, targets: int) -> Array:
        """Return RSS / (n - features - 1) of each target's least-squares fit."""
        size = len(self.mean) - targets
        weights = self.ridge_path(np.zeros((1, targets)))[1][0]
        explained = (weights * self.scatter[:size, size:]).sum(axis=0)
        squares = np.diag(self.scatter)[size:] - explained
        return np.asarray(squares.clip(0) / max(self.count - size - 1, 1) + 1e-14)


def of_features(tables: Sequence[Moments], basis: Array) -> list[Moments]:
    """Apply `Moments.of_features` to several tables with the same columns."""
    from scipy.sparse import csr_array  # slow to import, and no query needs it

    size = len(basis)
    features = csr_array(basis.T)  # most read a few columns each
    projected = []
    for table in tables:
        mean = np.append(features @ table.mean[:size], table.mean[size:])
        rows = np.vstack([features @ table.scatter[:size], table.scatter[size:]])
        scatter = np.vstack([features @ rows.T[:size], rows.T[size:]])
        projected.append(Moments(table.count, mean, scatter))
    return projected


def solve_ridge(xx: Array, xy: Array, penalties: Array) -> Array:
    """Return (XᵀX + λI)⁻¹ XᵀY as (fits, size, targets), for each λ of (fits, targets)."""
    values, axes = np.linalg.eigh(xx)
    return np.asarray(axes @ (axes.T @ xy / (values.clip(0)[:, None] + penalties[:, None])))

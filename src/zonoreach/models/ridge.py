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
    """Weights (targets, size) on the centred rows. A constant column gets none.

    Generalised cross-validation picks each target's penalty. The rows are factorised, not squared,
    which keeps a noise-free plant exact.
    """
    count = len(rows)
    spread = rows.std(axis=0)
    unit = np.where(spread > 1e-13 * np.abs(rows[0]), spread, np.inf)
    centred = targets - targets.mean(axis=0)
    both = np.column_stack([(rows - rows.mean(axis=0)) / unit, centred]) / np.sqrt(count)
    triangle = np.asarray(np.linalg.qr(both, mode="r"))
    left, values, right = np.linalg.svd(triangle[:, : len(unit)], full_matrices=False)
    kept = values > 1e-10
    left, values, right = left[:, kept], values[kept], right[kept]
    along = left.T @ triangle[:, len(unit) :]
    beyond = np.square(triangle[:, len(unit) :] - left @ along).sum(axis=0)
    shrink = values**2 / (values**2 + _PENALTIES[:, None])
    freedom = np.maximum(1 - (1 + shrink.sum(axis=1, keepdims=True)) / count, 1e-9)
    best = ((beyond + (1 - shrink) ** 2 @ along**2 + 1e-300) / freedom**2).argmin(axis=0)
    return np.asarray((shrink[best] * along.T / values) @ right / unit)


@dataclass(frozen=True, eq=False)
class Moments:
    """All that a regression needs of a table whose last columns are its targets."""

    count: float
    mean: Array  # (columns,)
    scatter: Array  # (columns, columns), about the mean

    @classmethod
    def of(cls, gram: Array) -> Moments:
        """From the Gram matrix of a one and the columns."""
        count = max(float(gram[0, 0]), 1.0)
        mean = gram[0, 1:] / count
        return cls(count, mean, gram[1:, 1:] - count * np.outer(mean, mean))

    def of_features(self, basis: Array) -> Moments:
        """With the features `basis` (size, features) in place of the first `size` columns."""
        return of_features([self], basis)[0]

    def ridge_path(self, penalties: Array) -> tuple[Array, Array]:
        """For penalties (fits, targets): biases alike, and weights (fits, size, targets)."""
        size = len(self.mean) - penalties.shape[1]
        own, across = self.scatter[:size, :size], self.scatter[:size, size:]
        weights = penalised(own, across, penalties + JITTER * self.count)
        return self.mean[size:] - self.mean[:size] @ weights, weights

    def residual_variance(self, targets: int) -> Array:
        """Of each target's least-squares fit, allowing for the number of features."""
        size, scatter = len(self.mean) - targets, self.scatter
        weights = self.ridge_path(np.zeros((1, targets)))[1][0]
        left = np.diag(scatter)[size:] - (weights * scatter[:size, size:]).sum(axis=0)
        return np.asarray(left.clip(0) / max(self.count - size - 1, 1) + 1e-14)


def of_features(tables: Sequence[Moments], basis: Array) -> list[Moments]:
    """`Moments.of_features` for several tables with the same columns."""
    from scipy.sparse import csr_array  # slow to import, and no query needs it

    size, features, found = len(basis), csr_array(basis.T), []  # most read a few columns each
    for table in tables:
        mean = np.append(features @ table.mean[:size], table.mean[size:])
        rows = np.vstack([features @ table.scatter[:size], table.scatter[size:]])
        scatter = np.vstack([features @ rows.T[:size], rows.T[size:]])
        found.append(Moments(table.count, mean, scatter))
    return found


def penalised(scatter: Array, across: Array, penalties: Array) -> Array:
    """Weights (fits, size, targets) from XᵀX and XᵀY, for penalties (fits, targets)."""
    values, axes = np.linalg.eigh(scatter)
    return np.asarray(axes @ (axes.T @ across / (values.clip(0)[:, None] + penalties[:, None])))

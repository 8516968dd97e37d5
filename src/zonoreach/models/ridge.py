"""Ridge regression: from rows with a cross-validated penalty, or from a Gram matrix."""

import numpy as np

from zonoreach.arrays import Array

JITTER = 1e-12  # a ridge for each row, which settles directions that never moved
_PENALTIES = np.append(0.0, np.logspace(-10, 1, 23))  # on standardised columns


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


def centred(gram: Array) -> tuple[float, Array, Array]:
    """From the Gram matrix of a one and some columns: the count, their means and their scatter."""
    count = max(float(gram[0, 0]), 1.0)
    mean = gram[0, 1:] / count
    return count, mean, gram[1:, 1:] - count * np.outer(mean, mean)


def penalised(scatter: Array, across: Array, penalties: Array) -> Array:
    """Weights (fits, size, targets) from XᵀX and XᵀY, for penalties (fits, targets)."""
    values, axes = np.linalg.eigh(scatter)
    return np.asarray(axes @ (axes.T @ across / (values.clip(0)[:, None] + penalties[:, None])))


def ridge_path(gram: Array, basis: Array, penalties: Array) -> tuple[Array, Array]:
    """Biases (fits, n_y) and regressor weights (fits, size, n_y), for penalties (fits, n_y)."""
    count, mean, scatter = centred(gram)
    size = len(basis)
    own, across = basis.T @ scatter[:size, :size] @ basis, basis.T @ scatter[:size, size:]
    weights = basis @ penalised(own, across, penalties + JITTER * count)
    return mean[size:] - mean[:size] @ weights, weights


def residual_variance(gram: Array, basis: Array) -> Array:
    """Of each output's least-squares fit, allowing for the number of features."""
    count, _, scatter = centred(gram)
    size = len(basis)
    weights = ridge_path(gram, basis, np.zeros((1, len(scatter) - size)))[1][0]
    left = np.diag(scatter)[size:] - (weights * scatter[:size, size:]).sum(axis=0)
    return np.asarray(left.clip(0) / max(count - basis.shape[1] - 1, 1) + 1e-14)

"""Directions along which a cloud of errors is thin, for parallelotopes that follow it."""

import numpy as np

from zonoreach.arrays import Array

_THINNEST = 1e-8  # the least eigenvalue of a correlation, so that twin sensors give a solid set


def correlation(errors: Array) -> tuple[Array, Array]:
    """Return each output's scale, (..., dim), and the correlation about zero, (..., dim, dim).

    `errors` is (..., count, dim). Rows past the 95% quantile of length are shrunk to it
    (winsorised), so that no glitch sets a direction.
    """
    scale = np.abs(errors).mean(axis=-2, keepdims=True)
    scaled = errors / np.where(scale > 0, scale, 1.0)
    length = np.abs(scaled).max(axis=-1, keepdims=True)
    cap = np.maximum(np.quantile(length, 0.95, axis=-2, keepdims=True), 1.0)
    scaled = scaled * (cap / np.maximum(length, cap))
    moments = scaled.mT @ scaled / errors.shape[-2] + 1e-20 * np.eye(errors.shape[-1])
    deviation = np.sqrt(np.einsum("...ii->...i", moments))
    scale = np.where(scale > 0, scale, 1.0)[..., 0, :] * deviation
    return scale, moments / deviation[..., None] / deviation[..., None, :]


def edges(correlations: Array, strength: float = 1.0, principal: bool = False) -> Array:
    """Return a square root of the correlations, (..., dim, dim), as the edges of a parallelotope.

    By default it is the Cholesky factor: each pair of facets bounds what the earlier outputs leave
    unexplained of the next one. The `principal` axes give about the same volume, and mostly a wider
    hull. The correlations are first raised to the power `strength`, so 0 gives a box.
    """
    values, axes = np.linalg.eigh(correlations)
    root = axes * np.maximum(values, _THINNEST)[..., None, :] ** (strength / 2)
    return np.asarray(root if principal else np.linalg.cholesky(root @ root.mT))

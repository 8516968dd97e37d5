"""Directions along which a cloud of errors is thin, for parallelotopes that follow it."""

import numpy as np

from zonoreach.arrays import Array

_THINNEST = 1e-8  # of a correlation's eigenvalues, so that twin sensors still give a solid set


def correlation(errors: Array) -> tuple[Array, Array]:
    """The size of each output, (..., dim), and their correlation about zero, (..., dim, dim).

    `errors` is (..., count, dim). The largest are drawn in, so that no glitch sets a direction.
    """
    size = np.abs(errors).mean(axis=-2, keepdims=True)
    scaled = errors / np.where(size > 0, size, 1.0)
    length = np.abs(scaled).max(axis=-1, keepdims=True)
    most = np.maximum(np.quantile(length, 0.95, axis=-2, keepdims=True), 1.0)
    scaled = scaled * (most / np.maximum(length, most))
    moments = scaled.mT @ scaled / errors.shape[-2] + 1e-20 * np.eye(errors.shape[-1])
    root = np.sqrt(np.einsum("...ii->...i", moments))
    size = np.where(size > 0, size, 1.0)[..., 0, :] * root
    return size, moments / root[..., None] / root[..., None, :]


def edges(correlations: Array, strength: float = 1.0, principal: bool = False) -> Array:
    """Edges in columns, (..., dim, dim), along which the errors are uncorrelated.

    Each pair of facets bounds what the earlier outputs leave unexplained of the next one. The
    `principal` axes give about the same volume, and mostly a wider hull. A `strength` under one
    draws the correlations toward none, whose edges are the axes.
    """
    values, axes = np.linalg.eigh(correlations)
    root = axes * np.maximum(values, _THINNEST)[..., None, :] ** (strength / 2)
    return np.asarray(root if principal else np.linalg.cholesky(root @ root.mT))

"""Zonotopes that hold a cloud of points."""

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.errors import InputError
from zonoreach.sets.zonotope import Zonotope


def fit_zonotope(points: ArrayLike) -> Zonotope:
    """The box along the principal axes that holds points (..., count, dim): the PCA fit."""
    points = _cloud(points, 2)
    center = points.mean(axis=-2)
    spread = points - center[..., None, :]
    axes = _principal_axes(spread)
    # The axes are orthogonal only up to rounding, which swamps an output in far smaller units.
    unit = np.abs(spread.mT).max(axis=-1, keepdims=True)
    unit = np.where(unit > 0, unit, 1.0)
    radius = np.abs(np.linalg.solve(axes / unit, spread.mT / unit)).max(axis=-1)
    return Zonotope(center, axes * radius[..., None, :])


def fit_sequence(points: ArrayLike) -> Zonotope:
    """One zonotope over whole sequences (count, rows, dim), flattened with the oldest row first.

    The newest row is boxed first, then what it leaves unexplained of the row before, and so on.
    So the projection onto the last few rows is as tight as a fit to those rows alone.
    """
    points = _cloud(points, 3)
    count, rows, dim = points.shape
    flat = points.reshape(count, rows * dim)
    center = flat.mean(axis=0)
    unit = np.abs(flat - center).max(axis=0)
    left = (flat - center) / np.where(unit > 0, unit, 1.0)
    generators = []
    for row in reversed(range(rows)):
        block = slice(row * dim, (row + 1) * dim)
        for axis in _principal_axes(left[:, block]).T:
            score = left[:, block] @ axis
            reach = np.abs(score).max()
            loading = np.zeros(rows * dim)
            loading[block] = axis
            if reach > 1e-11:  # below this the score is rounding, and explains nothing
                loading[: block.start] = score @ left[:, : block.start] / (score @ score)
            left = left - np.outer(score, loading)
            generators.append(loading * reach * unit)
    return Zonotope(center, np.array(generators).T)


def _cloud(points: ArrayLike, axes: int) -> Array:
    points = finite(points, "points")
    if points.ndim < axes or points.shape[-axes] == 0:
        raise InputError(f"A fit needs at least one point; got an array of shape {points.shape}.")
    return points


def _principal_axes(spread: Array) -> Array:
    """An orthonormal basis in columns, widest first. Complete even with few or equal points."""
    unit = np.abs(spread).max(axis=(-2, -1), keepdims=True)
    spread = spread / np.where(unit > 0, unit, 1.0)
    return np.asarray(np.linalg.eigh(spread.mT @ spread)[1][..., ::-1])

"""Zonotopes that hold a cloud of points."""

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.errors import InputError
from zonoreach.sets.zonotope import Zonotope


def fit_zonotope(points: ArrayLike) -> Zonotope:
    """Enclose points in a box along their principal axes (the PCA fit), centred on their mean.

    Parameters
    ----------
    points : (..., count, dim)

    Returns
    -------
    Zonotope
        With `dim` generators, and the batch shape of `points`.

    Raises
    ------
    InputError
        If there is no point, or a value is not finite.

    Examples
    --------
    >>> from zonoreach.sets import fit_zonotope
    >>> fit_zonotope([[0, 0], [2, 0], [0, 1], [2, 1]]).radius.round(2).tolist()
    [1.0, 0.5]
    """
    points = _checked_points(points, 2)
    center = points.mean(axis=-2)
    centered = points - center[..., None, :]
    axes = _principal_axes(centered)
    # The axes are orthogonal only up to rounding, which swamps an output in far smaller units.
    unit = np.abs(centered.mT).max(axis=-1, keepdims=True)
    unit = np.where(unit > 0, unit, 1.0)
    radius = np.abs(np.linalg.solve(axes / unit, centered.mT / unit)).max(axis=-1)
    return Zonotope(center, axes * radius[..., None, :])


def fit_sequence(points: ArrayLike) -> Zonotope:
    """Enclose whole sequences in one zonotope, flattened oldest row first.

    The newest row is boxed first, then the residual of regressing the row before on it, and so on.
    So the projection onto the last few rows is as tight as a fit to those rows alone.

    Parameters
    ----------
    points : (count, rows, dim)

    Returns
    -------
    Zonotope
        Of dimension rows · dim, with as many generators.

    Raises
    ------
    InputError
        If there is no sequence, or a value is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.sets import fit_sequence
    >>> fit_sequence(np.random.default_rng(0).normal(size=(50, 3, 2))).generators.shape
    (6, 6)
    """
    points = _checked_points(points, 3)
    count, rows, dim = points.shape
    flat = points.reshape(count, rows * dim)
    center = flat.mean(axis=0)
    unit = np.abs(flat - center).max(axis=0)
    residuals = (flat - center) / np.where(unit > 0, unit, 1.0)
    generators = []
    for row in reversed(range(rows)):
        block = slice(row * dim, (row + 1) * dim)
        for axis in _principal_axes(residuals[:, block]).T:
            score = residuals[:, block] @ axis
            radius = np.abs(score).max()
            loading = np.zeros(rows * dim)
            loading[block] = axis
            if radius > 1e-11:  # below this the score is rounding, and explains nothing
                loading[: block.start] = score @ residuals[:, : block.start] / (score @ score)
            residuals = residuals - np.outer(score, loading)
            generators.append(loading * radius * unit)
    return Zonotope(center, np.array(generators).T)


def _checked_points(points: ArrayLike, ndim: int) -> Array:
    points = finite(points, "points")
    if points.ndim < ndim or points.shape[-ndim] == 0:
        raise InputError(f"A fit needs at least one point; got an array of shape {points.shape}.")
    return points


def _principal_axes(centered: Array) -> Array:
    """Return an orthonormal basis in columns, widest first. It is complete for any points."""
    unit = np.abs(centered).max(axis=(-2, -1), keepdims=True)
    centered = centered / np.where(unit > 0, unit, 1.0)
    return np.asarray(np.linalg.eigh(centered.mT @ centered)[1][..., ::-1])

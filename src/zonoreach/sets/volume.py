"""The volume of a zonotope: 2^dim times the sum of |det| over all choices of dim generators."""

from itertools import combinations
from math import ceil, comb

import numpy as np

from zonoreach.arrays import Array
from zonoreach.sets.membership import axis_aligned

_MOST_CHOICES = 20_000
_DRAWS = 400
_NUMBERS = 2_000_000  # the most entries of an intermediate array


@np.errstate(over="ignore", invalid="ignore")
def volume(generators: Array) -> Array:
    """Return the volumes for generators (..., dim, count). Scaling by the hull removes units."""
    radius = np.einsum("...g->...", np.abs(generators))
    share = np.ones(radius.shape[:-1])
    if not axis_aligned(generators):
        solid = (np.isfinite(radius) & (radius > 0)).all(axis=-1)
        if solid.any():
            share[solid] = _share_of_hull(generators[solid] / radius[solid][..., None])
    return np.where(np.isinf(radius).any(axis=-1), np.inf, share * (2 * radius).prod(axis=-1))


def _share_of_hull(sets: Array) -> Array:
    """Return Σ |det| for generators (sets, dim, count) whose hull is the cube [-1, 1]^dim."""
    sets = sets[..., sets.any(axis=(0, 1))]
    dim, count = sets.shape[1:]
    if count < dim:
        return np.zeros(len(sets))
    if dim == 2:
        return _area(sets)
    if comb(count, dim) > _MOST_CHOICES:
        return np.array([_estimate(generators) for generators in sets])
    choices = np.array(list(combinations(range(count), dim)))
    chunks = np.array_split(sets, ceil(len(sets) * choices.size * dim / _NUMBERS))
    determinants = (np.linalg.det(chunk.mT[:, choices]) for chunk in chunks)
    return np.concatenate([np.abs(values).sum(axis=1) for values in determinants])


def _area(sets: Array) -> Array:
    """Return Σ |det| in the plane, by cumulative sums: sorted by angle, all pairs have one sign."""
    upward = np.where(np.signbit(sets[:, 1:]), -sets, sets)
    ranking = np.argsort(np.arctan2(upward[:, 1:], upward[:, :1]), axis=-1)
    x, y = np.take_along_axis(upward, ranking, axis=-1).swapaxes(0, 1)
    return np.asarray(np.abs((x.cumsum(axis=-1) * y - y.cumsum(axis=-1) * x).sum(axis=-1)))


def _estimate(generators: Array) -> float:
    """Estimate Σ |det| without bias, by sequential importance sampling.

    A determinant is the product of each generator's height over those before it. So draw each in
    proportion to its height, and multiply the sums of the heights. Whitening makes draws alike.
    """
    _, values, white = np.linalg.svd(generators, full_matrices=False)
    residuals = np.tile(white, (_DRAWS, 1, 1))
    estimates = np.ones(_DRAWS)
    rng = np.random.default_rng(0)
    draws = np.arange(_DRAWS)
    for drawn in range(1, len(values) + 1):
        heights = np.linalg.norm(residuals, axis=1)
        sums = heights.cumsum(axis=1)
        estimates *= sums[:, -1] / drawn
        chosen = (sums < rng.uniform(size=(_DRAWS, 1)) * sums[:, -1:]).sum(axis=1)
        axis = (residuals[draws, :, chosen] / heights[draws, chosen, None])[..., None]
        residuals -= axis * (axis.mT @ residuals)
    return float(estimates.mean() * values.prod())

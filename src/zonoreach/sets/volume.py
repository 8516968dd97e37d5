"""The volume of a zonotope: 2^dim times the sum of |det| over all choices of dim generators."""

from itertools import combinations
from math import comb

import numpy as np

from zonoreach.arrays import Array
from zonoreach.sets.membership import axis_aligned

_MOST_CHOICES = 20_000
_DRAWS = 400
_NUMBERS = 2_000_000  # held at once


@np.errstate(over="ignore", invalid="ignore")
def volume(generators: Array) -> Array:
    """For generators (..., dim, count). It is worked out within each set's hull, free of units."""
    radius = np.einsum("...g->...", np.abs(generators))
    share = np.ones(radius.shape[:-1])
    if not axis_aligned(generators):
        solid = (np.isfinite(radius) & (radius > 0)).all(axis=-1)
        if solid.any():
            share[solid] = _share_of_hull(generators[solid] / radius[solid][..., None])
    return np.where(np.isinf(radius).any(axis=-1), np.inf, share * (2 * radius).prod(axis=-1))


def _share_of_hull(sets: Array) -> Array:
    """For generators (sets, dim, count) whose hull is the unit cube."""
    sets = sets[..., sets.any(axis=(0, 1))]
    dim, count = sets.shape[1:]
    if count < dim:
        return np.zeros(len(sets))
    if dim == 2:
        return _area(sets)
    if comb(count, dim) > _MOST_CHOICES:
        return np.array([_estimate(generators) for generators in sets])
    choices = np.array(list(combinations(range(count), dim)))
    parts = np.array_split(sets, -(-len(sets) * choices.size * dim // _NUMBERS))
    return np.concatenate([np.abs(np.linalg.det(p.mT[:, choices])).sum(axis=1) for p in parts])


def _area(sets: Array) -> Array:
    """In the order of their angles, all pairs of generators have determinants of one sign."""
    upward = np.where(np.signbit(sets[:, 1:]), -sets, sets)
    ranking = np.argsort(np.arctan2(upward[:, 1:], upward[:, :1]), axis=-1)
    x, y = np.take_along_axis(upward, ranking, axis=-1).swapaxes(0, 1)
    return np.asarray(np.abs((x.cumsum(axis=-1) * y - y.cumsum(axis=-1) * x).sum(axis=-1)))


def _estimate(generators: Array) -> float:
    """An unbiased estimate of the sum, from random choices.

    A determinant is the product of each generator's height over those before it. So draw each in
    proportion to its height, and multiply the sums of the heights. Whitening makes draws alike.
    """
    _, values, white = np.linalg.svd(generators, full_matrices=False)
    left, total = np.tile(white, (_DRAWS, 1, 1)), np.ones(_DRAWS)
    rng, draws = np.random.default_rng(0), np.arange(_DRAWS)
    for place in range(1, len(values) + 1):
        heights = np.linalg.norm(left, axis=1)
        sums = heights.cumsum(axis=1)
        total *= sums[:, -1] / place
        chosen = (sums < rng.uniform(size=(_DRAWS, 1)) * sums[:, -1:]).sum(axis=1)
        axis = (left[draws, :, chosen] / heights[draws, chosen, None])[..., None]
        left -= axis * (axis.mT @ left)
    return float(total.mean() * values.prod())

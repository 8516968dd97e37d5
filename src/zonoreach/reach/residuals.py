"""A residual set of any shape, as the slabs whose intersection it is."""

from itertools import combinations
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.errors import InputError

_MOST_FACETS = 500


def residual_shape(generators: ArrayLike, n_y: int) -> Array:
    """A user's generators, (n_y, count). One row stands for all outputs."""
    values = finite(generators, "algorithm1.generators")
    if values.ndim != 2 or len(values) not in (1, n_y) or not values.any(axis=1).all():
        raise InputError(
            f"algorithm1.generators needs one row for each of the {n_y} outputs, or one for all, "
            f"none of them zero, and one column a generator; got {values.tolist()}."
        )
    if comb(count := values.shape[1], min(n_y, count) - 1) > _MOST_FACETS:
        raise InputError(f"algorithm1.generators has {count} columns, too many to test. Use fewer.")
    return np.broadcast_to(values, (n_y, count)).copy()


def slab_normals(generators: Array) -> Array:
    """Normals (count, n_y) of the zonotope's facets, and of the directions in which it is flat."""
    unit = np.abs(generators).sum(axis=1)
    axes, values, _ = np.linalg.svd(generators / unit[:, None])
    rank = int((values > 1e-12 * values[0]).sum())
    inner = axes[:, :rank].T @ (generators / unit[:, None])
    facets = [
        np.linalg.svd(np.column_stack([inner[:, list(chosen)], np.zeros(rank)]))[0][:, -1]
        for chosen in combinations(range(inner.shape[1]), rank - 1)
    ]
    return np.asarray(np.vstack([np.array(facets) @ axes[:, :rank].T, axes[:, rank:].T]) / unit)

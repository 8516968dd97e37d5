"""Where a point lies relative to a zonotope: closed forms where they exist, LPs elsewhere.

The closed forms run over facet normals. The normals are those of the set plus a box, which
describe the set itself even when it is flat. Any other direction only gives a lower bound, so
the arbitrary normals that parallel generators produce do no harm.
"""

from collections.abc import Iterator
from itertools import combinations
from math import comb

import numpy as np

from zonoreach.arrays import Array, Mask, Symbolic
from zonoreach.sets.programs import distance_lp, gauge_lp

_BOUNDARY = 1 + 1e-9
_CONDITION = 1e6  # an inverse with larger entries rounds by more than the boundary allows
_FEW = 1000  # entries, which are quicker to test at once
_ULPS = 4 * np.finfo(np.float64).eps


def axis_aligned(generators: Array) -> bool:
    """Whether every set of the batch is a box."""
    dim, count = generators.shape[-2:]
    if dim == 1 or count == 0:
        return True
    if isinstance(generators, Symbolic):  # it cannot be known, and no caller relies on a "no"
        return False
    nonzero = generators != 0
    if nonzero.size > _FEW and (nonzero[(0,) * (nonzero.ndim - 2)].sum(axis=0) > 1).any():
        return False  # the first set usually settles it
    return bool((nonzero.sum(axis=-2) <= 1).all())


def gauge(center: Array, generators: Array, points: Array) -> Array:
    """Smallest t with point - center = generators @ b and |b| <= t; infinite if there is none."""
    offset: Array = points - center
    slack = _ULPS * np.abs(center)  # the rounding of the subtraction above
    radius = np.einsum("...g->...", np.abs(generators))
    if axis_aligned(generators):
        return np.asarray(_ratio(np.abs(offset) - slack, radius).max(axis=-1, initial=0.0))
    if (square := _square_gauge(generators, offset, slack, radius)) is not None:
        return square
    generators, offset = _without_unbounded_axes(generators, offset, radius)
    unit = np.where((radius > 0) & (radius < np.inf), radius, 1.0)
    generators, offset = generators / unit[..., None], offset / unit
    slack = slack / unit + 1e-13 * (radius > 0)
    dim, count = generators.shape[-2:]
    if not _few_facets(dim, count):
        lost = ((radius == 0) & (np.abs(offset) > slack)) | ~np.isfinite(offset)
        offset = np.where((radius > 0) & ~lost, offset, 0.0)
        if slack.max(initial=0.0) > 1e-10:  # far from the origin, rounding outgrows the tolerance
            generators = np.concatenate([generators, slack[..., None] * np.eye(dim)], axis=-1)
        return np.where(lost.any(axis=-1), np.inf, gauge_lp(generators, offset))
    result = np.zeros(offset.shape[:-1])
    for excess, reach, _ in _facets(generators, offset, slack):
        result = np.maximum(result, _ratio(excess, reach))
    return result


def distance(center: Array, generators: Array, points: Array) -> Array:
    """Smallest radius of a cube whose sum with the set holds the point."""
    offset: Array = points - center
    radius = np.einsum("...g->...", np.abs(generators))
    if axis_aligned(generators):
        return np.asarray((np.abs(offset) - radius).max(axis=-1, initial=0.0))
    generators, offset = _without_unbounded_axes(generators, offset, radius)
    if not _few_facets(*generators.shape[-2:]):
        lost = ~np.isfinite(offset)
        nearest = distance_lp(generators, np.where(lost, 0.0, offset))
        return np.where(lost.any(axis=-1), np.inf, nearest)
    result = np.zeros(offset.shape[:-1])
    for along, reach, length in _facets(generators, offset, np.zeros_like(center)):
        result = np.maximum(result, _ratio(along - reach, length))
    return result


def contains(center: Array, generators: Array, points: Array) -> Mask:
    dim, count = generators.shape[-2:]
    if dim == 2 or axis_aligned(generators):
        return gauge(center, generators, points) <= _BOUNDARY
    # Most points are settled by the hull (outside) or by the least-norm factors (inside).
    offset: Array = points - center
    radius = np.abs(generators).sum(axis=-1)
    if (square := _square_gauge(generators, offset, _ULPS * np.abs(center), radius)) is not None:
        return square <= _BOUNDARY
    near = (np.abs(offset) <= radius * _BOUNDARY + _ULPS * np.abs(center)).all(axis=-1)
    bounded, offset = _without_unbounded_axes(generators, offset, radius)
    unit = np.where((radius > 0) & (radius < np.inf), radius, 1.0)
    bounded, offset = bounded / unit[..., None], (offset / unit)[..., None]
    weight = np.sqrt(np.abs(bounded).max(axis=-2, keepdims=True))  # spares the short generators
    factors = (np.linalg.pinv(bounded * weight) * np.swapaxes(weight, -1, -2)) @ offset
    exact = np.abs(bounded @ factors - offset).max(axis=(-2, -1)) <= 1e-13
    inside = np.array(near & exact & (np.abs(factors).max(axis=(-2, -1)) <= 1))
    unsettled = near & ~inside
    if unsettled.any():
        shape = (*inside.shape, dim)
        if center.ndim > 1:
            center = np.broadcast_to(center, shape)[unsettled]
            generators = np.broadcast_to(generators, (*shape, count))[unsettled]
        points = np.broadcast_to(points, shape)[unsettled]
        inside[unsettled] = gauge(center, generators, points) <= _BOUNDARY
    return inside


def _square_gauge(generators: Array, offset: Array, slack: Array, radius: Array) -> Array | None:
    """The gauge of solid parallelotopes past the plane, or None for other sets."""
    dim, count = generators.shape[-2:]
    if not dim == count > 2 or not radius.size or not ((radius > 0) & (radius < np.inf)).all():
        return None
    shapes = generators / radius[..., None]
    if shapes.ndim > 2 and np.abs(shapes[-1] - shapes[0]).max() <= _ULPS:
        # The tubes of a batch often differ in size alone, and then share their inverses.
        alike = (shapes.max(axis=0) - shapes.min(axis=0)).max() <= 2 * _ULPS
        shapes = shapes[:1] if alike else shapes
    try:
        normals = np.linalg.inv(shapes)  # each pair of facets has the reach one
    except np.linalg.LinAlgError:
        return None
    if not (size := np.abs(normals)).max() < _CONDITION:
        return None
    along = np.abs(np.einsum("...ij,...j->...i", normals, offset / radius))
    excess = along - np.einsum("...ij,...j->...i", size, slack / radius + 1e-13)
    return np.asarray(excess.max(axis=-1, initial=0.0))


def _ratio(excess: Array, reach: Array) -> Array:
    """excess / reach, zero where nothing exceeds. NaN stays NaN, so that it is never inside."""
    with np.errstate(over="ignore"):
        result = np.maximum(excess, 0.0) / np.maximum(reach, 1e-300)
    return np.where(result > 1e250, np.inf, result)


def _without_unbounded_axes(generators: Array, offset: Array, radius: Array) -> tuple[Array, Array]:
    """An axis along which the set is unbounded constrains nothing."""
    endless = np.isinf(radius)
    if not endless.any():
        return generators, offset
    return np.where(endless[..., None], 0.0, generators), np.where(endless, 0.0, offset)


def _few_facets(dim: int, count: int) -> bool:
    return dim == 2 or comb(count + dim, dim - 1) <= (2000 if dim == 3 else 400)


def _facets(generators: Array, offset: Array, slack: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each normal n: |n · offset| less its slack, the set's reach along n, and |n|₁."""
    dim, count = generators.shape[-2:]
    # With the batch axes last, every operation below runs over long contiguous rows.
    columns = np.ascontiguousarray(np.moveaxis(generators, (-2, -1), (0, 1)))
    offsets = np.ascontiguousarray(np.moveaxis(offset, -1, 0))
    slacks = np.ascontiguousarray(np.moveaxis(slack, -1, 0))
    if dim == 2:
        yield from _edges(columns, offsets, slacks)
        return
    axes = np.eye(dim).reshape(dim, dim, *[1] * (columns.ndim - 2))
    spanning = np.concatenate([columns, np.broadcast_to(axes, (dim, dim, *columns.shape[2:]))], 1)
    for chosen in combinations(range(count + dim), dim - 1):
        normal = _normal(spanning[:, chosen])
        size = np.abs(normal)
        along = np.abs(np.einsum("d...,d...->...", normal, offsets))
        reach = np.abs(np.einsum("d...,dg...->g...", normal, columns)).sum(axis=0)
        yield along - np.einsum("d...,d...->...", size, slacks), reach, size.sum(axis=0)


def _edges(columns: Array, offsets: Array, slacks: Array) -> Iterator[tuple[Array, Array, Array]]:
    """The facets in the plane. Two generators reach equally far along each other's normal."""
    x, y = columns
    reach = np.zeros_like(x)
    for edge in range(len(x)):
        cross = x[edge] * y[edge + 1 :]
        cross -= y[edge] * x[edge + 1 :]
        reach[edge + 1 :] += np.abs(cross, out=cross)
        wide, high = np.abs(x[edge]), np.abs(y[edge])
        along = np.abs(x[edge] * offsets[1] - y[edge] * offsets[0])
        excess = along - wide * slacks[1] - high * slacks[0]
        yield excess, reach[edge] + cross.sum(axis=0), wide + high
    for axis in range(2):
        yield np.abs(offsets[axis]) - slacks[axis], np.abs(columns[axis]).sum(axis=0), np.ones(())


def _normal(edges: Array) -> Array:
    """A vector orthogonal to dim - 1 edges: (dim, dim - 1, ...) to (dim, ...)."""
    dim = len(edges)
    if dim == 3:
        return np.cross(edges[:, 0], edges[:, 1], axis=0)
    matrix = np.moveaxis(edges, (0, 1), (-2, -1))
    return np.stack([(-1) ** i * np.linalg.det(np.delete(matrix, i, -2)) for i in range(dim)])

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
_FEW = 1000  # up to so many entries, it is quicker to test a whole batch than its first set
_ULPS = 4 * np.finfo(np.float64).eps


def axis_aligned(generators: Array) -> bool:
    """Return whether every set of the batch is a box."""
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
    """Return the least t with point - center = generators @ b and |b| <= t, or infinity."""
    offset: Array = points - center
    slack = _ULPS * np.abs(center)  # the rounding of the subtraction above
    radius = np.einsum("...g->...", np.abs(generators))
    if axis_aligned(generators):
        return np.asarray(_ratio(np.abs(offset) - slack, radius).max(axis=-1, initial=0.0))
    gauges = _parallelotope_gauge(generators, offset, slack, radius)
    if gauges is not None:
        return gauges
    generators, offset = _without_unbounded_axes(generators, offset, radius)
    unit = np.where((radius > 0) & (radius < np.inf), radius, 1.0)
    generators, offset = generators / unit[..., None], offset / unit
    slack = slack / unit + 1e-13 * (radius > 0)
    dim, count = generators.shape[-2:]
    if not _few_facets(dim, count):
        unreachable = ((radius == 0) & (np.abs(offset) > slack)) | ~np.isfinite(offset)
        offset = np.where((radius > 0) & ~unreachable, offset, 0.0)
        if slack.max(initial=0.0) > 1e-10:  # far from the origin, rounding outgrows the tolerance
            generators = np.concatenate([generators, slack[..., None] * np.eye(dim)], axis=-1)
        return np.where(unreachable.any(axis=-1), np.inf, gauge_lp(generators, offset))
    gauges = np.zeros(offset.shape[:-1])
    for excess, reach, _ in _facets(generators, offset, slack):
        gauges = np.maximum(gauges, _ratio(excess, reach))
    return gauges


def distance(center: Array, generators: Array, points: Array) -> Array:
    """Return the maximum-norm distance of each point from the set."""
    offset: Array = points - center
    radius = np.einsum("...g->...", np.abs(generators))
    if axis_aligned(generators):
        return np.asarray((np.abs(offset) - radius).max(axis=-1, initial=0.0))
    generators, offset = _without_unbounded_axes(generators, offset, radius)
    if not _few_facets(*generators.shape[-2:]):
        not_finite = ~np.isfinite(offset)
        solved = distance_lp(generators, np.where(not_finite, 0.0, offset))
        return np.where(not_finite.any(axis=-1), np.inf, solved)
    distances = np.zeros(offset.shape[:-1])
    for along, reach, length in _facets(generators, offset, np.zeros_like(center)):
        distances = np.maximum(distances, _ratio(along - reach, length))
    return distances


def contains(center: Array, generators: Array, points: Array) -> Mask:
    """Return whether each point has a gauge of at most 1, with as few LPs as can be."""
    dim, count = generators.shape[-2:]
    if dim == 2 or axis_aligned(generators):
        return gauge(center, generators, points) <= _BOUNDARY
    # Most points are settled by the hull (outside) or by the least-norm factors (inside).
    offset: Array = points - center
    radius = np.abs(generators).sum(axis=-1)
    gauges = _parallelotope_gauge(generators, offset, _ULPS * np.abs(center), radius)
    if gauges is not None:
        return gauges <= _BOUNDARY
    in_hull = (np.abs(offset) <= radius * _BOUNDARY + _ULPS * np.abs(center)).all(axis=-1)
    bounded, offset = _without_unbounded_axes(generators, offset, radius)
    unit = np.where((radius > 0) & (radius < np.inf), radius, 1.0)
    bounded, offset = bounded / unit[..., None], (offset / unit)[..., None]
    weight = np.sqrt(np.abs(bounded).max(axis=-2, keepdims=True))  # spares the short generators
    factors = (np.linalg.pinv(bounded * weight) * np.swapaxes(weight, -1, -2)) @ offset
    exact = np.abs(bounded @ factors - offset).max(axis=(-2, -1)) <= 1e-13
    inside = np.array(in_hull & exact & (np.abs(factors).max(axis=(-2, -1)) <= 1))
    unsettled = in_hull & ~inside
    if unsettled.any():
        shape = (*inside.shape, dim)
        if center.ndim > 1:
            center = np.broadcast_to(center, shape)[unsettled]
            generators = np.broadcast_to(generators, (*shape, count))[unsettled]
        points = np.broadcast_to(points, shape)[unsettled]
        inside[unsettled] = gauge(center, generators, points) <= _BOUNDARY
    return inside


def _parallelotope_gauge(
    generators: Array, offset: Array, slack: Array, radius: Array
) -> Array | None:
    """Return ‖G⁻¹ offset‖∞ for well-conditioned square G past the plane, and else None."""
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
    magnitudes = np.abs(normals)
    if not magnitudes.max() < _CONDITION:
        return None
    along = np.abs(np.einsum("...ij,...j->...i", normals, offset / radius))
    excess = along - np.einsum("...ij,...j->...i", magnitudes, slack / radius + 1e-13)
    return np.asarray(excess.max(axis=-1, initial=0.0))


def _ratio(excess: Array, reach: Array) -> Array:
    """Return max(excess, 0) / reach. NaN stays NaN, so that it is never inside."""
    with np.errstate(over="ignore"):
        ratio = np.maximum(excess, 0.0) / np.maximum(reach, 1e-300)
    return np.where(ratio > 1e250, np.inf, ratio)


def _without_unbounded_axes(generators: Array, offset: Array, radius: Array) -> tuple[Array, Array]:
    """Zero the axes along which the set is unbounded, since they constrain nothing."""
    unbounded = np.isinf(radius)
    if not unbounded.any():
        return generators, offset
    return np.where(unbounded[..., None], 0.0, generators), np.where(unbounded, 0.0, offset)


def _few_facets(dim: int, count: int) -> bool:
    return dim == 2 or comb(count + dim, dim - 1) <= (2000 if dim == 3 else 400)


def _facets(generators: Array, offset: Array, slack: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield for each normal n: |n · offset| less its slack, the set's reach along n, and |n|₁."""
    dim, count = generators.shape[-2:]
    # With the batch axes last, every operation below runs over long contiguous rows.
    columns = np.ascontiguousarray(np.moveaxis(generators, (-2, -1), (0, 1)))
    offsets = np.ascontiguousarray(np.moveaxis(offset, -1, 0))
    slacks = np.ascontiguousarray(np.moveaxis(slack, -1, 0))
    if dim == 2:
        yield from _plane_facets(columns, offsets, slacks)
        return
    axes = np.eye(dim).reshape(dim, dim, *[1] * (columns.ndim - 2))
    spanning = np.concatenate([columns, np.broadcast_to(axes, (dim, dim, *columns.shape[2:]))], 1)
    for chosen in combinations(range(count + dim), dim - 1):
        normal = _normal(spanning[:, chosen])
        size = np.abs(normal)
        along = np.abs(np.einsum("d...,d...->...", normal, offsets))
        reach = np.abs(np.einsum("d...,dg...->g...", normal, columns)).sum(axis=0)
        yield along - np.einsum("d...,d...->...", size, slacks), reach, size.sum(axis=0)


def _plane_facets(
    columns: Array, offsets: Array, slacks: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Do as `_facets` in the plane, where each cross product serves both of its generators."""
    x, y = columns
    reach = np.zeros_like(x)
    for edge in range(len(x)):
        cross = x[edge] * y[edge + 1 :]
        cross -= y[edge] * x[edge + 1 :]
        reach[edge + 1 :] += np.abs(cross, out=cross)
        width, height = np.abs(x[edge]), np.abs(y[edge])
        along = np.abs(x[edge] * offsets[1] - y[edge] * offsets[0])
        excess = along - width * slacks[1] - height * slacks[0]
        yield excess, reach[edge] + cross.sum(axis=0), width + height
    for axis in range(2):
        yield np.abs(offsets[axis]) - slacks[axis], np.abs(columns[axis]).sum(axis=0), np.ones(())


def _normal(edges: Array) -> Array:
    """Return a vector (dim, ...) orthogonal to the edges (dim, dim - 1, ...), by cofactors."""
    dim = len(edges)
    if dim == 3:
        return np.cross(edges[:, 0], edges[:, 1], axis=0)
    matrix = np.moveaxis(edges, (0, 1), (-2, -1))
    return np.stack([(-1) ** i * np.linalg.det(np.delete(matrix, i, -2)) for i in range(dim)])

"""The zonotope and its arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, Mask, as_array, finite
from zonoreach.errors import InputError
from zonoreach.sets import membership
from zonoreach.sets.volume import volume


@dataclass(frozen=True, eq=False)
class Zonotope:
    """The set {center + generators @ b : |b| <= 1}, with any leading batch shape.

    A point has no generators. An unbounded set is a box with an infinite radius.
    """

    center: Array  # (..., dim)
    generators: Array  # (..., dim, count)

    def __post_init__(self) -> None:
        center = as_array(self.center, dtype=np.float64)
        generators = as_array(self.generators, dtype=np.float64)
        if center.ndim < 1 or generators.ndim < 2 or generators.shape[-2] != center.shape[-1]:
            raise InputError(
                "A zonotope needs a center (..., dim) and generators (..., dim, count); "
                f"got {center.shape} and {generators.shape}."
            )
        if generators.shape[:-1] != center.shape:
            shape = np.broadcast_shapes(center.shape, generators.shape[:-1])
            center = np.broadcast_to(center, shape)
            generators = np.broadcast_to(generators, (*shape, generators.shape[-1]))
        object.__setattr__(self, "center", center)
        object.__setattr__(self, "generators", generators)

    @classmethod
    def point(cls, center: ArrayLike) -> Zonotope:
        center = as_array(center, dtype=np.float64)
        return cls(center, np.zeros((*center.shape, 0)))

    @classmethod
    def box(cls, center: ArrayLike, radius: ArrayLike) -> Zonotope:
        """The axis-aligned box center ± radius."""
        center, radius = as_array(center, float), as_array(radius, float)
        if center.shape != radius.shape:
            center, radius = np.broadcast_arrays(center, radius)
        return cls(center, np.where(np.eye(center.shape[-1], dtype=bool), radius[..., None], 0.0))

    @classmethod
    def interval(cls, lower: ArrayLike, upper: ArrayLike) -> Zonotope:
        """The box between two finite corners."""
        lower, upper = finite(lower, "lower"), finite(upper, "upper")
        if (lower > upper).any():
            raise InputError("A lower end lies above its upper end. Swap them.")
        return cls.box((lower + upper) / 2, (upper - lower) / 2)

    @classmethod
    def concatenate(cls, parts: Sequence[Zonotope], axis: int = 0) -> Zonotope:
        """Join along a batch axis, padding with zero generators."""
        axis %= len(parts[0].shape)
        count = max(part.count for part in parts)
        return cls(
            np.concatenate([part.center for part in parts], axis),
            np.concatenate([part.padded(count).generators for part in parts], axis),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.center.shape[:-1]

    @property
    def dim(self) -> int:
        return int(self.center.shape[-1])

    @property
    def count(self) -> int:
        """The number of generators."""
        return int(self.generators.shape[-1])

    @cached_property
    def radius(self) -> Array:
        """Half the width of the interval hull, (..., dim)."""
        return as_array(np.einsum("...g->...", np.abs(self.generators)))

    @property
    def lower(self) -> Array:
        return self.center - self.radius

    @property
    def upper(self) -> Array:
        return self.center + self.radius

    def __getitem__(self, index: Any) -> Zonotope:
        """Index the batch axes."""
        index = index if isinstance(index, tuple) else (index,)
        whole = slice(None)
        return Zonotope(self.center[(*index, whole)], self.generators[(*index, whole, whole)])

    def __add__(self, other: Zonotope) -> Zonotope:
        """The Minkowski sum."""
        center = self.center + other.center
        parts = [np.broadcast_to(z.generators, (*center.shape, z.count)) for z in (self, other)]
        return Zonotope(center, np.concatenate(parts, axis=-1))

    def broadcast_to(self, shape: tuple[int, ...]) -> Zonotope:
        return Zonotope(np.broadcast_to(self.center, (*shape, self.dim)), self.generators)

    def map(self, matrix: ArrayLike) -> Zonotope:
        """The image of a bounded set under `matrix`, (..., new dim, dim)."""
        matrix = as_array(matrix, dtype=np.float64)
        return Zonotope((matrix @ self.center[..., None])[..., 0], matrix @ self.generators)

    def project(self, axes: Sequence[int] | slice) -> Zonotope:
        return Zonotope(self.center[..., axes], self.generators[..., axes, :])

    def scaled(self, factor: ArrayLike) -> Zonotope:
        """Scaled about its centre by `factor`, (...). An infinite factor gives the whole space."""
        factor = np.asarray(factor, dtype=np.float64)[..., None, None]
        if ((factor > 0) & (factor < np.inf)).all():
            return Zonotope(self.center, self.generators * factor)
        endless = np.isinf(factor)
        with np.errstate(invalid="ignore"):  # zero times an unbounded side stays unbounded
            generators = self.generators * np.where(endless, 0.0, factor)
        result = Zonotope(self.center, np.where(np.isinf(self.generators), np.inf, generators))
        if not endless.any():
            return result
        return result + Zonotope.box(np.zeros(self.dim), np.where(endless[..., 0], np.inf, 0.0))

    def product(self, other: Zonotope) -> Zonotope:
        """The Cartesian product."""
        shape = np.broadcast_shapes(self.shape, other.shape)
        generators = np.zeros((*shape, self.dim + other.dim, self.count + other.count))
        generators[..., : self.dim, : self.count] = self.generators
        generators[..., self.dim :, self.count :] = other.generators
        centers = [np.broadcast_to(z.center, (*shape, z.dim)) for z in (self, other)]
        return Zonotope(np.concatenate(centers, axis=-1), generators)

    def flatten(self) -> Zonotope:
        """The Cartesian product of the sets along the last batch axis, first set first."""
        *batch, rows = self.shape
        generators = np.zeros((*batch, rows, self.dim, rows, self.count))
        if self.count:
            for row in range(rows):
                generators[..., row, :, row, :] = self.generators[..., row, :, :]
        return Zonotope(
            self.center.reshape(*batch, rows * self.dim),
            generators.reshape(*batch, rows * self.dim, rows * self.count),
        )

    def padded(self, count: int) -> Zonotope:
        """The same set with at least `count` generators."""
        if count <= self.count:
            return self
        zeros = np.zeros((*self.center.shape, count - self.count))
        return Zonotope(self.center, np.concatenate([self.generators, zeros], axis=-1))

    def reduce(self, count: int) -> Zonotope:
        """An enclosing set with at most `count` generators and the same interval hull.

        Girard's method: the generators closest to an axis are replaced by their box.
        """
        if self.count <= count:
            return self
        if count < self.dim:
            raise InputError(f"A set in {self.dim} dimensions cannot reduce to {count} generators.")
        size = np.abs(self.generators)
        with np.errstate(invalid="ignore"):
            loss = np.nan_to_num(size.sum(axis=-2) - size.max(axis=-2))
        ranking = np.argsort(-loss, axis=-1, kind="stable")[..., None, :]
        ranked = np.take_along_axis(self.generators, ranking, axis=-1)
        kept = count - self.dim
        rest = Zonotope.box(np.zeros(self.dim), np.abs(ranked[..., kept:]).sum(axis=-1))
        return Zonotope(self.center, ranked[..., :kept]) + rest

    def interval_hull(self) -> Zonotope:
        return Zonotope.box(self.center, self.radius)

    def volume(self) -> Array:
        """The length, area or volume of each set: 0 if it is flat, and infinite if unbounded.

        Exact on a line, in the plane and for boxes, and wherever there are at most 20,000 ways to
        choose `dim` generators. Beyond that it is a repeatable estimate, good to a few percent.
        """
        return volume(self.generators)

    def support(self, direction: ArrayLike) -> Array:
        """Largest value of direction · x over the set."""
        direction = np.asarray(direction, dtype=np.float64)
        endless = np.isinf(self.generators)
        bounded = np.where(endless, 0.0, self.generators)
        reach = np.abs(direction[..., None, :] @ bounded).sum(axis=(-2, -1))
        value = np.asarray((direction * self.center).sum(axis=-1) + reach)
        if not endless.any():
            return value
        return np.where((endless.any(axis=-1) & (direction != 0)).any(axis=-1), np.inf, value)

    def gauge(self, points: ArrayLike) -> Array:
        """Smallest factor by which the set, scaled about its centre, holds each point."""
        return membership.gauge(self.center, self.generators, np.asarray(points, np.float64))

    def distance(self, points: ArrayLike) -> Array:
        """Distance of each point from the set, in the maximum norm."""
        return membership.distance(self.center, self.generators, np.asarray(points, np.float64))

    def contains(self, points: ArrayLike) -> Mask:
        """Exact membership, boundary included, up to a relative 1e-9 for rounding."""
        return membership.contains(self.center, self.generators, np.asarray(points, np.float64))

    def vertices(self) -> Array:
        """The corners of one bounded set in the plane, counter-clockwise, (corners, 2)."""
        if self.center.shape != (2,) or not np.isfinite(self.generators).all():
            raise InputError("vertices() needs one bounded set in two dimensions. Project first.")
        edges = self.generators.T[self.generators.any(axis=0)]
        if not len(edges):
            return self.center[None]
        downward = (edges[:, 1] < 0) | ((edges[:, 1] == 0) & (edges[:, 0] < 0))
        edges = np.where(downward[:, None], -edges, edges) + 0.0
        unit = edges / np.where(self.radius > 0, self.radius, 1.0)
        angle = np.arctan2(unit[:, 1], unit[:, 0])
        ranking = np.argsort(angle)
        starts = np.flatnonzero(np.diff(angle[ranking], prepend=-1.0) > 1e-12)
        edges = np.add.reduceat(edges[ranking], starts)  # parallel generators form one edge
        half = 2 * np.cumsum(edges, axis=0) - edges.sum(axis=0)
        return np.asarray(self.center + np.concatenate([half, -half]))

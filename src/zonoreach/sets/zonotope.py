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

    A point has no generators. An unbounded set is a box with an infinite radius. `a + b` is the
    Minkowski sum, and indexing selects along the batch axes. Nothing is rounded outward.

    Attributes
    ----------
    center : (..., dim)
        The centre of each set.
    generators : (..., dim, count)
        One generator a column. Its batch shape is broadcast with that of `center`.

    Raises
    ------
    InputError
        If `center` and `generators` differ in `dim`.

    Examples
    --------
    >>> from zonoreach import Zonotope
    >>> slanted = Zonotope([0, 0], [[1, 1], [0, 1]])
    >>> (slanted + Zonotope.point([10, 0])).upper
    array([12.,  1.])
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
        """Make the set that holds only `center`, (..., dim)."""
        center = as_array(center, dtype=np.float64)
        return cls(center, np.zeros((*center.shape, 0)))

    @classmethod
    def box(cls, center: ArrayLike, radius: ArrayLike) -> Zonotope:
        """Make the axis-aligned box center ± radius.

        Parameters
        ----------
        center, radius : (..., dim)
            They are broadcast together. A radius may be infinite.

        Examples
        --------
        >>> from zonoreach import Zonotope
        >>> Zonotope.box([1, 2], 0.5).lower
        array([0.5, 1.5])
        """
        center, radius = as_array(center, float), as_array(radius, float)
        if center.shape != radius.shape:
            center, radius = np.broadcast_arrays(center, radius)
        return cls(center, np.where(np.eye(center.shape[-1], dtype=bool), radius[..., None], 0.0))

    @classmethod
    def interval(cls, lower: ArrayLike, upper: ArrayLike) -> Zonotope:
        """Make the box between two corners.

        Parameters
        ----------
        lower, upper : (..., dim)
            The least and the greatest value along each axis.

        Raises
        ------
        InputError
            If an end is not finite, or a lower end lies above its upper end.

        Examples
        --------
        >>> from zonoreach import Zonotope
        >>> Zonotope.interval([0, 10], [2, 20]).center
        array([ 1., 15.])
        """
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
        """The dimension of the space."""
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
        """The lower corner of the interval hull, (..., dim)."""
        return self.center - self.radius

    @property
    def upper(self) -> Array:
        """The upper corner of the interval hull, (..., dim)."""
        return self.center + self.radius

    def __getitem__(self, index: Any) -> Zonotope:
        """Index the batch axes."""
        index = index if isinstance(index, tuple) else (index,)
        whole = slice(None)
        return Zonotope(self.center[(*index, whole)], self.generators[(*index, whole, whole)])

    def __add__(self, other: Zonotope) -> Zonotope:
        """Return the Minkowski sum."""
        center = self.center + other.center
        parts = [np.broadcast_to(z.generators, (*center.shape, z.count)) for z in (self, other)]
        return Zonotope(center, np.concatenate(parts, axis=-1))

    def broadcast_to(self, shape: tuple[int, ...]) -> Zonotope:
        """Repeat the sets to fill the batch shape `shape`."""
        return Zonotope(np.broadcast_to(self.center, (*shape, self.dim)), self.generators)

    def map(self, matrix: ArrayLike) -> Zonotope:
        """Return the image {matrix @ x} of each bounded set.

        Parameters
        ----------
        matrix : (..., new_dim, dim)
            The linear map.

        Examples
        --------
        >>> from zonoreach import Zonotope
        >>> Zonotope.box([5, 3], 1).map([[1, -1]]).upper  # of x[0] - x[1]
        array([4.])
        """
        matrix = as_array(matrix, dtype=np.float64)
        return Zonotope((matrix @ self.center[..., None])[..., 0], matrix @ self.generators)

    def project(self, axes: Sequence[int] | slice) -> Zonotope:
        """Return the projection onto the coordinates `axes`."""
        return Zonotope(self.center[..., axes], self.generators[..., axes, :])

    def scaled(self, factor: ArrayLike) -> Zonotope:
        """Scale each set about its centre by `factor`, (...). Infinity gives the whole space."""
        factor = np.asarray(factor, dtype=np.float64)[..., None, None]
        if ((factor > 0) & (factor < np.inf)).all():
            return Zonotope(self.center, self.generators * factor)
        infinite = np.isinf(factor)
        with np.errstate(invalid="ignore"):  # zero times an unbounded side stays unbounded
            generators = self.generators * np.where(infinite, 0.0, factor)
        scaled = Zonotope(self.center, np.where(np.isinf(self.generators), np.inf, generators))
        if not infinite.any():
            return scaled
        return scaled + Zonotope.box(np.zeros(self.dim), np.where(infinite[..., 0], np.inf, 0.0))

    def product(self, other: Zonotope) -> Zonotope:
        """Return the Cartesian product, with this set's coordinates first."""
        shape = np.broadcast_shapes(self.shape, other.shape)
        generators = np.zeros((*shape, self.dim + other.dim, self.count + other.count))
        generators[..., : self.dim, : self.count] = self.generators
        generators[..., self.dim :, self.count :] = other.generators
        centers = [np.broadcast_to(z.center, (*shape, z.dim)) for z in (self, other)]
        return Zonotope(np.concatenate(centers, axis=-1), generators)

    def flatten(self) -> Zonotope:
        """Return the Cartesian product of the sets along the last batch axis, first set first."""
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
        """Return the same set with at least `count` generators, by adding zero ones."""
        if count <= self.count:
            return self
        zeros = np.zeros((*self.center.shape, count - self.count))
        return Zonotope(self.center, np.concatenate([self.generators, zeros], axis=-1))

    def reduce(self, count: int) -> Zonotope:
        """Enclose each set in one with fewer generators and the same interval hull.

        This is Girard's method: the generators g of least ‖g‖₁ − ‖g‖∞, which lie closest to an
        axis, are replaced by their box.

        Parameters
        ----------
        count : int
            The most generators that the result may have.

        Raises
        ------
        InputError
            If the set has more than `count` generators, and `count` is under `dim`.

        Examples
        --------
        >>> from zonoreach import Zonotope
        >>> Zonotope([0, 0], [[1, 1, 0, 2], [0, 1, 1, -2]]).reduce(3).count
        3
        """
        if self.count <= count:
            return self
        if count < self.dim:
            raise InputError(f"A set in {self.dim} dimensions cannot reduce to {count} generators.")
        magnitudes = np.abs(self.generators)
        with np.errstate(invalid="ignore"):
            boxing_loss = np.nan_to_num(magnitudes.sum(axis=-2) - magnitudes.max(axis=-2))
        ranking = np.argsort(-boxing_loss, axis=-1, kind="stable")[..., None, :]
        ranked = np.take_along_axis(self.generators, ranking, axis=-1)
        kept = count - self.dim
        boxed = Zonotope.box(np.zeros(self.dim), np.abs(ranked[..., kept:]).sum(axis=-1))
        return Zonotope(self.center, ranked[..., :kept]) + boxed

    def interval_hull(self) -> Zonotope:
        """Return the smallest axis-aligned box around each set."""
        return Zonotope.box(self.center, self.radius)

    def volume(self) -> Array:
        """Return the length, area or volume of each set.

        It is exact on a line, in the plane and for boxes, and wherever there are at most 20,000
        ways to choose `dim` generators. Beyond that it is a repeatable estimate, good to a few
        percent.

        Returns
        -------
        (...)
            Infinite for an unbounded set, and otherwise 0 for a flat one.

        Examples
        --------
        >>> from zonoreach import Zonotope
        >>> float(Zonotope.box([0, 0], [1, 2]).volume())
        8.0
        """
        return volume(self.generators)

    def support(self, direction: ArrayLike) -> Array:
        """Evaluate the support function: the largest direction · x over each set.

        Parameters
        ----------
        direction : (..., dim)
            It need not have unit length.

        Returns
        -------
        (...)
            direction · center + ‖direction @ generators‖₁.

        Examples
        --------
        >>> from zonoreach import Zonotope
        >>> float(Zonotope.box([0, 0], [1, 2]).support([1, 1]))
        3.0
        """
        direction = np.asarray(direction, dtype=np.float64)
        infinite = np.isinf(self.generators)
        bounded = np.where(infinite, 0.0, self.generators)
        reach = np.abs(direction[..., None, :] @ bounded).sum(axis=(-2, -1))
        value = np.asarray((direction * self.center).sum(axis=-1) + reach)
        if not infinite.any():
            return value
        return np.where((infinite.any(axis=-1) & (direction != 0)).any(axis=-1), np.inf, value)

    def gauge(self, points: ArrayLike) -> Array:
        """Return the least factor by which the set must be scaled to hold each point.

        Parameters
        ----------
        points : (..., dim)
            Their batch shape is broadcast with that of the sets.

        Returns
        -------
        (...)
            0 at the centre, 1 on the boundary, and infinite off a flat set.
        """
        return membership.gauge(self.center, self.generators, np.asarray(points, np.float64))

    def distance(self, points: ArrayLike) -> Array:
        """Return the maximum-norm distance of `points`, (..., dim), from the set; 0 inside it."""
        return membership.distance(self.center, self.generators, np.asarray(points, np.float64))

    def contains(self, points: ArrayLike) -> Mask:
        """Test membership exactly, boundary included, up to a relative 1e-9 for rounding.

        Where that takes a hard linear program, the tolerance is 1e-7.

        Parameters
        ----------
        points : (..., dim)
            Their batch shape is broadcast with that of the sets.

        Returns
        -------
        (...) of bool
            False for a point that holds NaN.

        Examples
        --------
        >>> from zonoreach import Zonotope
        >>> Zonotope([0, 0], [[1, 1], [0, 1]]).contains([[2, 1], [2, -1]])
        array([ True, False])
        """
        return membership.contains(self.center, self.generators, np.asarray(points, np.float64))

    def vertices(self) -> Array:
        """Return the corners of one bounded set in the plane.

        Returns
        -------
        (corners, 2)
            In counter-clockwise order.

        Raises
        ------
        InputError
            For a batch, an unbounded set, or a dimension other than 2.

        Examples
        --------
        >>> from zonoreach import Zonotope
        >>> Zonotope.box([0, 0], 1).vertices().shape
        (4, 2)
        """
        if self.center.shape != (2,) or not np.isfinite(self.generators).all():
            raise InputError("vertices() needs one bounded set in two dimensions. Project first.")
        edges = self.generators.T[self.generators.any(axis=0)]
        if not len(edges):
            return self.center[None]
        downward = (edges[:, 1] < 0) | ((edges[:, 1] == 0) & (edges[:, 0] < 0))
        edges = np.where(downward[:, None], -edges, edges) + 0.0  # turns -0.0 into 0.0, for arctan2
        normalised = edges / np.where(self.radius > 0, self.radius, 1.0)
        angle = np.arctan2(normalised[:, 1], normalised[:, 0])
        ranking = np.argsort(angle)
        starts = np.flatnonzero(np.diff(angle[ranking], prepend=-1.0) > 1e-12)
        edges = np.add.reduceat(edges[ranking], starts)  # parallel generators form one edge
        half = 2 * np.cumsum(edges, axis=0) - edges.sum(axis=0)
        return np.asarray(self.center + np.concatenate([half, -half]))

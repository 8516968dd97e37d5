"""Exterior certificates, and the directional contraction that they drive (Theorem 1)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.query import Query
from zonoreach.models.labels import Labels
from zonoreach.sets import Zonotope

_HALVINGS = 16


class Certificate(Protocol):
    def ray_lengths(self, start: Array, directions: Array, longest: Array) -> Array:
        """How far each ray runs before it is certified outside, at most `longest`, (..., rays).

        `start` is (..., dim) and `directions` is (..., rays, dim).
        """
        ...


@dataclass(frozen=True, eq=False)
class Strips:
    """A point is outside if some output leaves its range. Infinite ends certify nothing."""

    lower: Array  # (..., dim)
    upper: Array

    def ray_lengths(self, start: Array, directions: Array, longest: Array) -> Array:
        above, below = (self.upper - start)[..., None, :], (start - self.lower)[..., None, :]
        room = np.where(directions > 0, above, below)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            lengths = np.where(directions != 0, room / np.abs(directions), np.inf).min(axis=-1)
        inside = ((above >= 0) & (below >= 0)).all(axis=-1)
        return np.where(inside, np.minimum(lengths, longest), 0.0)


@dataclass(frozen=True, eq=False)
class Membership:
    """Any test of points (..., rays, dim) for which the points that pass form a convex set."""

    holds: Callable[[Array], Mask]

    def ray_lengths(self, start: Array, directions: Array, longest: Array) -> Array:
        origin = start[..., None, :]
        inner, outer = np.zeros_like(longest), longest
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            inside = self.holds(origin + middle[..., None] * directions)
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        return np.where(self.holds(origin), outer, 0.0)


def outside_of(sets: Zonotope) -> Certificate:
    """The certificate of known sets. Past three outputs it uses their hulls, to avoid LPs."""
    if sets.dim > 3:
        return Strips(sets.lower, sets.upper)
    return Membership(sets[..., None].contains)


def contract(sets: Zonotope, certificate: Certificate) -> Zonotope:
    """Shorten each generator by the share of the set's reach along it that is not certified out."""
    generators = sets.generators.mT
    length = np.linalg.norm(generators, axis=-1, keepdims=True)
    directions = generators / np.where(length > 0, length, 1.0)
    reach = np.abs(directions @ sets.generators).sum(axis=-1)
    rays = [certificate.ray_lengths(sets.center, sign * directions, reach) for sign in (1, -1)]
    factors = np.minimum(*rays) / np.where(reach > 0, reach, 1.0)
    return Zonotope(sets.center, sets.generators * factors[..., None, :])


def tighten(query: Query, loose: Zonotope, certificate: Certificate) -> Labels:
    """Labels from the `loose` sets of a batch of queries."""
    unbounded = np.asarray(~np.isfinite(loose.radius).all(axis=-1))
    loose = Zonotope(loose.center, np.where(unbounded[..., None, None], 0.0, loose.generators))
    tight = contract(loose, certificate)
    collapsed = ~tight.radius.any(axis=-1) & ~unbounded
    return Labels(query, tight, collapsed, unbounded)

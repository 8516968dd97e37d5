"""Exterior certificates, and the directional contraction that they drive (Theorem 1)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.query import Query
from zonoreach.data.runs import Runs
from zonoreach.models.labels import Labels
from zonoreach.sets import Zonotope

_MOST_HALVINGS = 60
_PRECISION = 1e-4  # of a ray's own length: Algorithm 1's sets can be a million times longer


@runtime_checkable
class Certificate(Protocol):
    """Which outputs cannot be reached. Name your own with `certificate._target_`."""

    def fit(self, runs: Runs) -> None:
        """Learn what is needed from fitting runs, (count, order + horizon, ·)."""
        ...

    def outside(self, query: Query, points: Array) -> Mask:
        """Say which `points`, (count, horizon, tried, n_y), no run under the query can reach.

        The query is a batch of `count`, and the answer is (count, horizon, tried). The points
        that are not outside must form a convex set.
        """
        ...


class Rays(Protocol):
    """A certificate for some queries, in the form that contraction asks it."""

    def ray_lengths(self, start: Array, directions: Array, longest: Array) -> Array:
        """Return how far each ray runs until it is certified outside, at most `longest`.

        `start` is (..., dim), `directions` is (..., rays, dim), and the result is (..., rays).
        """
        ...


@dataclass(frozen=True, eq=False)
class Strips:
    """A point is outside if some output leaves its range. Infinite ends certify nothing."""

    lower: Array  # (..., dim)
    upper: Array

    def ray_lengths(self, start: Array, directions: Array, longest: Array) -> Array:
        above = (self.upper - start)[..., None, :]
        below = (start - self.lower)[..., None, :]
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
        """Bisect each ray, and return the outer end of the last interval."""
        origin = start[..., None, :]
        inner = np.zeros_like(longest)
        outer = np.where(self.holds(origin), longest, 0.0)
        for _ in range(_MOST_HALVINGS):
            if (outer - inner <= _PRECISION * outer).all():
                break
            middle = (inner + outer) / 2
            inside = self.holds(origin + middle[..., None] * directions)
            inner = np.where(inside, middle, inner)
            outer = np.where(inside, outer, middle)
        return outer


def outside_of(sets: Zonotope) -> Rays:
    """Return the certificate of known sets; past three outputs of their hulls, to avoid LPs."""
    if sets.dim > 3:
        return Strips(sets.lower, sets.upper)
    return Membership(sets[..., None].contains)


def contract(sets: Zonotope, certificate: Rays) -> Zonotope:
    """Scale each generator g by ρ / h, with h the set's reach from its centre along g.

    ρ ≤ h is the shorter of the two rays along ±g, up to where they are certified outside.
    """
    generators = sets.generators.mT
    length = np.linalg.norm(generators, axis=-1, keepdims=True)
    directions = generators / np.where(length > 0, length, 1.0)
    reach = np.abs(directions @ sets.generators).sum(axis=-1)
    rays = [certificate.ray_lengths(sets.center, sign * directions, reach) for sign in (1, -1)]
    factors = np.minimum(*rays) / np.where(reach > 0, reach, 1.0)
    return Zonotope(sets.center, sets.generators * factors[..., None, :])


def tighten(query: Query, loose: Zonotope, certificate: Rays) -> Labels:
    """Contract the `loose` sets of a batch of queries into labels."""
    unbounded = np.asarray(~np.isfinite(loose.radius).all(axis=-1))
    loose = Zonotope(loose.center, np.where(unbounded[..., None, None], 0.0, loose.generators))
    tight = contract(loose, certificate)
    collapsed = ~tight.radius.any(axis=-1) & ~unbounded
    return Labels(query, tight, collapsed, unbounded)

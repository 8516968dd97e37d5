"""Turning a model's boxes into parallelotopes, before they are scored and resized."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Mask, as_array
from zonoreach.conformal.scores import Score
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class Slant:
    """A box of radii r becomes the set with the generators diag(r) @ edges, at each step."""

    edges: Array  # (steps, n_y, n_y)
    tied: Mask  # (steps, 1): use the geometric mean of r instead, so that a thin set cannot turn

    def radii(self, radius: Array) -> Array:
        """Return the r that scale the edges, from the radii of boxes (..., steps, n_y)."""
        mean = np.exp(np.log(radius).sum(axis=-1, keepdims=True) / radius.shape[-1])
        return as_array(np.where(self.tied, mean, radius))

    @cached_property
    def normals(self) -> Array:
        return np.linalg.inv(self.edges)

    def holding(self, least: Array, radii: Array) -> Array:
        """Return each generator's factor, (..., steps, n_y), for a set to hold the box ±least."""
        return as_array((np.abs(self.normals) @ (least / radii)[..., None])[..., 0])


@dataclass(frozen=True, eq=False)
class SlantedScore:
    """A score of the slanted sets, for boxes (..., steps)."""

    score: Score
    slant: Slant
    floor: Array
    least: Array | None  # the radii of a box that every resized set holds

    def __call__(self, sets: Zonotope, outcomes: Array) -> Array:
        return self.score(self._slanted(sets)[0], outcomes)

    def resize(self, sets: Zonotope, threshold: Array) -> Zonotope:
        slanted, radii = self._slanted(sets)
        resized = self.score.resize(slanted, threshold)
        if self.least is None:
            return resized
        needed = slanted.generators * self.slant.holding(self.least, radii)[..., None, :]
        # Both have the same directions, so the longer generator has all the larger entries.
        edges = resized.generators[..., : sets.dim]
        rest = resized.generators[..., sets.dim :]
        longer = np.where(np.abs(needed) > np.abs(edges), needed, edges)
        return Zonotope(sets.center, np.concatenate([longer, rest], axis=-1))

    def _slanted(self, sets: Zonotope) -> tuple[Zonotope, Array]:
        radii = self.slant.radii(sets.radius + self.floor)
        return Zonotope(sets.center, radii[..., None] * self.slant.edges), radii

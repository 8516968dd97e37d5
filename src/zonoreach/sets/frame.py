"""From bounds along slanted directions to a zonotope that holds whatever meets them all."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np

from zonoreach.arrays import Array
from zonoreach.sets.directions import correlation, edges
from zonoreach.sets.zonotope import Zonotope

_THICKNESS = 1e-5  # of its hull, so that a parallelotope's inverse survives rounding


@dataclass(frozen=True, eq=False)
class Frame:
    """As many directions as outputs, which give a parallelotope, or in the plane any number."""

    normals: Array  # (sides, dim)
    locator: Array  # (dim, sides): from the middles of the bounds to a centre. Any is valid.

    @classmethod
    def fit(cls, cloud: Array) -> Frame | None:
        """The frame for points (count, dim) about zero, or None if their box is as small."""
        dim = cloud.shape[1]
        if dim == 1:
            return None
        size, related = correlation(cloud)
        cloud = cloud / size
        if dim == 2:
            normals = _fan(related[0, 1])
            weights = 1 / (np.abs(cloud @ normals.T).max(axis=0) + _THICKNESS)
            locator = np.linalg.pinv(normals * weights[:, None]) * weights
        else:
            locator = edges(related)
            locator = locator / np.diag(locator)
            normals = np.linalg.inv(locator)  # of determinant one
            reach = np.abs([cloud @ normals.T, cloud]).max(axis=1) + _THICKNESS
            if np.log(reach[0] / reach[1]).sum() >= 0:
                return None
        unit = np.append(size, [size[0]] * (len(normals) - dim))
        return cls(normals * unit[:, None] / size, locator * size[:, None] / unit)

    def enclose(self, middle: Array, radius: Array) -> Zonotope:
        """A set that holds every y with |normals @ y - middle| <= radius, both (..., sides)."""
        center = middle @ self.locator.T
        reach = radius + np.abs(middle - center @ self.normals.T)
        sides, dim = self.normals.shape
        if sides == dim:
            hull = reach @ np.abs(self._edges).T
            lengths = reach + _THICKNESS * hull @ np.abs(self.normals).T
        else:
            implied = (reach @ self._implications).reshape(*reach.shape[:-1], comb(sides, 2), sides)
            # A length is negative only by rounding, and a longer edge only enlarges the set.
            lengths = np.maximum(-(-implied).max(axis=-2) @ self._lengths, 0.0)
        return Zonotope(center, self._edges * lengths[..., None, :])

    @cached_property
    def _edges(self) -> Array:
        """The directions of the generators, (dim, sides)."""
        if len(self.normals) == self.normals.shape[1]:
            return np.linalg.inv(self.normals)
        return np.array([-self.normals[:, 1], self.normals[:, 0]])

    @cached_property
    def _implications(self) -> Array:
        """Any two bounds imply one along each normal. The least of those is the polygon's reach."""
        sides, blocks = len(self.normals), []
        for pair in map(list, combinations(range(sides), 2)):
            factors = np.abs(np.linalg.solve(self.normals[pair].T, self.normals.T))
            blocks.append(np.eye(sides)[:, pair] @ factors)
        return np.hstack(blocks)

    @cached_property
    def _lengths(self) -> Array:
        """From a symmetric polygon's reach along each normal to the lengths of its generators."""
        return np.linalg.inv(np.abs(self.normals @ self._edges)).T


def _fan(related: float) -> Array:
    """Normals for two standardised outputs: the axes, the diagonals, and two beside the thin one.

    Those halve the widest angles that are left, as seen where the cloud is round.
    """
    thin = np.array([1.0, -1.0 if related > 0 else 1.0])
    lean = np.sqrt(max(2 * (1 - abs(related)), _THICKNESS))  # the cloud's size along `thin`
    return np.array([[1, 0], [0, 1], [1, 1], [1, -1], *(thin + lean * np.diag(thin))])

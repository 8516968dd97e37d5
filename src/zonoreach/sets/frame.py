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
    """The directions along which a slanted set is bounded.

    There are as many as outputs, which gives a parallelotope. In the plane there may be more.
    """

    normals: Array  # (sides, dim)
    locator: Array  # (dim, sides): from the middles of the bounds to a centre. Any is valid.

    @classmethod
    def fit(cls, cloud: Array) -> Frame | None:
        """Choose directions for points (count, dim) about zero; None if a box is as small."""
        dim = cloud.shape[1]
        if dim == 1:
            return None
        scale, correlations = correlation(cloud)
        cloud = cloud / scale
        if dim == 2:
            normals = _plane_normals(correlations[0, 1])
            weights = 1 / (np.abs(cloud @ normals.T).max(axis=0) + _THICKNESS)
            locator = np.linalg.pinv(normals * weights[:, None]) * weights
        else:
            locator = edges(correlations)
            locator = locator / np.diag(locator)
            normals = np.linalg.inv(locator)  # of determinant one
            slanted, upright = np.abs([cloud @ normals.T, cloud]).max(axis=1) + _THICKNESS
            if np.log(slanted / upright).sum() >= 0:  # the ratio of the volumes
                return None
        unit = np.append(scale, [scale[0]] * (len(normals) - dim))
        return cls(normals * unit[:, None] / scale, locator * scale[:, None] / unit)

    def enclose(self, middle: Array, radius: Array) -> Zonotope:
        """Enclose every y with |normals @ y - middle| <= radius, both (..., sides)."""
        center = middle @ self.locator.T
        reach = radius + np.abs(middle - center @ self.normals.T)
        sides, dim = self.normals.shape
        if sides == dim:
            hull = reach @ np.abs(self._edges).T
            lengths = reach + _THICKNESS * hull @ np.abs(self.normals).T
        else:
            implied = (reach @ self._implications).reshape(*reach.shape[:-1], comb(sides, 2), sides)
            tightest = -(-implied).max(axis=-2)  # a minimum, in operators that export has
            # A length is negative only by rounding, and a longer edge only enlarges the set.
            lengths = np.maximum(tightest @ self._lengths, 0.0)
        return Zonotope(center, self._edges * lengths[..., None, :])

    @cached_property
    def _edges(self) -> Array:
        """The directions of the generators, (dim, sides)."""
        if len(self.normals) == self.normals.shape[1]:
            return np.linalg.inv(self.normals)
        return np.array([-self.normals[:, 1], self.normals[:, 0]])

    @cached_property
    def _implications(self) -> Array:
        """The linear map from all bounds to those that each pair of them implies along each normal.

        The least of the implied bounds is the polygon's support.
        """
        sides = len(self.normals)
        blocks = []
        for pair in map(list, combinations(range(sides), 2)):
            factors = np.abs(np.linalg.solve(self.normals[pair].T, self.normals.T))
            blocks.append(np.eye(sides)[:, pair] @ factors)
        return np.hstack(blocks)

    @cached_property
    def _lengths(self) -> Array:
        """The linear map from a symmetric polygon's supports to the lengths of its generators."""
        return np.linalg.inv(np.abs(self.normals @ self._edges)).T


def _plane_normals(coefficient: float) -> Array:
    """Return six normals for two standardised outputs with this correlation coefficient.

    They are the axes, the diagonals, and one on either side of the diagonal along which the cloud
    is thin. Those two halve the widest angles that are left, as seen where the cloud is round.
    """
    thin = np.array([1.0, -1.0 if coefficient > 0 else 1.0])
    thickness = np.sqrt(max(2 * (1 - abs(coefficient)), _THICKNESS))  # along `thin`
    return np.array([[1, 0], [0, 1], [1, 1], [1, -1], *(thin + thickness * np.diag(thin))])

"""Limits on the outputs, and how much room a set leaves to them."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope


class Limits:
    """The half-spaces normals @ y <= offsets."""

    def __init__(self, normals: ArrayLike, offsets: ArrayLike) -> None:
        self.normals, self.offsets = finite(normals, "normals"), finite(offsets, "offsets")
        if self.normals.ndim != 2 or self.offsets.shape != self.normals.shape[:1]:
            raise InputError("Limits need normals (count, n_y) and offsets (count,).")
        if not len(self.normals):
            raise InputError("There is no finite limit, so any tube would be inside. Give one.")
        if not self.normals.any(axis=1).all():
            raise InputError("A limit has a normal of zero, so it limits nothing.")

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Limits:
        """lower <= y <= upper. An infinite end sets no limit."""
        low, high = np.atleast_1d(np.asarray(lower, float), np.asarray(upper, float))
        if low.ndim > 1 or low.shape != high.shape:
            raise InputError("Limits need one lower and one upper end for each output.")
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise InputError(f"Limits need lower <= upper for each output; got {low} and {high}.")
        offsets = np.concatenate([high, -low])
        axes = np.eye(len(low))
        return cls(np.concatenate([axes, -axes])[offsets < np.inf], offsets[offsets < np.inf])

    def margins(self, sets: Zonotope) -> Array:
        """The distance of each set to each limit, (..., count); negative past it."""
        if sets.dim != self.normals.shape[1]:
            raise InputError(f"The limits cover {self.normals.shape[1]} outputs, not {sets.dim}.")
        room = self.offsets - sets[..., None].support(self.normals)
        return np.asarray(room / np.linalg.norm(self.normals, axis=1))

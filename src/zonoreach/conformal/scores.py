"""Nonconformity scores. Each has the property: y is in resize(sets, t) when score(sets, y) <= t."""

from typing import Protocol

import numpy as np

from zonoreach.arrays import Array
from zonoreach.sets import Zonotope
from zonoreach.sets.membership import axis_aligned

_LEAST = 1e-12  # scaled by zero, a set would be a point that no later factor can grow


class Score(Protocol):
    def __call__(self, sets: Zonotope, outcomes: Array, /) -> Array: ...

    def resize(self, sets: Zonotope, threshold: Array, /) -> Zonotope: ...


class ScaleScore:
    """The least factor by which the set, scaled about its centre, holds the outcome.

    No factor helps a flat set, so every set is first made at least `floor` thick.
    """

    def __init__(self, floor: Array | None) -> None:
        self.floor = floor  # (n_y,), or None for sets that are solid already

    def __call__(self, sets: Zonotope, outcomes: Array) -> Array:
        return self._solid(sets).gauge(outcomes)

    def resize(self, sets: Zonotope, threshold: Array) -> Zonotope:
        return self._solid(sets).scaled(np.maximum(threshold, _LEAST))

    def _solid(self, sets: Zonotope) -> Zonotope:
        if self.floor is None:
            return sets
        if axis_aligned(sets.generators):  # the same set as below, in fewer generators
            return Zonotope.box(sets.center, sets.radius + self.floor)
        return sets + Zonotope.box(np.zeros(sets.dim), self.floor)


class InflationScore:
    """The paper's score: the least cube whose sum with the set holds the outcome.

    It cannot shrink a set, and it adds the same amount to outputs in different units.
    """

    def __init__(self, floor: Array | None) -> None:
        """Ignore `floor`, since a cube thickens a flat set by itself."""

    def __call__(self, sets: Zonotope, outcomes: Array) -> Array:
        return sets.distance(outcomes)

    def resize(self, sets: Zonotope, threshold: Array) -> Zonotope:
        return sets + Zonotope.box(np.zeros(sets.dim), np.asarray(threshold)[..., None])


class AtLeast:
    """A score whose resized sets have at least the radius `least`, (n_y,)."""

    def __init__(self, score: Score, least: Array) -> None:
        self.score, self.least = score, least

    def __call__(self, sets: Zonotope, outcomes: Array) -> Array:
        return self.score(sets, outcomes)

    def resize(self, sets: Zonotope, threshold: Array) -> Zonotope:
        sets = self.score.resize(sets, threshold)
        if axis_aligned(sets.generators):
            return Zonotope.box(sets.center, np.maximum(sets.radius, self.least))
        return sets + Zonotope.box(np.zeros(sets.dim), np.maximum(self.least - sets.radius, 0))


SCORES: dict[str, type[ScaleScore] | type[InflationScore]] = {
    "scale": ScaleScore,
    "inflation": InflationScore,
}

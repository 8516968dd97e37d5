"""What the rest of zonoreach may ask of a model, and of one step of its dynamics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.sets import Zonotope

Feedback = Callable[[int, Zonotope], Zonotope]  # from a step and its sets to what later steps read


@dataclass(frozen=True, eq=False)
class Enclosure:
    """A model's answers to all the measured queries within one query's ranges.

    Each answer is a set no larger than `sets`, moved by a point of `sweep`.
    """

    sets: Zonotope  # (horizon, n_y)
    sweep: Zonotope  # (horizon, n_y), about zero
    slopes: Array  # (horizon, n_y, generators of `Query.ranges`): about how the centres move
    sizes_vary: bool = False  # some answers are smaller than `sets`
    proven: bool = True  # False: a search found the extremes, and may have missed one

    @classmethod
    def of(cls, sets: Zonotope, slopes: Array | None = None) -> Enclosure:
        """Enclose sets whose centres are linear in the ranges. Without `slopes` there are none."""
        shape = sets.center.shape
        slopes = np.zeros((*shape, 0)) if slopes is None else slopes
        return cls(sets, Zonotope(np.zeros(shape), slopes), slopes)

    def first(self, steps: int) -> Enclosure:
        sets, sweep = self.sets[..., :steps], self.sweep[..., :steps]
        return replace(self, sets=sets, sweep=sweep, slopes=self.slopes[..., :steps, :, :])

    @property
    def path(self) -> Zonotope:
        """Where the answers' centres lie."""
        return Zonotope(self.sets.center, self.sweep.generators)


class Model(Protocol):
    """Uncalibrated sets for the trained horizon. A model holds its own network, if it has one."""

    @property
    def affine(self) -> bool:
        """Whether the plan only moves the sets, by the same slopes after any history."""
        ...

    @property
    def causal(self) -> bool:
        """Whether each step's set ignores the plan's later steps. A user's network may not."""
        ...

    @property
    def gives_boxes(self) -> bool:
        """False if it learns the shape of its sets, whose membership may then take an LP."""
        ...

    def sets(self, query: Query, feedback: Feedback | None = None) -> Zonotope:
        """Return the sets, (..., horizon, n_y).

        A model that reads its own earlier sets passes each of them through `feedback` first.
        """
        ...

    def enclose(self, query: Query) -> Enclosure:
        """Enclose the `sets` of every measured query within the ranges of one query."""
        ...


class Dynamics(Protocol):
    """One step, which knows no horizon: from standardised regressors to the outputs' change."""

    @property
    def linear(self) -> bool: ...

    @property
    def encloses(self) -> bool:
        """Whether `enclose` can be asked. No useful bound is known for a network."""
        ...

    def __call__(self, regressors: Array, /) -> Array: ...

    def enclose(self, regressors: Zonotope, /) -> Zonotope:
        """Enclose the changes over one set of regressors, whose generators stay first."""
        ...

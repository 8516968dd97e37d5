"""The closed-form models of a log, each fitted once for each fold and once to all rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data.parts import Part
from zonoreach.data.query import Dimensions
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.curvature import curved
from zonoreach.models.onestep.dynamics import Narx, rolled_errors
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.linear_part import linear_part
from zonoreach.models.onestep.search import Search
from zonoreach.models.onestep.series import Blocks, Series, Units
from zonoreach.models.onestep.unrolled import unrolled
from zonoreach.models.structure import Structure


@dataclass(frozen=True, eq=False)
class Folds:
    """Each tuple has one model for each block, which it has not seen, and then one of all rows."""

    structure: Structure
    turns: Array  # (n_y,): a whole turn of each angle, or 0
    search: Search
    lags: Lags  # of the best linear candidate
    linear: tuple[Narx, ...]
    stack: Narx  # of `base`: with nonlinear terms if they clearly help, or else like `linear`
    ratio: float  # the held-out error with such terms over that without
    contested: bool  # as in `LinearPart`

    @classmethod
    def of(cls, series: Series, structure: Structure, horizon: int, turns: Array) -> Folds:
        search = Search(Blocks.cut(series, structure.order, horizon))
        linear = linear_part(search, structure)
        feedback = structure.feedback != "none"
        stack, ratio = curved(search, linear.lags, linear.stack, turns, feedback)
        fits = linear.stack.unstacked()
        return cls(structure, turns, search, linear.lags, fits, stack, ratio, linear.contested)

    @cached_property
    def base(self) -> tuple[Narx, ...]:
        """The best models without a network."""
        return self.stack.unstacked()

    @property
    def blocks(self) -> Blocks:
        return self.search.blocks

    @property
    def series(self) -> Series:
        return self.blocks.series

    @property
    def shape(self) -> Dimensions:
        n_y = self.series.n_y
        return Dimensions(self.blocks.order, self.blocks.horizon, n_y, self.series.channels - n_y)

    @property
    def curved(self) -> bool:
        return not self.stack.linear

    def held_out_errors(
        self, models: Sequence[Callable[[Array], Array]], starts: Indices, horizon: int
    ) -> Array:
        """The errors of the windows at rising `starts`, each by the fold that has not seen it."""
        order, series = self.blocks.order, self.series
        edges = np.searchsorted(starts, [own[0] for own in self.blocks.starts[1:]])
        found = []
        for model, own in zip(models, np.split(starts, edges), strict=False):
            if len(own):
                windows = series.windows(own, order, horizon)
                found.append(rolled_errors(model, windows, order, series.n_y))
        return np.concatenate(found)


def least_squares(part: Part, structure: Structure, horizon: int, lag: int) -> LinearModel:
    """The plain one-step regression on `lag` rows, rolled out. Feedback cannot flatter it."""
    series = Series.of_part(part, Units.fit(part.recordings()))
    search = Search(Blocks.cut(series, structure.order, horizon))
    model = search.least_squares(Lags(lag, 0, structure.least_delays, structure.free))
    shape = Dimensions(structure.order, horizon, series.n_y, series.channels - series.n_y)
    return unrolled(model, series.units, shape, np.ones((horizon, series.n_y)))

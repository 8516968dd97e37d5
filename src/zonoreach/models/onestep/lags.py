"""Which past values a linear one-step model reads, as linear forms of the regressor."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, Indices

_GROWTH = 1.6  # of the ages that one mean of the tail spans. More takes fewer weights, and blurs


@dataclass(frozen=True)
class Lags:
    """Each channel's `dense` newest values, then means over ever longer stretches of the past.

    A value's age is 1 in the last row, and 0 in the row that is predicted.
    """

    dense: int
    tail: int  # the oldest age that the means reach
    delays: tuple[int, ...]  # for each input, the least age at which it acts
    free: tuple[bool, ...]  # for each output, whether only its changes count, and not its level
    incremental: bool = False  # no channel's level counts, so offsets may drift

    @property
    def n_y(self) -> int:
        return len(self.free)

    @property
    def channels(self) -> int:
        return len(self.free) + len(self.delays)

    @property
    def first_ages(self) -> tuple[int, ...]:
        """The age of each channel's newest value that is read."""
        return (1,) * self.n_y + self.delays

    @property
    def reach(self) -> int:
        """The rows of history that this needs."""
        return max(self.tail, max((1, *self.delays)) + self.dense - 1)

    def basis(self, order: int) -> tuple[Array, Array]:
        """Return the features as forms (regressor size, features), and the staleness of each.

        Staleness is 1 for a channel's newest value, and grows by 1 a row. Dividing the forms by it
        makes a ridge penalise old values more.
        """
        size = order * self.channels + len(self.delays)
        columns, staleness = [], []
        for channel, first in enumerate(self.first_ages):
            # Each feature is the mean over the ages from one edge up to the next.
            edges = list(range(first, min(max(first, 1) + self.dense, order + 1) + 1))
            while edges[-1] <= self.tail:
                edges.append(min(first + math.ceil((edges[-1] - first) * _GROWTH), self.tail + 1))
            index_by_age = self.index(order, channel, np.arange(order + 1))
            for young, old in pairwise(edges):
                column = np.zeros(size)
                column[index_by_age[young:old]] = 1 / (old - young)
                if self.incremental or (channel < self.n_y and self.free[channel]):
                    column[index_by_age[first]] -= 1
                if column.any():
                    columns.append(column)
                    staleness.append(1 + young - first)
        return np.reshape(columns, (-1, size)).T, np.array(staleness, dtype=float)

    def recent(self, order: int, depth: int, *, speeds: bool = False) -> Array:
        """Return forms that read the last `depth` rows value by value, newest first.

        A free output gives its changes. With `speeds`, the others give their last change too.
        """
        size = order * self.channels + len(self.delays)

        def value(channel: int, age: int) -> Array:
            return np.asarray(np.arange(size) == self.index(order, channel, age), float)

        columns: list[Array] = []
        for back in range(min(order, depth)):
            for output, free in enumerate(self.free):
                if back and (free or (speeds and back == 1)):
                    columns.append(value(output, back) - value(output, back + 1))
            inputs = [(self.n_y + index, delay + back) for index, delay in enumerate(self.delays)]
            levels = [(output, back + 1) for output, free in enumerate(self.free) if not free]
            pairs = inputs + levels if back else levels + inputs
            columns += [value(channel, age) for channel, age in pairs if age <= order]
        return np.reshape(columns, (-1, size)).T

    def index(self, order: int, channel: int, ages: ArrayLike) -> Indices:
        """Return where a channel's values of these ages stand in a regressor of `order` rows."""
        age = np.asarray(ages)
        missing_outputs = np.where(age == 0, self.n_y, 0)  # the predicted row holds only inputs
        return np.asarray((order - age) * self.channels + channel - missing_outputs)


def standard_forms(regressors: Array, forms: Array) -> Array:
    """Scale each form to a standard deviation of one. A constant one becomes zero."""
    spread = (regressors @ forms).std(axis=0)
    return np.asarray(forms / np.where(spread > 1e-9, spread, np.inf))


def moving_forms(regressors: Array, forms: Array) -> Array:
    """Return `standard_forms`, without the constant ones."""
    standard = standard_forms(regressors, forms)
    return standard[:, standard.any(axis=0)]

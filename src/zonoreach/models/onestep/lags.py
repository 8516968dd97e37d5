"""Which past values a linear one-step model reads, and its ridge fit from a Gram matrix."""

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
    def reach(self) -> int:
        """The rows of history that this needs."""
        return max(self.tail, max((1, *self.delays)) + self.dense - 1)

    def basis(self, order: int) -> tuple[Array, Array]:
        """The features as columns over a regressor of `order` rows, and how stale each is."""
        n_y, channels = len(self.free), len(self.free) + len(self.delays)
        columns, staleness = [], []
        for channel, first in enumerate((*[1] * n_y, *self.delays)):
            edges = list(range(first, min(max(first, 1) + self.dense, order + 1) + 1))
            while edges[-1] <= self.tail:
                edges.append(min(first + math.ceil((edges[-1] - first) * _GROWTH), self.tail + 1))
            places = place(order, channels, n_y, channel, np.arange(order + 1))  # by age
            for young, old in pairwise(edges):
                column = np.zeros(order * channels + len(self.delays))
                column[places[young:old]] = 1 / (old - young)
                if self.incremental or (channel < n_y and self.free[channel]):
                    column[places[first]] -= 1
                if column.any():
                    columns.append(column)
                    staleness.append(1 + young - first)
        size = order * channels + len(self.delays)
        return np.reshape(columns, (-1, size)).T, np.array(staleness, dtype=float)

    def recent(self, order: int, depth: int, *, speeds: bool = False) -> Array:
        """The values of `depth` rows as columns, newest first. A free output gives its changes.

        With `speeds`, the other outputs give their last change too.
        """
        n_y, channels = len(self.free), len(self.free) + len(self.delays)
        size = order * channels + len(self.delays)

        def value(channel: int, age: int) -> Array:
            return np.asarray(np.arange(size) == place(order, channels, n_y, channel, age), float)

        columns: list[Array] = []
        for back in range(min(order, depth)):
            for output, free in enumerate(self.free):
                if back and (free or (speeds and back == 1)):
                    columns.append(value(output, back) - value(output, back + 1))
            acting = [(n_y + index, delay + back) for index, delay in enumerate(self.delays)]
            levels = [(output, back + 1) for output, free in enumerate(self.free) if not free]
            pairs = acting + levels if back else levels + acting
            columns += [value(channel, age) for channel, age in pairs if age <= order]
        return np.reshape(columns, (-1, size)).T


def place(order: int, channels: int, n_y: int, channel: int, ages: ArrayLike) -> Indices:
    """Where a channel's values of these ages stand in a regressor."""
    age = np.asarray(ages)
    return np.asarray((order - age) * channels + channel - n_y * (age == 0))


def standard_forms(regressors: Array, forms: Array) -> Array:
    """The forms, scaled to a spread of one. Those that never moved become zero."""
    spread = (regressors @ forms).std(axis=0)
    return np.asarray(forms / np.where(spread > 1e-9, spread, np.inf))


def moving_forms(regressors: Array, forms: Array) -> Array:
    """The same, without those that never moved."""
    standard = standard_forms(regressors, forms)
    return standard[:, standard.any(axis=0)]

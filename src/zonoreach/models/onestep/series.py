"""A log as one standardised table, and its division into blocks that take turns being held out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from zonoreach.arrays import Array, Indices, as_array, evenly
from zonoreach.data import Runs
from zonoreach.data.parts import BLOCKS, Part
from zonoreach.models.ridge import Moments

_CHUNK = 2000  # rows whose features are computed at once. More save calls, and take memory


@dataclass(frozen=True, eq=False)
class Units:
    """The mean and spread of each channel: the outputs, then the inputs."""

    mean: Array
    spread: Array
    n_y: int

    @classmethod
    def fit(cls, segments: Sequence[Runs]) -> Units:
        values = np.concatenate([np.hstack([part.outputs, part.inputs]) for part in segments])
        mean = values[0] + (values - values[0]).mean(axis=0)  # exact for a constant channel
        spread = np.sqrt(np.square(values - mean).mean(axis=0))
        still = spread <= 1e-13 * np.abs(mean)
        rest = np.where(mean == 0, 1.0, np.abs(mean))
        return cls(mean, np.where(still, rest, spread), segments[0].outputs.shape[-1])

    @property
    def output_spread(self) -> Array:
        return self.spread[: self.n_y]

    def standard(self, outputs: Array, inputs: Array) -> Array:
        return as_array((np.concatenate([outputs, inputs], axis=-1) - self.mean) / self.spread)

    def plan(self, inputs: Array) -> Array:
        return as_array((inputs - self.mean[self.n_y :]) / self.spread[self.n_y :])

    def inputs(self, standard: Array) -> Array:
        """Standardised inputs, back in the data's units."""
        return standard * self.spread[self.n_y :] + self.mean[self.n_y :]

    def outputs(self, standard: Array) -> Array:
        """Standardised outputs, back in the data's units."""
        return as_array(standard * self.output_spread + self.mean[: self.n_y])


@dataclass(frozen=True, eq=False)
class Series:
    """The rows of all segments, oldest first. A window is known by the row of its first step."""

    units: Units
    values: Array  # (rows, channels)
    before: Indices  # how many rows of its segment come before each row
    after: Indices  # how many remain, itself included

    @classmethod
    def of(cls, segments: Sequence[Runs], units: Units) -> Series:
        return cls(
            units,
            np.concatenate([units.standard(part.outputs, part.inputs) for part in segments]),
            np.concatenate([np.arange(part.rows) for part in segments]),
            np.concatenate([np.arange(part.rows, 0, -1) for part in segments]),
        )

    @classmethod
    def of_part(cls, part: Part, units: Units) -> Series:
        return cls.of(part.recordings(), units)

    @property
    def n_y(self) -> int:
        return self.units.n_y

    @property
    def channels(self) -> int:
        return int(self.values.shape[1])

    def starts(self, order: int, horizon: int) -> Indices:
        return np.flatnonzero((self.before >= order) & (self.after >= horizon))

    def windows(self, starts: Indices, order: int, horizon: int) -> Array:
        """(count, order + horizon, channels)"""
        return self.values.take(starts[:, None] + np.arange(-order, horizon), axis=0)

    def regressors(self, starts: Indices, order: int) -> Array:
        """The last `order` rows, oldest first, then the inputs of the row itself."""
        past = self.windows(starts, order, 0).reshape(len(starts), order * self.channels)
        return np.hstack([past, self.values[starts, self.n_y :]])

    def changes(self, starts: Indices) -> Array:
        """What a one-step model predicts: how far each output moves into the row."""
        return self.values[starts, : self.n_y] - self.values[starts - 1, : self.n_y]


@dataclass(frozen=True, eq=False)
class Blocks:
    """Contiguous blocks of windows. Fold k is fitted to no row that block k's windows predict.

    After the folds comes one more fit, to all rows.
    """

    series: Series
    order: int
    horizon: int
    starts: tuple[Indices, ...]

    @classmethod
    def cut(cls, series: Series, order: int, horizon: int) -> Blocks:
        starts = np.array_split(series.starts(order, horizon), BLOCKS)
        return cls(series, order, horizon, tuple(starts))

    def __len__(self) -> int:
        return len(self.starts)

    def windows(self, block: int, most: int) -> Array:
        starts = self.starts[block]
        return self.series.windows(starts[evenly(len(starts), most)], self.order, self.horizon)

    def rows_of(self, fit: int) -> Indices:
        """The rows that one fit learns to predict."""
        rows = self.series.starts(self.order, 1)
        if fit == len(self):
            return rows
        held = self.starts[fit]
        return np.asarray(rows[(rows < held[0]) | (rows >= held[-1] + self.horizon)])

    def moments(self, features: Callable[[Array], Array], most: int) -> list[Moments]:
        """For each fit, those of the regressors' features and the changes.

        They sum over `most` rows at most, evenly spread.
        """
        series = self.series
        rows = series.starts(self.order, 1)
        rows = rows[evenly(len(rows), most)]
        held = np.searchsorted(rows, [(own[0], own[-1] + self.horizon) for own in self.starts])
        edges = np.unique([*held.ravel(), *range(0, len(rows), _CHUNK), len(rows)])
        size = 1 + features(series.regressors(rows[:1], self.order)).shape[1] + series.n_y
        grams = np.zeros((len(self) + 1, size, size))
        for first, end in pairwise(edges):
            own = rows[first:end]
            found = features(series.regressors(own, self.order))
            table = np.column_stack([np.ones(len(own)), found, series.changes(own)])
            gram = table.T @ table
            for fit in np.flatnonzero([*((end <= held[:, 0]) | (first >= held[:, 1])), True]):
                grams[fit] += gram
        return [Moments.of(gram) for gram in grams]

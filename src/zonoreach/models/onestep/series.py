"""A log as one standardised table, and its division into blocks that take turns being held out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from zonoreach.arrays import Array, Indices, as_array, evenly
from zonoreach.data import Runs
from zonoreach.data.parts import BLOCKS, Part
from zonoreach.models.ridge import Moments, gram_matrix

_CHUNK = 2000  # rows whose features are computed at once. More save calls, and take memory


@dataclass(frozen=True, eq=False)
class Units:
    """The mean and spread of each channel: the outputs, then the inputs."""

    mean: Array
    spread: Array
    n_y: int

    @classmethod
    def fit(cls, segments: Sequence[Runs]) -> Units:
        """Measure each channel. A constant one takes its magnitude as its spread, or 1 at zero."""
        values = np.concatenate([np.hstack([part.outputs, part.inputs]) for part in segments])
        mean = values[0] + (values - values[0]).mean(axis=0)  # exact for a constant channel
        spread = np.sqrt(np.square(values - mean).mean(axis=0))
        constant = spread <= 1e-13 * np.abs(mean)
        magnitude = np.where(mean == 0, 1.0, np.abs(mean))
        return cls(mean, np.where(constant, magnitude, spread), segments[0].outputs.shape[-1])

    @property
    def output_spread(self) -> Array:
        return self.spread[: self.n_y]

    def standard(self, outputs: Array, inputs: Array) -> Array:
        """Return standardised rows, (..., channels)."""
        return as_array((np.concatenate([outputs, inputs], axis=-1) - self.mean) / self.spread)

    def plan(self, inputs: Array) -> Array:
        """Return standardised inputs, (..., n_u)."""
        return as_array((inputs - self.mean[self.n_y :]) / self.spread[self.n_y :])

    def inputs(self, standard: Array) -> Array:
        """Convert standardised inputs back to the data's units."""
        return standard * self.spread[self.n_y :] + self.mean[self.n_y :]

    def outputs(self, standard: Array) -> Array:
        """Convert standardised outputs back to the data's units."""
        return as_array(standard * self.output_spread + self.mean[: self.n_y])


@dataclass(frozen=True, eq=False)
class Series:
    """The standardised rows of all segments, oldest first.

    A window is `order` rows of history and `horizon` predicted rows. Its *start* is the index of
    its first predicted row.
    """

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
    def n_u(self) -> int:
        return self.channels - self.n_y

    @property
    def channels(self) -> int:
        return int(self.values.shape[1])

    def starts(self, order: int, horizon: int) -> Indices:
        """Return the starts of all windows that lie within one segment."""
        return np.flatnonzero((self.before >= order) & (self.after >= horizon))

    def sample_rows(self, order: int, most: int) -> Indices:
        """Return at most `most` evenly spaced rows that have `order` rows of history."""
        rows = self.starts(order, 1)
        return rows[evenly(len(rows), most)]

    def windows(self, starts: Indices, order: int, horizon: int) -> Array:
        """Return the windows at `starts`, (count, order + horizon, channels)."""
        return self.values.take(starts[:, None] + np.arange(-order, horizon), axis=0)

    def entry_channels(self, order: int) -> Indices:
        """Return the channel of each entry of a regressor: whole rows, and then the inputs."""
        channels = np.arange(self.channels)
        return np.append(np.tile(channels, order), channels[self.n_y :])

    def regressors(self, starts: Indices, order: int) -> Array:
        """Return each start's last `order` rows, oldest first, and then its own inputs."""
        past = self.windows(starts, order, 0).reshape(len(starts), order * self.channels)
        return np.hstack([past, self.values[starts, self.n_y :]])

    def changes(self, starts: Indices) -> Array:
        """Return the one-step targets y[k] - y[k-1], (count, n_y)."""
        return self.values[starts, : self.n_y] - self.values[starts - 1, : self.n_y]


@dataclass(frozen=True, eq=False)
class Blocks:
    """Contiguous blocks of windows, for cross-validation.

    Fit k is fold k, which sees no row that block k's windows predict. One more fit, numbered
    `len(blocks)`, sees all rows.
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
        """Return the rows that one fit learns to predict."""
        rows = self.series.starts(self.order, 1)
        if fit == len(self):
            return rows
        held_out = self.starts[fit]
        return np.asarray(rows[(rows < held_out[0]) | (rows >= held_out[-1] + self.horizon)])

    def moments(self, features: Callable[[Array], Array], most: int) -> list[Moments]:
        """Return each fit's moments of [features(regressor), change], from `most` rows at most."""
        series = self.series
        rows = series.sample_rows(self.order, most)
        spans = [(starts[0], starts[-1] + self.horizon) for starts in self.starts]
        held_out = np.searchsorted(rows, spans)  # (blocks, 2): positions in `rows`
        # No chunk crosses the edge of a block, so each fit takes all of a chunk or none of it.
        edges = np.unique([*held_out.ravel(), *range(0, len(rows), _CHUNK), len(rows)])
        size = 1 + features(series.regressors(rows[:1], self.order)).shape[1] + series.n_y
        grams = np.zeros((len(self) + 1, size, size))
        for first, end in pairwise(edges):
            chunk = rows[first:end]
            gram = gram_matrix(
                features(series.regressors(chunk, self.order)), series.changes(chunk)
            )
            outside = (end <= held_out[:, 0]) | (first >= held_out[:, 1])
            for fit in [*np.flatnonzero(outside), len(self)]:
                grams[fit] += gram
        return [Moments.of(gram) for gram in grams]

"""Replay: many copies of a log's model, each disturbed by one stretch of its held-out residuals.

A stretch keeps the residuals in their order, so slow disturbances and bursts act as they did in
the log. The copies also differ in their parameters, by as much as the log leaves those open.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data import Runs
from zonoreach.data.parts import BLOCKS
from zonoreach.models.onestep.dynamics import rolled_errors
from zonoreach.models.onestep.leftover import Leftover
from zonoreach.models.onestep.loudness import Loudness
from zonoreach.models.onestep.series import Series, Units
from zonoreach.models.protocols import Dynamics

Policy = Callable[[int, Array], Array]  # from a step and outputs (copies, n_y) to all inputs
VARIANTS = 1 + 2 * BLOCKS
MOST_STEPS = 5000  # memory grows with the steps times the copies
MOST_ROWS = 50_000  # of the newest residuals are kept
_LONGER = 1.5  # the log must be so many times as long as a question, or all stretches are alike
_CHUNK = 5000
_SLACK = 32  # rows that a run adds before it moves the newest back. Few stay in the cache


@dataclass(frozen=True, eq=False)
class Replay:
    units: Units
    order: int
    feedthrough: bool
    dynamics: Dynamics
    variants: Dynamics  # a stack of `VARIANTS` models, of which the first is `dynamics`
    residuals: Array  # (rows, n_y): standardised, oldest first
    lengths: Indices  # of the unbroken stretches that they form
    leftover: Leftover
    loudness: Loudness | None = None  # None: the residuals are alike at all levels

    def on(self, stretches: Sequence[Runs]) -> Replay:
        """With the residuals of rows that the dynamics were not fitted to."""
        series = Series.of(stretches, self.units)
        rows = series.starts(self.order, 1)[-MOST_ROWS:]
        residuals = residuals_of(self.dynamics, series, rows, self.order)
        return replace(
            self,
            residuals=residuals,
            lengths=stretch_lengths(series, rows, self.order),
            leftover=Leftover.fit(residuals, series, rows, self.order),
            loudness=Loudness.fit(residuals, series.values[rows - 1]),
        )

    @cached_property
    def longest(self) -> int:
        """The most steps for which stretches that hold half of the rows are long enough."""
        lengths = np.sort(self.lengths)[::-1]
        rows = np.cumsum(lengths)
        possible = np.minimum(lengths, rows / _LONGER)[2 * rows >= rows[-1]]
        return int(min(possible.max(), MOST_STEPS))

    def rows(self, steps: int) -> int:
        """How many residuals lie in stretches of at least `steps` rows."""
        return int(self.lengths[self.lengths >= steps].sum())

    def disturbances(self, steps: int, each: int) -> Array:
        """Stretches that start at evenly spaced rows, dealt to the variants in turn.

        They are (steps, n_y, VARIANTS, each). One that reaches the end of the rows around it goes
        on from their start, so that every row counts alike at every step.
        """
        usable, count = self.lengths >= steps, each * VARIANTS
        firsts, lengths = (np.cumsum(self.lengths) - self.lengths)[usable], self.lengths[usable]
        ends = np.cumsum(lengths)
        places = (np.arange(count) * ends[-1] // count).reshape(each, VARIANTS).T
        own = np.searchsorted(ends, places, side="right")
        first, end = firsts[own], (firsts + lengths)[own]
        index = end - (ends[own] - places) + np.arange(steps)[:, None, None]
        np.subtract(index, end - first, out=index, where=index >= end)
        return np.asarray(self._columns.take(index, axis=1).swapaxes(0, 1))

    @np.errstate(over="ignore", invalid="ignore")  # an unstable loop shows in its rows
    def run(self, history: Array, policy: Policy, disturbances: Array) -> Array:
        """The rows (steps, channels, VARIANTS, each) after `history`, in the data's units.

        The policy reads the outputs of a row before it gives that row's inputs, or with
        feedthrough those of the row before.
        """
        (steps, n_y, _, each), (order, channels) = disturbances.shape, history.shape
        copies, n_u = VARIANTS * each, channels - n_y
        found, noise = np.empty((steps, channels, copies)), disturbances.reshape(steps, n_y, copies)
        # As large as a row, which NumPy does fastest.
        mean, spread = (np.tile(v[:, None], copies) for v in (self.units.mean, self.units.spread))
        (y_mean, u_mean), (y_spread, u_spread) = np.split(mean, [n_y]), np.split(spread, [n_y])

        # Standardised rows. With a new row's inputs written first, its regressors are a view.
        recent = np.empty((order + _SLACK, channels, copies))
        recent[:order] = (history[..., None] - mean) / spread
        table = recent.reshape(-1, VARIANTS, each).transpose(1, 2, 0)
        size, outputs = order * channels + n_u, recent[order - 1, :n_y] * y_spread + y_mean

        def chosen(step: int, outputs: Array) -> Array:
            found[step, n_y:] = inputs = policy(step, outputs.T).T
            return np.asarray((inputs - u_mean) / u_spread)

        for step in range(steps):
            first = step % _SLACK
            if step and not first:
                recent[:order] = recent[_SLACK:]
            last, new = recent[first + order - 1], recent[first + order]
            new[:n_u] = inputs = chosen(step, outputs) if self.feedthrough else last[n_y:]
            change = self.variants(table[..., first * channels : first * channels + size])
            pushed = noise[step] if self.loudness is None else noise[step] * self.loudness(last)
            np.add(last[:n_y] + pushed, change.reshape(copies, n_y).T, out=new[:n_y])
            found[step, :n_y] = outputs = new[:n_y] * y_spread + y_mean
            new[n_y:] = inputs if self.feedthrough else chosen(step, outputs)
        return found.reshape(steps, channels, VARIANTS, each)

    @cached_property
    def _columns(self) -> Array:
        """The residuals without their loudness, which a run gives them anew."""
        plain = self.residuals if self.loudness is None else self.residuals / self.loudness.logged
        return np.ascontiguousarray(plain.T)


def residuals_of(dynamics: Dynamics, series: Series, rows: Indices, order: int) -> Array:
    """The one-step errors at these rows."""
    chunks = np.split(rows, range(_CHUNK, len(rows), _CHUNK))
    windows = (series.windows(chunk, order, 1) for chunk in chunks)
    return np.concatenate([rolled_errors(dynamics, w, order, series.n_y)[:, 0] for w in windows])


def stretch_lengths(series: Series, rows: Indices, order: int) -> Indices:
    """Of the unbroken stretches that these rising rows form."""
    starts = np.flatnonzero((np.diff(rows, prepend=-1) > 1) | (series.before[rows] == order))
    return np.diff(starts, append=len(rows))

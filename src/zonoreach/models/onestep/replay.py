"""Replay: copies of a log's plausible models, each disturbed by one stretch of its residuals.

A stretch keeps the held-out residuals in their order, so slow disturbances and bursts act as they
did in the log.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data import Runs
from zonoreach.models.onestep.dynamics import rolled_errors
from zonoreach.models.onestep.noise_scale import NoiseScale
from zonoreach.models.onestep.plausible import Step
from zonoreach.models.onestep.play import Play
from zonoreach.models.onestep.series import Series, Units
from zonoreach.models.protocols import Dynamics

Policy = Callable[[int, Array], Array]  # from a step and outputs (copies, n_y) to all inputs
MOST_STEPS = 5000  # more take memory, which grows with the steps times the copies
MOST_ROWS = 50_000  # of the newest residuals are kept. More show rarer upsets, in a larger file
_LONGER = 1.5  # the log's length over a question's. With less, all stretches would be alike
_CHUNK = 5000  # rows at once. More take memory, and are no quicker
_SLACK = 32  # rows that a run adds before it moves the newest back. More fall out of the cache


class ModelSet(Protocol):
    """The models that a replay runs, as `Plausible` describes them."""

    @property
    def dynamics(self) -> Dynamics: ...

    @property
    def count(self) -> int: ...

    @property
    def probed(self) -> int: ...

    @property
    def periods(self) -> tuple[float, ...]: ...

    def plays(self, models: Indices) -> Play: ...

    def stepper(self, history: Array, models: Indices) -> Step: ...

    def on(self, series: Series, rows: Indices, order: int) -> Self: ...

    def explained(self, series: Series, rows: Indices, order: int) -> Array: ...


@dataclass(frozen=True, eq=False)
class Replay:
    units: Units
    order: int
    feedthrough: bool
    models: ModelSet
    residuals: Array  # (rows, n_y): standardised, oldest first
    lengths: Indices  # of the unbroken stretches that they form
    noise_scale: NoiseScale | None = None  # None: the residuals are alike at all levels
    factors: Array | None = None  # (steps, n_y): on a band, to hold the log's own long runs

    @classmethod
    def of(
        cls,
        models: ModelSet,
        series: Series,
        rows: Indices,
        errors: Array,
        order: int,
        feedthrough: bool,
    ) -> Replay:
        """From the kept model's one-step `errors` at rows that it was not fitted to."""
        residuals = errors - models.explained(series, rows, order)
        lengths = stretch_lengths(series, rows, order)
        # A load on the inputs' timetable would pass for noise that depends on their level.
        noise_scale = None if models.periods else NoiseScale.fit(residuals, series.values[rows - 1])
        return cls(series.units, order, feedthrough, models, residuals, lengths, noise_scale)

    def on(self, stretches: Sequence[Runs]) -> Replay:
        """For the plant as newer rows show it. The factors stay where they widen."""
        series, order = Series.of(stretches, self.units), self.order
        rows = series.starts(order, 1)[-MOST_ROWS:]
        errors = residuals_of(self.dynamics, series, rows, order)
        models = self.models.on(series, rows, order)
        factors = None if self.factors is None else np.maximum(self.factors, 1)
        replay = self.of(models, series, rows, errors, order, self.feedthrough)
        return replace(replay, factors=factors)

    @property
    def dynamics(self) -> Dynamics:
        """The kept model."""
        return self.models.dynamics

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
        """Stretches that start at evenly spaced rows, dealt to the models in turn.

        They are (steps, n_y, models, each). One that reaches the end of the rows around it goes
        on from their start, so that every row counts alike at every step.
        """
        usable, count = self.lengths >= steps, each * self.models.count
        firsts, lengths = (np.cumsum(self.lengths) - self.lengths)[usable], self.lengths[usable]
        ends = np.cumsum(lengths)
        places = (np.arange(count) * ends[-1] // count).reshape(each, -1).T
        own = np.searchsorted(ends, places, side="right")
        first, end = firsts[own], (firsts + lengths)[own]
        index = end - (ends[own] - places) + np.arange(steps)[:, None, None]
        np.subtract(index, end - first, out=index, where=index >= end)
        return np.asarray(self._columns.take(index, axis=1).swapaxes(0, 1))

    @np.errstate(over="ignore", invalid="ignore")  # an unstable loop shows in its rows
    def run(self, history: Array, policy: Policy, disturbances: Array, first: int = 0) -> Array:
        """The rows (steps, channels, models, each) after `history`, in the data's units.

        The history is (order, channels), or one of those for each copy. The models are counted from
        `first`. The policy reads the outputs of a row before it gives that row's inputs, or with
        feedthrough those of the row before.
        """
        steps, n_y, models, each = disturbances.shape
        order, channels = history.shape[-2:]
        copies, n_u = models * each, channels - n_y
        rows, noise = np.empty((steps, channels, copies)), disturbances.reshape(steps, n_y, copies)
        # As large as a row, which NumPy does fastest.
        mean, spread = (np.tile(v[:, None], copies) for v in (self.units.mean, self.units.spread))
        (y_mean, u_mean), (y_spread, u_spread) = np.split(mean, [n_y]), np.split(spread, [n_y])

        # Standardised rows. With a new row's inputs written first, its regressors are a view.
        recent = np.empty((order + _SLACK, channels, copies))
        history = (history.reshape(-1, order, channels) - self.units.mean) / self.units.spread
        recent[:order] = np.moveaxis(history, 0, -1)
        table, size = recent.reshape(-1, copies), order * channels + n_u
        numbers = first + np.arange(models).repeat(each)
        change_of = self.models.stepper(history, numbers)
        actuate = _actuators(self.models.plays(numbers), recent[:order, n_y:])
        outputs = recent[order - 1, :n_y] * y_spread + y_mean

        def chosen(step: int, outputs: Array) -> Array:
            rows[step, n_y:] = inputs = policy(step, outputs.T).T
            return actuate((inputs - u_mean) / u_spread)

        for step in range(steps):
            oldest = step % _SLACK
            if step and not oldest:
                recent[:order] = recent[_SLACK:]
            last, new = recent[oldest + order - 1], recent[oldest + order]
            new[:n_u] = inputs = chosen(step, outputs) if self.feedthrough else last[n_y:]
            change = change_of(table[oldest * channels : oldest * channels + size])
            pushed = (
                noise[step] if self.noise_scale is None else noise[step] * self.noise_scale(last)
            )
            np.add(last[:n_y] + pushed, change, out=new[:n_y])
            rows[step, :n_y] = outputs = new[:n_y] * y_spread + y_mean
            new[n_y:] = inputs if self.feedthrough else chosen(step, outputs)
        return rows.reshape(steps, channels, models, each)

    @cached_property
    def _columns(self) -> Array:
        """The residuals without their noise scale, which a run gives them anew."""
        plain = (
            self.residuals if self.noise_scale is None else self.residuals / self.noise_scale.logged
        )
        return np.ascontiguousarray(plain.T)


def _actuators(play: Play, history: Array) -> Callable[[Array], Array]:
    """From one row of commands (n_u, copies) after another to the actuators' positions.

    The commands of the `history`, (order, n_u, copies), are replaced by those too.
    """
    if not play:
        return np.asarray
    # A history without a move does not show on which side a loose actuator rests.
    position = history[0].T + play.backlash * np.resize([1, -1], (history.shape[-1], 1))

    def actuate(commands: Array) -> Array:
        nonlocal position
        position = play.followed(position, commands.T)
        return position.T

    for row in history:
        row[:] = actuate(row)
    return actuate


def residuals_of(dynamics: Dynamics, series: Series, rows: Indices, order: int) -> Array:
    """The one-step errors at these rows."""
    chunks = np.split(rows, range(_CHUNK, len(rows), _CHUNK))
    windows = (series.windows(chunk, order, 1) for chunk in chunks)
    return np.concatenate([rolled_errors(dynamics, w, order, series.n_y)[:, 0] for w in windows])


def stretch_lengths(series: Series, rows: Indices, order: int) -> Indices:
    """Of the unbroken stretches that these rising rows form."""
    starts = np.flatnonzero((np.diff(rows, prepend=-1) > 1) | (series.before[rows] == order))
    return np.diff(starts, append=len(rows))

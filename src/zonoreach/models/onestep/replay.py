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
    """The plausible models of a log, with the residuals that disturb them."""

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
        """Build a replay from the kept model's one-step `errors` at rows that it has not seen."""
        residuals = errors - models.explained(series, rows, order)
        lengths = _stretch_lengths(series, rows, order)
        # A load on the inputs' timetable would pass for noise that depends on their level.
        noise_scale = None if models.periods else NoiseScale.fit(residuals, series.values[rows - 1])
        return cls(series.units, order, feedthrough, models, residuals, lengths, noise_scale)

    def on(self, stretches: Sequence[Runs]) -> Replay:
        """Renew the residuals and the models from newer rows. Only factors that widen stay."""
        order = self.order
        series = Series.of(stretches, self.units)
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
        """Count the residuals that lie in stretches of at least `steps` rows."""
        return int(self.lengths[self.lengths >= steps].sum())

    def disturbances(self, steps: int, each: int) -> Array:
        """Return `each` runs of residuals for every model, (steps, n_y, models, each).

        They start at evenly spaced rows, and are dealt to the models in turn. One that reaches the
        end of its stretch wraps around, so that every row counts alike at every step (a circular
        block bootstrap).
        """
        usable = self.lengths >= steps
        lengths = self.lengths[usable]
        firsts = (np.cumsum(self.lengths) - self.lengths)[usable]
        # `ends` and `starts` count the usable rows alone.
        ends = np.cumsum(lengths)
        count = each * self.models.count
        starts = (np.arange(count) * ends[-1] // count).reshape(each, -1).T
        stretch = np.searchsorted(ends, starts, side="right")
        end = (firsts + lengths)[stretch]
        index = end - (ends[stretch] - starts) + np.arange(steps)[:, None, None]
        np.subtract(index, lengths[stretch], out=index, where=index >= end)
        return np.asarray(self._unscaled_residuals.take(index, axis=1).swapaxes(0, 1))

    @np.errstate(over="ignore", invalid="ignore")  # an unstable loop shows in its rows
    def run(self, history: Array, policy: Policy, disturbances: Array, first: int = 0) -> Array:
        """Simulate the rows (steps, channels, models, each) after `history`, in the data's units.

        The history is (order, channels), or one of those for each copy. The models are counted from
        `first`. The policy reads the outputs of a row before it gives that row's inputs, or with
        feedthrough those of the row before.
        """
        steps, n_y, models, each = disturbances.shape
        order, channels = history.shape[-2:]
        n_u = channels - n_y
        copies = models * each
        rows = np.empty((steps, channels, copies))
        noise = disturbances.reshape(steps, n_y, copies)
        # These are tiled, since NumPy is fastest where it need not broadcast.
        y_mean, u_mean = np.split(np.tile(self.units.mean[:, None], copies), [n_y])
        y_spread, u_spread = np.split(np.tile(self.units.spread[:, None], copies), [n_y])

        # A buffer of standardised rows. A new row's inputs are first written where its outputs will
        # stand, so that its regressor is a contiguous view of the buffer.
        recent = np.empty((order + _SLACK, channels, copies))
        history = (history.reshape(-1, order, channels) - self.units.mean) / self.units.spread
        recent[:order] = np.moveaxis(history, 0, -1)
        flat = recent.reshape(-1, copies)
        size = order * channels + n_u
        numbers = first + np.arange(models).repeat(each)
        change_of = self.models.stepper(history, numbers)
        actuate = _actuators(self.models.plays(numbers), recent[:order, n_y:])
        outputs = recent[order - 1, :n_y] * y_spread + y_mean

        def act(step: int, outputs: Array) -> Array:
            """Record the policy's commands, and return the actuators' standardised positions."""
            commands = policy(step, outputs.T).T
            rows[step, n_y:] = commands
            return actuate((commands - u_mean) / u_spread)

        for step in range(steps):
            oldest = step % _SLACK
            if step and not oldest:
                recent[:order] = recent[_SLACK:]
            last, new = recent[oldest + order - 1], recent[oldest + order]
            inputs = act(step, outputs) if self.feedthrough else last[n_y:]
            new[:n_u] = inputs
            change = change_of(flat[oldest * channels : oldest * channels + size])
            disturbance = noise[step]
            if self.noise_scale is not None:
                disturbance = disturbance * self.noise_scale(last)
            np.add(last[:n_y] + disturbance, change, out=new[:n_y])
            outputs = new[:n_y] * y_spread + y_mean
            rows[step, :n_y] = outputs
            new[n_y:] = inputs if self.feedthrough else act(step, outputs)
        return rows.reshape(steps, channels, models, each)

    @cached_property
    def _unscaled_residuals(self) -> Array:
        """The residuals (n_y, rows) without their noise scale, which a run gives them anew."""
        if self.noise_scale is None:
            return np.ascontiguousarray(self.residuals.T)
        return np.ascontiguousarray((self.residuals / self.noise_scale.logged).T)


def _actuators(play: Play, history: Array) -> Callable[[Array], Array]:
    """Return a function from each next row of commands (n_u, copies) to the actuators' positions.

    The commands in `history`, (order, n_u, copies), are overwritten with their positions.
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
    """Return the one-step errors at these rows."""
    chunks = np.split(rows, range(_CHUNK, len(rows), _CHUNK))
    windows = (series.windows(chunk, order, 1) for chunk in chunks)
    return np.concatenate([rolled_errors(dynamics, w, order, series.n_y)[:, 0] for w in windows])


def _stretch_lengths(series: Series, rows: Indices, order: int) -> Indices:
    """Return the lengths of the unbroken stretches that these rising rows form."""
    starts = np.flatnonzero((np.diff(rows, prepend=-1) > 1) | (series.before[rows] == order))
    return np.diff(starts, append=len(rows))

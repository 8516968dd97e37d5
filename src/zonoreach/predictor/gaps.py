"""Input values that lie between the logged ones, where only a linear plant is known."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zonoreach.arrays import Array, Indices, Mask, as_array
from zonoreach.data.query import Query
from zonoreach.predictor.domain import Check, Prediction

# More of these two answers more plans, also where a curve could hide between the logged levels.
_WIDE = 0.35  # of an input's range. Four even levels show a curve, and leave no gap
_REACH = 0.1  # of a gap, at each end: how far a logged level speaks for its neighbours
# The rows that split a gap: one for so many of the log, up to the most. With fewer, a stray row
# vouches for a level, and with more a short visit does not.
_ROWS_PER_WITNESS = 200
_MOST_WITNESSES = 10
# More of these two finds more switches, and takes more stepped experiments for them.
_STRAYS = 0.01  # of the rows may lie off the levels, as when a mean is logged across a switch
_MOST_LEVELS = 5  # an input with more is taken to be continuous
_BRIEF = 0.02  # the share of an input's holds that may be shorter than its usual least


@dataclass(frozen=True, eq=False)
class InputGaps:
    """Open intervals within the inputs' ranges that hold next to no logged value."""

    channel: Indices  # (gaps,): which input
    lower: Array  # (gaps,)
    upper: Array
    ends: Array  # (n_u, 2): the logged range of each input
    levels: tuple[Array, ...] = ()  # each input's settings, rising; empty unless it has only a few
    holds: tuple[int, ...] = ()  # the rows under which each input seldom kept a value

    @classmethod
    def fit(cls, inputs: Array) -> InputGaps:
        """Find the gaps, the settings and the holds of logged inputs, (rows, n_u)."""
        ordered = np.sort(inputs, axis=0).T
        return cls._of(
            gaps=[_find_gaps(values) for values in ordered],
            ends=ordered[:, [0, -1]],
            levels=[_settings(values) for values in ordered],
            holds=[_shortest_hold(values) for values in inputs.T],
        )

    def of_input(self, index: int) -> Array:
        """Return both ends of each gap of one input, (count, 2)."""
        return np.asarray(np.column_stack([self.lower, self.upper])[self.channel == index])

    def levels_of(self, index: int) -> Array:
        """Return the few settings at which the log shows an input, or none."""
        if self.levels:
            return self.levels[index]
        # Earlier formats kept only the gaps. Those of a switch lead from one end to the other.
        lower, upper = self.of_input(index).T
        reach = (upper - lower) * _REACH / (1 - 2 * _REACH)
        low, high = self.ends[index]
        starts = np.append(lower - reach, high)
        stops = np.append(low, upper + reach)
        if not len(lower) or np.abs(starts - stops).max() > 1e-9 * (high - low):
            return np.zeros(0)
        return np.array([low, *(float(f"{level:.12g}") for level in starts[1:-1]), high])

    def joined(self, other: InputGaps) -> InputGaps:
        """Return the gaps that neither log fills."""
        gaps, levels = [], []
        for index in range(len(self.ends)):
            # Intersect each unlogged interval of one log with each of the other.
            first = self._unlogged(index)[:, None]
            second = other._unlogged(index)[None]
            lower = np.maximum(first, second)[..., 0]
            upper = np.minimum(first, second)[..., 1]
            is_gap = (lower < upper) & np.isfinite(lower) & np.isfinite(upper)
            gaps.append(np.column_stack([lower[is_gap], upper[is_gap]]))

            both = self.levels_of(index), other.levels_of(index)
            levels.append(_settings(np.union1d(*both) if all(map(len, both)) else np.zeros(0)))
        all_ends = np.sort(np.concatenate([self.ends, other.ends], axis=1), axis=1)
        holds = list(map(min, self.holds, other.holds))
        return self._of(gaps, all_ends[:, [0, -1]], levels, holds)

    def entered(self, lower: Array, upper: Array) -> Mask:
        """Mark the gaps that the input ranges (..., rows, n_u) reach into, (..., gaps)."""
        inside = (upper[..., self.channel] > self.lower) & (lower[..., self.channel] < self.upper)
        return as_array(inside.any(axis=-2))

    def checks(self, query: Query, prediction: Prediction) -> Iterator[Check]:
        """Test that the plan and the history stay out of the gaps."""
        if not len(self.channel):
            return
        names = prediction.names[query.outputs.dim :]
        for part, sets in (("plan", query.plan), ("history", query.inputs)):
            entered = self.entered(sets.lower, sets.upper)
            yield Check(~entered, partial(self._cause, part, entered, names))

    def _cause(self, part: str, entered: Mask, names: Sequence[str]) -> str:
        gap = np.argwhere(entered)[0, -1]
        return (
            f'the {part} puts "{names[self.channel[gap]]}" between {self.lower[gap]:.6g} '
            f"and {self.upper[gap]:.6g}, a gap between the logged levels where a straight "
            "response cannot be told from a curved one; log such inputs, or train with "
            "data.assume_linear=true if the plant is linear"
        )

    @classmethod
    def _of(
        cls, gaps: Sequence[Array], ends: Array, levels: Sequence[Array], holds: Sequence[int]
    ) -> InputGaps:
        counts = np.array([len(of_input) for of_input in gaps], dtype=int)
        channel = np.repeat(np.arange(len(gaps)), counts)
        lower, upper = np.concatenate([np.zeros((0, 2)), *gaps]).T
        return cls(channel, lower, upper, ends, tuple(levels), tuple(holds))

    def _unlogged(self, index: int) -> Array:
        """Return one input's gaps and all beyond its range, as intervals (count, 2)."""
        low, high = self.ends[index]
        reach = _REACH * (high - low)
        inner = self.of_input(index)
        return np.concatenate([[[-np.inf, low - reach]], inner, [[high + reach, np.inf]]])


def _witnesses(rows: int) -> int:
    """Return how many of a log's rows it takes to show a level."""
    return min(1 + rows // _ROWS_PER_WITNESS, _MOST_WITNESSES)


def _settings(values: Array) -> Array:
    """Return the settings among the values, or none if there are many. A stray row is none."""
    levels, counts = np.unique(values, return_counts=True)
    usual = counts >= _witnesses(len(values))
    few = 1 < usual.sum() <= _MOST_LEVELS and counts[~usual].sum() <= _STRAYS * len(values)
    return np.asarray(levels[usual & few])


def _shortest_hold(values: Array) -> int:
    """Return the least usual time at one value: a low quantile, since a log may have seams."""
    times = np.diff(np.flatnonzero(np.diff(values)))
    return int(np.quantile(times, _BRIEF, method="lower")) if len(times) else len(values)


def _find_gaps(values: Array) -> Array:
    """Return the wide intervals, (count, 2), that hold too few of the sorted `values`."""
    needed = _witnesses(len(values))
    body = values[needed - 1 : len(values) - needed + 1]  # a glitch must not stretch the range
    least = _WIDE * (body[-1] - body[0])
    parts = ((values[:needed], 1), (body, needed), (values[-needed:], 1))
    return np.concatenate([_wide_intervals(part, span, least) for part, span in parts])


def _wide_intervals(values: Array, span: int, least: float) -> Array:
    """Return the inner part of each interval wider than `least` between values `span` apart."""
    width = values[span:] - values[:-span]
    wide = width > least
    lower = (values[:-span] + _REACH * width)[wide]
    upper = (values[span:] - _REACH * width)[wide]
    starts = lower >= np.append(-np.inf, upper)[:-1]  # the others overlap the one before
    return np.column_stack([lower[starts], upper[np.roll(starts, -1)]])

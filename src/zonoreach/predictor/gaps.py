"""Input values that lie between the logged ones, where only a linear plant is known."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zonoreach.arrays import Array, Indices, Mask, as_array
from zonoreach.data.query import Query
from zonoreach.predictor.domain import Check, Forecast

_WIDE = 0.35  # of an input's range. Four even levels show a curve, and leave no gap
_REACH = 0.1  # of a gap, at each end: how far a logged level speaks for its neighbours
_ROWS_PER_WITNESS = 200
_MOST_WITNESSES = 10  # so many rows always split a gap; a stray one or two do not


@dataclass(frozen=True, eq=False)
class InputGaps:
    """Open intervals within the inputs' ranges that hold next to no logged value."""

    channel: Indices  # (gaps,): which input
    lower: Array  # (gaps,)
    upper: Array
    ends: Array  # (n_u, 2): the logged range of each input

    @classmethod
    def fit(cls, inputs: Array) -> InputGaps:
        """From logged inputs, (rows, n_u)."""
        ordered = np.sort(inputs, axis=0).T
        return cls._of([_sparse(values) for values in ordered], ordered[:, [0, -1]])

    def joined(self, other: InputGaps) -> InputGaps:
        """The gaps that neither log fills."""
        found = []
        for index in range(len(self.ends)):
            first, second = self._unknown(index)[:, None], other._unknown(index)[None]
            both = np.stack([np.maximum(first, second)[..., 0], np.minimum(first, second)[..., 1]])
            found.append(both[:, (both[0] < both[1]) & np.isfinite(both).all(axis=0)].T)
        ends = np.concatenate([self.ends, other.ends], axis=1)
        return self._of(found, np.sort(ends, axis=1)[:, [0, -1]])

    def entered(self, lower: Array, upper: Array) -> Mask:
        """Which gaps the input ranges (..., rows, n_u) reach into, (..., gaps)."""
        inside = (upper[..., self.channel] > self.lower) & (lower[..., self.channel] < self.upper)
        return as_array(inside.any(axis=-2))

    def checks(self, query: Query, forecast: Forecast) -> Iterator[Check]:
        """Whether the plan and the history stay out of the gaps."""
        names = forecast.names[query.outputs.dim :]
        for part, sets in (("plan", query.plan), ("history", query.inputs)):
            if len(self.channel):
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
    def _of(cls, gaps: Sequence[Array], ends: Array) -> InputGaps:
        channel = np.repeat(np.arange(len(gaps)), np.array([len(own) for own in gaps], dtype=int))
        lower, upper = np.concatenate([np.zeros((0, 2)), *gaps]).T
        return cls(channel, lower, upper, ends)

    def _unknown(self, index: int) -> Array:
        """One input's gaps and all beyond its range, (count, 2)."""
        low, high = self.ends[index]
        reach = _REACH * (high - low)
        inner = np.column_stack([self.lower, self.upper])[self.channel == index]
        return np.concatenate([[[-np.inf, low - reach]], inner, [[high + reach, np.inf]]])


def _sparse(values: Array) -> Array:
    """The wide intervals, (count, 2), that hold too few of the sorted `values`."""
    needed = min(1 + len(values) // _ROWS_PER_WITNESS, _MOST_WITNESSES)
    body = values[needed - 1 : len(values) - needed + 1]  # a glitch must not stretch the range
    least = _WIDE * (body[-1] - body[0])
    parts = ((values[:needed], 1), (body, needed), (values[-needed:], 1))
    return np.concatenate([_stretches(part, span, least) for part, span in parts])


def _stretches(values: Array, span: int, least: float) -> Array:
    """The middles of the stretches wider than `least` between values `span` places apart."""
    width = values[span:] - values[:-span]
    reach, wide = _REACH * width, width > least
    lower, upper = (values[:-span] + reach)[wide], (values[span:] - reach)[wide]
    starts = lower >= np.append(-np.inf, upper)[:-1]  # the others overlap the one before
    return np.column_stack([lower[starts], upper[np.roll(starts, -1)]])

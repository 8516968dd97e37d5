"""Recorded inputs and outputs, and the windows cut from them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from zonoreach.arrays import Array, Indices, Mask, evenly, finite
from zonoreach.data.sensors import unwrapped
from zonoreach.errors import InputError


@dataclass(frozen=True, eq=False)
class Runs:
    """Equally long recordings. Row k holds the input applied, and the output seen, at step k."""

    inputs: Array  # (..., rows, n_u)
    outputs: Array  # (..., rows, n_y)

    def __post_init__(self) -> None:
        inputs, outputs = finite(self.inputs, "inputs"), finite(self.outputs, "outputs")
        if outputs.ndim < 2 or inputs.shape[:-1] != outputs.shape[:-1] or not outputs.shape[-1]:
            raise InputError(
                "Runs need inputs (..., rows, n_u) and outputs (..., rows, n_y) with the same "
                f"rows; got {inputs.shape} and {outputs.shape}."
            )
        object.__setattr__(self, "inputs", inputs)
        object.__setattr__(self, "outputs", outputs)

    @classmethod
    def concatenate(cls, parts: Sequence[Runs]) -> Runs:
        return cls(
            np.concatenate([part.inputs for part in parts]),
            np.concatenate([part.outputs for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.outputs)

    def __getitem__(self, index: Any) -> Runs:
        """Index the batch axes, then the rows."""
        return Runs(self.inputs[index], self.outputs[index])

    @property
    def rows(self) -> int:
        return int(self.outputs.shape[-2])

    def windows(self, length: int) -> Runs:
        """Every stretch of `length` rows within a run, (windows, length, ...)."""
        if length > self.rows:
            raise InputError(f"A window needs {length} rows, but a run has {self.rows}.")
        rows = np.arange(self.rows - length + 1)[:, None] + np.arange(length)
        count = int(np.prod(self.outputs.shape[:-2])) * len(rows)
        return Runs(
            self.inputs.take(rows, axis=-2).reshape(count, length, self.inputs.shape[-1]),
            self.outputs.take(rows, axis=-2).reshape(count, length, self.outputs.shape[-1]),
        )

    def stitched(self) -> Runs:
        """Windows (count, rows, ·) end to end, without the rows that each shares with the last."""
        return self[np.arange(self.rows) >= self._shared()[:, None]]

    def stretches(self) -> list[Runs]:
        """The same rows, cut wherever a window shares none with the one before."""
        shared, rows = self._shared(), self.stitched()
        added = self.rows - shared
        edges = [*(np.cumsum(added) - added)[shared == 0].tolist(), rows.rows]
        return [rows[first:end] for first, end in pairwise(edges)]

    def _shared(self) -> Indices:
        both = np.concatenate([self.inputs, self.outputs], axis=-1)
        shared = np.zeros(len(self), dtype=int)
        for count in range(1, self.rows):
            later = 1 + np.flatnonzero((both[1:, 0] == both[:-1, -count]).all(axis=-1))
            same = (both[later, :count] == both[later - 1, -count:]).all(axis=(1, 2))
            shared[later[same]] = count
        return shared


class Windows:
    """The windows of several segments, in order. They are copied only when asked for."""

    def __init__(self, segments: Sequence[Runs], length: int) -> None:
        self._place(Runs.concatenate(segments), np.array([s.rows for s in segments]), length)

    @classmethod
    def of(cls, runs: Runs, length: int | None = None) -> Windows:
        """The whole windows of equally long runs (count, rows, ·); by default each run is one."""
        total, stream = len(runs) * runs.rows, cls.__new__(cls)
        parts = (part.reshape(total, part.shape[-1]) for part in (runs.inputs, runs.outputs))
        stream._place(Runs(*parts), np.full(len(runs), runs.rows), length or runs.rows)
        stream._sizes = stream._sizes[:0]  # none is cut short: a start may be special
        return stream

    def _place(self, rows: Runs, sizes: Indices, length: int) -> None:
        self.length, self._rows, self._sizes = length, rows, sizes
        self.channels = rows.inputs.shape[-1] + rows.outputs.shape[-1]
        self.segment, self._starts = self._between(np.zeros_like(sizes), sizes - length + 1)

    def _between(self, first: Indices, end: Indices) -> tuple[Indices, Indices]:
        """The segment and the row of each place from `first` up to `end` in every segment."""
        counts = np.maximum(end - first, 0)
        segment = np.repeat(np.arange(len(counts)), counts)
        shifts = np.cumsum(self._sizes) - self._sizes + first - (np.cumsum(counts) - counts)
        return segment, shifts[segment] + np.arange(len(segment))

    def __len__(self) -> int:
        return len(self._starts)

    def unwrapped(self, turns: Array) -> Windows:
        """The same windows, with angles that move by the shorter way."""
        stream = copy(self)
        stream._rows = Runs(self._rows.inputs, unwrapped(self._rows.outputs, turns))
        return stream

    def without(self, index: Indices) -> Windows:
        """The other windows. Those that are cut short stay."""
        stream = copy(self)
        stream.segment = np.delete(self.segment, index)
        stream._starts = np.delete(self._starts, index)
        return stream

    def take(self, index: Indices | slice) -> Runs:
        rows = self._starts[index, None] + np.arange(self.length)
        # For rows this short, `take` is several times faster than indexing.
        return Runs(self._rows.inputs.take(rows, axis=0), self._rows.outputs.take(rows, axis=0))

    def spread(self, most: int) -> Runs:
        """At most `most` windows, evenly spaced."""
        return self.take(evenly(len(self), most))

    def chunks(self, size: int) -> Iterator[Runs]:
        for start in range(0, len(self), size):
            yield self.take(slice(start, start + size))

    def cut_short(self, least: int, size: int) -> Iterator[tuple[Runs, Mask]]:
        """Chunks of the windows that a segment's end cuts short, down to `least` rows.

        The last row is repeated to fill them, and the mask, (count, length), marks the real rows.
        """
        sizes = self._sizes
        segment, starts = self._between(np.maximum(sizes - self.length + 1, 0), sizes - least + 1)
        lasts = np.cumsum(sizes)[segment, None] - 1
        for first in range(0, len(starts), size):
            index = starts[first : first + size, None] + np.arange(self.length)
            last = lasts[first : first + size]
            yield self._rows[np.minimum(index, last)], index <= last

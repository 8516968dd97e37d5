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
    """Equally long recordings. Row k holds the input applied, and the output seen, at step k.

    Indexing selects along the batch axes and then the rows, and `len` counts the first axis.

    Attributes
    ----------
    inputs : (..., rows, n_u)
        A system without inputs has n_u = 0.
    outputs : (..., rows, n_y)
        With the same batch shape and rows.

    Raises
    ------
    InputError
        If the shapes do not match, or a value is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach import Runs
    >>> runs = Runs(np.zeros((3, 100, 1)), np.zeros((3, 100, 2)))
    >>> len(runs), runs.rows
    (3, 100)
    """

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
        """Join along the first axis: that of the runs, or for single runs that of the rows."""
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
        """The number of rows in each run."""
        return int(self.outputs.shape[-2])

    def windows(self, length: int) -> Runs:
        """Cut out every stretch of consecutive rows within a run.

        Parameters
        ----------
        length : int
            The rows of a window, usually order + horizon.

        Returns
        -------
        Runs
            Of shape (windows, length, ·), run by run. Neighbours overlap in all rows but one.

        Raises
        ------
        InputError
            If the runs are shorter than `length`.

        Examples
        --------
        >>> import numpy as np
        >>> from zonoreach import Runs
        >>> Runs(np.zeros((100, 1)), np.zeros((100, 2))).windows(10).outputs.shape
        (91, 10, 2)
        """
        if length > self.rows:
            raise InputError(f"A window needs {length} rows, but a run has {self.rows}.")
        rows = np.arange(self.rows - length + 1)[:, None] + np.arange(length)
        count = int(np.prod(self.outputs.shape[:-2])) * len(rows)
        return Runs(
            self.inputs.take(rows, axis=-2).reshape(count, length, self.inputs.shape[-1]),
            self.outputs.take(rows, axis=-2).reshape(count, length, self.outputs.shape[-1]),
        )

    def stitched(self) -> Runs:
        """Join windows (count, rows, ·) into one run, dropping the rows in which they overlap."""
        return self[np.arange(self.rows) >= self._overlaps()[:, None]]

    def stretches(self) -> list[Runs]:
        """Join overlapping windows into runs, starting a new one wherever they do not overlap."""
        overlaps = self._overlaps()
        rows = self.stitched()
        added = self.rows - overlaps
        edges = [*(np.cumsum(added) - added)[overlaps == 0].tolist(), rows.rows]
        return [rows[first:end] for first, end in pairwise(edges)]

    def _overlaps(self) -> Indices:
        """Return how many first rows of each window repeat the last rows of the one before."""
        signals = np.concatenate([self.inputs, self.outputs], axis=-1)
        overlaps = np.zeros(len(self), dtype=int)
        for count in range(1, self.rows):
            candidates = 1 + np.flatnonzero((signals[1:, 0] == signals[:-1, -count]).all(axis=-1))
            same = (signals[candidates, :count] == signals[candidates - 1, -count:]).all(
                axis=(1, 2)
            )
            overlaps[candidates[same]] = count
        return overlaps


class Windows:
    """The windows of several segments, in order. They are copied only when asked for."""

    def __init__(self, segments: Sequence[Runs], length: int) -> None:
        self._set_rows(Runs.concatenate(segments), np.array([s.rows for s in segments]), length)

    @classmethod
    def of(cls, runs: Runs, length: int | None = None) -> Windows:
        """Cut equally long runs (count, rows, ·) into windows; by default each run is one."""
        total = len(runs) * runs.rows
        stream = cls.__new__(cls)
        parts = (part.reshape(total, part.shape[-1]) for part in (runs.inputs, runs.outputs))
        stream._set_rows(Runs(*parts), np.full(len(runs), runs.rows), length or runs.rows)
        stream._sizes = stream._sizes[:0]  # so `cut_short` gives none: a run's start may be special
        return stream

    def _set_rows(self, rows: Runs, sizes: Indices, length: int) -> None:
        self.length, self._rows, self._sizes = length, rows, sizes
        self.channels = rows.inputs.shape[-1] + rows.outputs.shape[-1]
        self.segment, self._starts = self._starts_between(np.zeros_like(sizes), sizes - length + 1)

    def _starts_between(self, first: Indices, end: Indices) -> tuple[Indices, Indices]:
        """Return the segment and the overall row of the starts in [first, end) of every segment."""
        counts = np.maximum(end - first, 0)
        segment = np.repeat(np.arange(len(counts)), counts)
        first_rows = np.cumsum(self._sizes) - self._sizes + first
        shifts = first_rows - (np.cumsum(counts) - counts)
        return segment, shifts[segment] + np.arange(len(segment))

    def __len__(self) -> int:
        return len(self._starts)

    def unwrapped(self, turns: Array) -> Windows:
        """Return the same windows, with angles that move by the shorter way."""
        stream = copy(self)
        stream._rows = Runs(self._rows.inputs, unwrapped(self._rows.outputs, turns))
        return stream

    def without(self, index: Indices) -> Windows:
        """Drop the windows at `index`. Those of `cut_short` stay."""
        stream = copy(self)
        stream.segment = np.delete(self.segment, index)
        stream._starts = np.delete(self._starts, index)
        return stream

    def take(self, index: Indices | slice) -> Runs:
        """Copy the windows at `index`."""
        rows = self._starts[index, None] + np.arange(self.length)
        # For rows this short, `take` is several times faster than indexing.
        return Runs(self._rows.inputs.take(rows, axis=0), self._rows.outputs.take(rows, axis=0))

    def spread(self, most: int) -> Runs:
        """Return at most `most` windows, evenly spaced."""
        return self.take(evenly(len(self), most))

    def chunks(self, size: int) -> Iterator[Runs]:
        """Yield all windows in order, `size` at a time."""
        for start in range(0, len(self), size):
            yield self.take(slice(start, start + size))

    def cut_short(self, least: int, size: int) -> Iterator[tuple[Runs, Mask]]:
        """Yield chunks of the windows that a segment's end cuts short, down to `least` rows.

        The last row is repeated to fill them, and the mask, (count, length), marks the real rows.
        """
        sizes = self._sizes
        segment, starts = self._starts_between(
            np.maximum(sizes - self.length + 1, 0), sizes - least + 1
        )
        lasts = np.cumsum(sizes)[segment, None] - 1
        for first in range(0, len(starts), size):
            index = starts[first : first + size, None] + np.arange(self.length)
            last = lasts[first : first + size]
            yield self._rows[np.minimum(index, last)], index <= last

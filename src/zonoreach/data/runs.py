"""Recorded inputs and outputs, and the windows cut from them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoreach.arrays import Array, Indices, evenly, finite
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
            self.inputs[..., rows, :].reshape(count, length, self.inputs.shape[-1]),
            self.outputs[..., rows, :].reshape(count, length, self.outputs.shape[-1]),
        )


class Windows:
    """The windows of several segments, in order. They are copied only when asked for."""

    def __init__(self, segments: Sequence[Runs], length: int) -> None:
        self.length = length
        self._rows = Runs.concatenate(segments)
        firsts = np.cumsum([0] + [segment.rows for segment in segments])
        counts = [max(segment.rows - length + 1, 0) for segment in segments]
        self.segment = np.repeat(np.arange(len(segments)), counts)
        self._starts = np.concatenate(
            [first + np.arange(count) for first, count in zip(firsts, counts, strict=False)]
        )

    def __len__(self) -> int:
        return len(self._starts)

    def take(self, index: Indices | slice) -> Runs:
        return self._rows[self._starts[index, None] + np.arange(self.length)]

    def spread(self, most: int) -> Runs:
        """At most `most` windows, evenly spaced."""
        return self.take(evenly(len(self), most))

    def chunks(self, size: int) -> Iterator[Runs]:
        for start in range(0, len(self), size):
            yield self.take(slice(start, start + size))

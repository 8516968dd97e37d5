"""What a network is trained on, and the scaling that takes the units out of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Indices, as_array

_FARTHEST = 1e3  # standard deviations. More tells wilder queries apart, and can overflow float32


@dataclass(frozen=True, eq=False)
class Samples:
    """The network's input tokens and its targets, in float32."""

    prompt: Array  # (count, tokens, features)
    queries: Array  # (count, query tokens, features)
    targets: Array  # (count, query tokens, ·)
    sequences: Indices | None = None  # (·, steps): samples in a row, if they are learnt together

    def __post_init__(self) -> None:
        for name in ("prompt", "queries", "targets"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), np.float32))

    @classmethod
    def concatenate(cls, parts: Sequence[Samples]) -> Samples:
        return cls(
            np.concatenate([part.prompt for part in parts]),
            np.concatenate([part.queries for part in parts]),
            np.concatenate([part.targets for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.targets)


@dataclass(frozen=True, eq=False)
class Scaler:
    """Zero mean and unit spread for each entry. An entry that never moved becomes zero."""

    mean: Array
    unit: Array

    @classmethod
    def fit(cls, values: Array, axis: int | tuple[int, ...] = 0) -> Scaler:
        mean = values.mean(axis=axis)
        spread = values.std(axis=axis)
        return cls(mean, np.where(spread > 1e-11 * np.abs(mean), spread, np.inf))

    def __call__(self, values: Array) -> Array:
        return as_array(((values - self.mean) / self.unit).clip(-_FARTHEST, _FARTHEST))

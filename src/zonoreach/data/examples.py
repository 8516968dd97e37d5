"""Queries together with what then happened."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class Examples:
    """A measured query has one outcome. An ensemble query has one for each run made under it."""

    query: Query  # (count,), or unbatched where count is 1
    outcomes: Array  # (count, runs, horizon, n_y)

    @classmethod
    def measured(cls, windows: Runs, order: int) -> Examples:
        return cls(Query.measured(windows, order), windows.outputs[:, None, order:])

    @classmethod
    def shared(cls, query: Query, runs: Runs) -> Examples:
        """Many runs under one query."""
        return cls(query, runs.outputs[None, :, query.dimensions.order :])

    @classmethod
    def concatenate(cls, parts: list[Examples]) -> Examples:
        outcomes = np.concatenate([part.outcomes for part in parts])
        return cls(Query.concatenate([part.query for part in parts]), outcomes)

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, index: Any) -> Examples:
        return Examples(self.query[index] if self.query.shape else self.query, self.outcomes[index])

    def windows(self) -> Runs:
        """The rows of measured examples."""
        query = self.query
        inputs = np.concatenate([query.inputs.center, query.plan.center], axis=1)
        return Runs(inputs, np.concatenate([query.outputs.center, self.outcomes[:, 0]], axis=1))

    def thinned(self, most: int) -> Examples:
        """At most `most` of the runs, evenly spaced."""
        examples = self[evenly(len(self), most)] if self.query.shape else self
        runs = evenly(examples.outcomes.shape[1], max(most // len(examples), 1))
        return Examples(examples.query, examples.outcomes[:, runs])

    def chunks(self, size: int = 2000) -> Iterator[Examples]:
        for first in range(0, len(self), size):
            yield self[first : first + size]

    @property
    def runs(self) -> int:
        return len(self) * int(self.outcomes.shape[1])


def against_outcomes(sets: Zonotope) -> Zonotope:
    """Tubes (count, horizon) or (horizon,), shaped to broadcast against `Examples.outcomes`."""
    return sets[..., None, :]

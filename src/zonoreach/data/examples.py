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
    """Queries with their outcomes: one for a measured query, one a run for an ensemble query.

    Attributes
    ----------
    query : Query
        A batch of `count`, or unbatched where that is 1.
    outcomes : (count, runs, horizon, n_y)

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach import Runs
    >>> from zonoreach.data.examples import Examples
    >>> windows = Runs(np.zeros((100, 1)), np.zeros((100, 2))).windows(8)
    >>> Examples.measured(windows, order=3).outcomes.shape
    (93, 1, 5, 2)
    """

    query: Query
    outcomes: Array

    @classmethod
    def measured(cls, windows: Runs, order: int) -> Examples:
        """Make one example of each window, whose first `order` rows are the history."""
        return cls(Query.measured(windows, order), windows.outputs[:, None, order:])

    @classmethod
    def shared(cls, query: Query, runs: Runs) -> Examples:
        """Make one example of many runs under the same query."""
        return cls(query, runs.outputs[None, :, query.dimensions.order :])

    @classmethod
    def concatenate(cls, parts: list[Examples]) -> Examples:
        """Join batches of examples."""
        outcomes = np.concatenate([part.outcomes for part in parts])
        return cls(Query.concatenate([part.query for part in parts]), outcomes)

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, index: Any) -> Examples:
        return Examples(self.query[index] if self.query.shape else self.query, self.outcomes[index])

    def windows(self) -> Runs:
        """Return the rows of measured examples, the inverse of `measured`."""
        query = self.query
        inputs = np.concatenate([query.inputs.center, query.plan.center], axis=1)
        return Runs(inputs, np.concatenate([query.outputs.center, self.outcomes[:, 0]], axis=1))

    def thinned(self, most: int) -> Examples:
        """Keep at most `most` of the runs, evenly spaced."""
        examples = self[evenly(len(self), most)] if self.query.shape else self
        runs = evenly(examples.outcomes.shape[1], max(most // len(examples), 1))
        return Examples(examples.query, examples.outcomes[:, runs])

    def chunks(self, size: int = 2000) -> Iterator[Examples]:
        """Yield the examples in batches of at most `size`."""
        for first in range(0, len(self), size):
            yield self[first : first + size]

    @property
    def runs(self) -> int:
        """The number of outcomes, over all queries."""
        return len(self) * int(self.outcomes.shape[1])


def against_outcomes(sets: Zonotope) -> Zonotope:
    """Shape tubes, (count, horizon) or (horizon,), to broadcast against `Examples.outcomes`."""
    return sets[..., None, :]

"""The queries within one query's ranges that are most likely to be unlike the data."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query


@dataclass(frozen=True, eq=False)
class Corners:
    """Signals are held at an end of their range, or swing between the ends at every step."""

    factors: Array  # (corners, generators), for `Query.at`
    channels: list[int | None]  # the one signal that each moves, or None for several
    swings: list[bool]

    @classmethod
    def of(cls, query: Query, slopes: Array) -> Corners:
        """Each signal alone, all together, each against the rest, and along the `slopes`."""
        shape, generators = query.dimensions, query.ranges().generators
        channels = np.array(shape.regressor_channels(shape.order))
        output_rows = np.arange(shape.order).repeat(shape.n_y)
        rows = np.append(output_rows, np.arange(shape.order + shape.horizon).repeat(shape.n_u))
        ranged = np.unique(channels[generators.any(axis=1)]).tolist()
        moved: list[tuple[int | None, Array]] = [(c, 1.0 * (channels == c)) for c in ranged]
        if len(ranged) > 1:
            moved += [(None, 1 - 2 * alone) for _, alone in [(None, np.zeros(len(rows))), *moved]]

        factors, names, swings = [], [], []
        for swing, (channel, sides), sign in product((False, True), moved, (1, -1)):
            direction = sign * sides * (-1) ** rows if swing else sign * sides
            factors.append(np.sign(direction @ np.sign(generators)))
            names.append(channel)
            swings.append(swing)
        slopes = slopes.reshape(-1, generators.shape[1])
        extremes = np.sign(np.vstack([slopes, -slopes]))
        return cls(
            np.vstack([factors, extremes]),
            names + [None] * len(extremes),
            swings + [False] * len(extremes),
        )

"""Between a tube and its limits: the outputs' names, sensors that end, and angles that wrap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.reach.limits import Limits
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class Readings:
    """How the outputs of a tube are read."""

    names: tuple[str, ...]
    last: Array  # (..., n_y): the readings before the tube's first step
    ends: Array  # (2, n_y): the sensors read no further. Infinite where they are not known to end
    turns: Array  # (n_y,): a whole turn of each angle, or 0
    wraps: Array  # (n_y,): the least reading of each angle

    def open_sides(self, sets: Zonotope) -> tuple[Mask, Mask]:
        """Where the plant may be below and above the sets, each (..., steps, n_y).

        From the first time that a reading may be at its sensor's end, nothing shows how far past
        the end the plant has gone.
        """
        (low, high), last = self.ends, self.last[..., None, :]
        below = np.isfinite(low) & ((sets.lower <= low) | (last <= low))
        above = np.isfinite(high) & ((sets.upper >= high) | (last >= high))
        since = [np.cumsum(np.where(side, 1.0, 0.0), axis=-2) > 0 for side in (below, above)]
        return since[0], since[1]

    def margins(self, limits: Limits, sets: Zonotope) -> Array:
        """As `Limits.margins`, for one tube. No room is left on a side that is open."""
        limits = limits.for_outputs(self.names)
        below, above = self.open_sides(sets)
        exposed = (below @ (limits.normals < 0).T) | (above @ (limits.normals > 0).T)
        return np.where(
            exposed, -np.inf, self.around_the_circle(limits, limits.margins(sets), sets)
        )

    def around_the_circle(self, limits: Limits, margins: Array, sets: Zonotope) -> Array:
        """The `margins` of `sets`, with the limits on each angle read modulo a turn."""
        for output in np.flatnonzero(self.turns).tolist():
            along = limits.normals[:, output]
            alone = (np.count_nonzero(limits.normals, axis=1) == 1) & (along != 0)
            if alone.any():
                ends = limits.offsets[alone] / along[alone]
                rooms = self._on_arc(output, ends, along[alone] > 0, sets)
                margins = margins.copy()
                margins[..., alone] = rooms
        return margins

    def _on_arc(self, output: int, ends: Array, upper: Mask, sets: Zonotope) -> Array:
        """The room to each of the `ends`, which are `upper` or lower limits of one angle."""
        turn, first = self.turns[output], self.wraps[output]
        low, high = ends[~upper].max(initial=-np.inf), ends[upper].min(initial=np.inf)
        # A single limit within the sensor's range is also broken by wrapping at the other end.
        if np.isinf(low) and first < high < first + turn:
            low = first
        if np.isinf(high) and first < low < first + turn:
            high = first + turn
        lower, higher = sets.lower[..., [output]], sets.upper[..., [output]]
        if high - low >= turn:  # no arc, so these limit how far the angle travels
            return np.asarray(np.where(upper, ends - higher, lower - ends))
        # The arc is the one nearest to the last reading: the angle cannot jump to another.
        shift = turn * np.round((self.last[..., None, [output]] - (low + high) / 2) / turn)
        lower, higher = lower - shift, higher - shift
        rooms = np.where(upper, ends - higher, lower - ends)
        if upper.all() or not upper.any():
            rooms = np.minimum(rooms, np.minimum(high - higher, lower - low))
        return np.asarray(rooms)

"""Between a tube and its limits: the outputs' names, sensors that end, and angles that wrap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Indices, Mask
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
        if self.turns.any():
            plain, owners = self.without_turns(limits)
            every = plain.margins(sets)[..., None, :]
            owned = owners == np.arange(len(limits.normals))[:, None]
            margins = np.where(owned, every, np.inf).min(axis=-1)
        else:
            margins = limits.margins(sets)
        if np.isinf(self.ends).all():
            return np.asarray(margins)
        below, above = self.open_sides(sets)
        exposed = (below @ (limits.normals < 0).T) | (above @ (limits.normals > 0).T)
        return np.where(exposed & (margins != np.inf), -np.inf, margins)

    def without_turns(self, limits: Limits) -> tuple[Limits, Indices]:
        """Limits for angles that go on from their last reading, and which given one each is for.

        A limit on an angle alone is read modulo a turn. The angle cannot jump, so its arc is the
        one nearest to the last reading.
        """
        limits.require_outputs(len(self.turns))
        normals, offsets = list(limits.normals), list(np.moveaxis(limits.offsets, -1, 0))
        owners = list(range(len(normals)))
        alone = np.count_nonzero(limits.normals, axis=1) == 1
        for output in np.flatnonzero(self.turns).tolist():
            own = np.flatnonzero(alone & (limits.normals[:, output] != 0))
            along = limits.normals[own, output]
            ends = limits.offsets[..., own] / along
            low = ends[..., along < 0].max(axis=-1, initial=-np.inf)
            high = ends[..., along > 0].min(axis=-1, initial=np.inf)
            start, end, shift = self._arc(output, low, high)
            for index, weight in zip(own.tolist(), along, strict=True):
                offsets[index] = offsets[index] + weight * shift
                wrap, given = (start, low) if weight > 0 else (end, high)
                if (wraps := np.isfinite(wrap) & np.isinf(given)).any():
                    normals.append(-normals[index])
                    offsets.append(np.where(wraps, -weight * (wrap + shift), np.inf))
                    owners.append(index)
        offsets_by_step = np.stack(offsets, axis=-1)
        return Limits(normals, np.zeros(len(normals))).moved(offsets_by_step), np.array(owners)

    @np.errstate(invalid="ignore")
    def _arc(self, output: int, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Both ends of the arc between limits, and the whole turns from it to the last reading."""
        turn, first = self.turns[output], self.wraps[output]
        # A single limit within the sensor's range is also broken by wrapping at the other end.
        start = np.where(np.isinf(low) & (first < high) & (high < first + turn), first, low)
        end = np.where(np.isinf(high) & (first < low) & (low < first + turn), first + turn, high)
        shift = turn * np.round((self.last[output] - (start + end) / 2) / turn)
        # Limits a turn or more apart are no arc, and limit how far the angle travels.
        return start, end, np.where(end - start < turn, shift, 0.0)

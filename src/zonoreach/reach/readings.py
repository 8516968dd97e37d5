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
        """Return where the plant may be below and above the sets, each (..., steps, n_y).

        From the first time that a reading may be at its sensor's end, nothing shows how far past
        the end the plant has gone.
        """
        low, high = self.ends
        last = self.last[..., None, :]
        below = np.isfinite(low) & ((sets.lower <= low) | (last <= low))
        above = np.isfinite(high) & ((sets.upper >= high) | (last >= high))
        below, above = (np.cumsum(np.where(side, 1.0, 0.0), axis=-2) > 0 for side in (below, above))
        return below, above

    def margins(self, limits: Limits, sets: Zonotope) -> Array:
        """Do as `Limits.margins`, for one tube. A limit on an open side has the margin -inf."""
        limits = limits.for_outputs(self.names)
        if self.turns.any():
            unwrapped, origins = self.without_turns(limits)
            unwrapped_margins = unwrapped.margins(sets)[..., None, :]
            belongs = origins == np.arange(len(limits.normals))[:, None]
            margins = np.where(belongs, unwrapped_margins, np.inf).min(axis=-1)
        else:
            margins = limits.margins(sets)
        if np.isinf(self.ends).all():
            return np.asarray(margins)
        below, above = self.open_sides(sets)
        exposed = (below @ (limits.normals < 0).T) | (above @ (limits.normals > 0).T)
        return np.where(exposed & (margins != np.inf), -np.inf, margins)

    def without_turns(self, limits: Limits) -> tuple[Limits, Indices]:
        """Restate limits for unwrapped angles. Also return the given limit that each comes from.

        A limit on an angle alone is read modulo a turn. The angle cannot jump, so its arc is the
        one nearest to the last reading.
        """
        limits.require_outputs(len(self.turns))
        normals = list(limits.normals)
        offsets = list(np.moveaxis(limits.offsets, -1, 0))
        origins = list(range(len(normals)))
        alone = np.count_nonzero(limits.normals, axis=1) == 1
        for output in np.flatnonzero(self.turns).tolist():
            on_angle = np.flatnonzero(alone & (limits.normals[:, output] != 0))
            weights = limits.normals[on_angle, output]
            ends = limits.offsets[..., on_angle] / weights
            low = ends[..., weights < 0].max(axis=-1, initial=-np.inf)
            high = ends[..., weights > 0].min(axis=-1, initial=np.inf)
            start, end, shift = self._arc(output, low, high)
            for index, weight in zip(on_angle.tolist(), weights, strict=True):
                offsets[index] = offsets[index] + weight * shift
                # A limit without an opposite one gets that of the sensor's wrap.
                wrap, opposite = (start, low) if weight > 0 else (end, high)
                wraps = np.isfinite(wrap) & np.isinf(opposite)
                if wraps.any():
                    normals.append(-normals[index])
                    offsets.append(np.where(wraps, -weight * (wrap + shift), np.inf))
                    origins.append(index)
        offsets_by_step = np.stack(offsets, axis=-1)
        return Limits(normals, np.zeros(len(normals))).moved(offsets_by_step), np.array(origins)

    @np.errstate(invalid="ignore")
    def _arc(self, output: int, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Return both ends of the arc between limits, and the turns to the last reading."""
        turn, first = self.turns[output], self.wraps[output]
        # A single limit within the sensor's range is also broken by wrapping at the other end.
        start = np.where(np.isinf(low) & (first < high) & (high < first + turn), first, low)
        end = np.where(np.isinf(high) & (first < low) & (low < first + turn), first + turn, high)
        shift = turn * np.round((self.last[output] - (start + end) / 2) / turn)
        # Limits a turn or more apart are no arc, and limit how far the angle travels.
        return start, end, np.where(end - start < turn, shift, 0.0)

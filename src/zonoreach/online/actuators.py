"""What the inputs may do: their bounds, and how fast they may change."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array
from zonoreach.errors import InputError
from zonoreach.online.input_bounds import Bounds, PerInput, given_bounds, per_input
from zonoreach.online.model import logged_range
from zonoreach.predictor import Predictor

__all__ = ["Actuators", "Bounds", "PerInput"]

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Actuators:
    """Each array is (n_u,)."""

    low: Array  # where a search looks
    high: Array
    given: Array  # (2, n_u): the bounds that the user set, infinite elsewhere
    max_change: Array  # from one sample to the next
    origin: Array  # the low end of the logged range
    unit: Array  # its length, in which changes to unlike inputs are compared

    @classmethod
    def of(cls, predictor: Predictor, bounds: Bounds | None, max_change: PerInput) -> Actuators:
        """An end that is None or infinite is that of the logged range."""
        names = predictor.layout.inputs
        logged = np.stack(logged_range(predictor))
        given = given_bounds(bounds, names, logged)
        low, high = np.where(np.isfinite(given), given, logged)
        change = per_input(max_change, np.inf, "max_change", names)
        for index, name in enumerate(names):
            if low[index] > high[index] or given[0, index] > given[1, index]:
                raise InputError(
                    f'The bounds of "{name}" leave no value: {low[index]:g} is above '
                    f"{high[index]:g}. An open end is that of the logged range, "
                    f"{logged[0, index]:g} to {logged[1, index]:g}."
                )
            if change[index] < 0:
                raise InputError(f'max_change of "{name}" is negative: {change[index]:g}.')
        length = logged[1] - logged[0]
        return cls(low, high, given, change, logged[0], np.where(length > 0, length, 1.0))

    @cached_property
    def _slow(self) -> bool:
        return bool(np.isfinite(self.max_change).any())

    def allow(self, plan: Array, previous: Array | None) -> bool:
        """Whether `plan` keeps to what the user set, after the input `previous`."""
        if ((plan < self.given[0]) | (plan > self.given[1])).any():
            return False
        if not self._slow:
            return True
        rows = plan if previous is None else np.concatenate([previous[None], plan])
        rounding = _ROUNDING * np.abs(rows[1:])
        return bool((np.abs(rows[1:] - rows[:-1]) <= self.max_change + rounding).all())

    def clipped(self, plan: Array, previous: Array | None, box: Array | None = None) -> Array:
        """`plan`, cut row by row to what can follow `previous`, and then to the bounds or `box`."""
        low, high = (self.low, self.high) if box is None else box
        plan = np.minimum(np.maximum(plan, low), high)
        if self._slow and not self.allow(plan, previous):
            low, high = np.broadcast_to(low, plan.shape), np.broadcast_to(high, plan.shape)
            before = plan[0] if previous is None else previous
            for row in range(len(plan)):
                near = plan[row].clip(before - self.max_change, before + self.max_change)
                before = plan[row] = near.clip(low[row], high[row])
        return np.asarray(plan)

    def box(self, rows: int, previous: Array | None) -> Array:
        """The least and the greatest inputs of a plan that follows `previous`, (2, rows, n_u)."""
        box = np.stack([self.low, self.high])[:, None].repeat(rows, axis=1)
        if previous is not None and self._slow:
            reach = np.arange(1, rows + 1)[:, None] * self.max_change
            box = box.clip(previous - reach, previous + reach).clip(self.low, self.high)
        return box

    def can_follow(self, box: Array) -> bool:
        """Whether some plan stays in `box` without changing too fast."""
        low, high = box[:, 0]
        for lower, upper in zip(*box, strict=True):
            low = np.maximum(low - self.max_change, lower)
            high = np.minimum(high + self.max_change, upper)
            if (low > high).any():
                return False
        return True

    def within_reach(self, previous: Array) -> Array:
        """The value nearest to `previous` from which one change reaches the bounds."""
        return np.asarray(previous.clip(self.low - self.max_change, self.high + self.max_change))

"""What the inputs may do: which are chosen, their bounds and settings, and how fast they change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.labelled import some_by_name
from zonoreach.errors import InputError
from zonoreach.online.model import logged_range, logged_settings
from zonoreach.online.problem.choices import Choice, resolve_words
from zonoreach.online.problem.holds import Holds, Previous
from zonoreach.online.problem.input_bounds import (
    Bounds,
    Levels,
    PerInput,
    given_bounds,
    given_levels,
    per_input,
)
from zonoreach.predictor import Predictor

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Actuators:
    """The constraints on the inputs. Each array is (n_u,), and nothing limits a disturbance."""

    chosen: Mask  # not a disturbance
    low: Array  # where a search looks
    high: Array
    given: Array  # (2, n_u): the bounds that the user set, infinite elsewhere
    max_change: Array  # from one sample to the next
    levels: tuple[Array, ...]  # the settings of each input; empty if it is continuous
    gaps: Array  # (gaps, 3): an input, and an open interval that it stays out of
    origin: Array  # the low end of the logged range
    unit: Array  # its length, in which changes to unlike inputs are compared
    choices: tuple[Choice, ...]  # of the columns in words that several inputs stand for
    holds: Holds

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        bounds: Bounds | None,
        max_change: PerInput,
        levels: Levels = None,
        min_hold: PerInput = None,
    ) -> Actuators:
        """Check the user's constraints, and fill in the rest from the log.

        A bound that is None or infinite is that of the input's levels, or of its logged range.
        """
        names = predictor.layout.inputs
        logged = np.stack(logged_range(predictor))
        chosen = np.array([name not in predictor.layout.disturbances for name in names])
        levels, choices = resolve_words(levels, predictor.layout)
        for what, value in (("bounds", bounds), ("max_change", max_change), ("levels", levels)):
            named = some_by_name(value, names, what) if isinstance(value, Mapping) else []
            for name, entry, is_chosen in zip(names, named, chosen, strict=False):
                if entry is not None and not is_chosen:
                    raise InputError(f'"{name}" is a disturbance, so it cannot have {what}.')
        given = np.where(chosen, given_bounds(bounds, names, logged), [[-np.inf], [np.inf]])
        low, high = np.where(np.isfinite(given) | ~chosen, given, logged)
        change = np.where(chosen, per_input(max_change, np.inf, "max_change", names), np.inf)
        settings, gaps = [], []
        for index, (name, asked) in enumerate(zip(names, given_levels(levels, names), strict=True)):
            if change[index] < 0:
                raise InputError(f'max_change of "{name}" is negative: {change[index]:g}.')
            logged_levels, unlogged = logged_settings(predictor, index)
            candidates = logged_levels if asked is None else asked
            if not chosen[index]:
                candidates = np.zeros(0)
            allowed = (given[0, index] <= candidates) & (candidates <= given[1, index])
            settings.append(candidates[allowed])
            if len(candidates) and not len(settings[index]):
                raise InputError(
                    f'The bounds of "{name}" leave none of its levels, {candidates.tolist()}. '
                    "Widen them, or give other levels."
                )
            if len(candidates):
                low[index], high[index] = settings[index][[0, -1]]
                gaps += [(index, a, b) for a, b in pairwise(settings[index])]
            elif chosen[index]:
                gaps += [(index, a, b) for a, b in unlogged]
            if low[index] > high[index] or given[0, index] > given[1, index]:
                raise InputError(
                    f'The bounds of "{name}" leave no value: {low[index]:g} is above '
                    f"{high[index]:g}. An open end is that of the logged range, "
                    f"{logged[0, index]:g} to {logged[1, index]:g}."
                )
        # A gap that holds both bounds leaves nothing to choose, and the verdict says why.
        gaps = [(i, a, b) for i, a, b in gaps if not a < low[i] <= high[i] < b]
        length = logged[1] - logged[0]
        return cls(
            chosen=chosen,
            low=low,
            high=high,
            given=given,
            max_change=change,
            levels=tuple(settings),
            gaps=np.reshape(gaps, (-1, 3)),
            origin=logged[0],
            unit=np.where(length > 0, length, 1.0),
            choices=tuple(choices),
            holds=Holds.of(min_hold, predictor.layout, settings),
        )

    @cached_property
    def rate_limited(self) -> bool:
        return bool(np.isfinite(self.max_change).any())

    @property
    def ramp(self) -> float:
        """The samples that the slowest input takes from one bound to the other, or to switch."""
        moving = np.isfinite(self.max_change) & (self.max_change > 0)
        crossing = (self.high - self.low)[moving] / self.max_change[moving]
        return float(crossing.max(initial=self.holds.rows.max() - 1))

    def switches(self, index: int) -> bool:
        """Return whether an input has values that it must jump across."""
        return index in self.gaps[:, 0]

    def allow(self, plan: Array, previous: Previous | None) -> bool:
        """Return whether `plan` keeps to the levels and the user's constraints after `previous`."""
        if ((plan < self.given[0]) | (plan > self.given[1])).any():
            return False
        for column, levels in zip(plan.T, self.levels, strict=True):
            if len(levels) and not (column[:, None] == levels).any(axis=1).all():
                return False
        if any((plan[:, choice.places] != choice.nearest(plan)).any() for choice in self.choices):
            return False
        return self._keeps_rates(plan, previous)

    def clipped(self, plan: Array, previous: Previous | None) -> Array:
        """Clip `plan` row by row to what can follow `previous`, and then to the bounds."""
        plan = self.settable(plan)
        if self._keeps_rates(plan, previous):
            return plan
        previous = previous or Previous(plan[0], self.holds.rows)
        for row in range(len(plan)):
            plan[row] = self.settable(
                self._limit_change(plan[row], previous), toward=previous.inputs
            )
            previous = self.holds.advanced(previous, plan[row])
        return plan

    def follow(self, asked: Array, previous: Previous) -> Array:
        """Clip a controller's inputs (count, n_u) to the levels and the user's constraints."""
        inputs = self._limit_change(asked, previous).clip(*self.given)
        before = np.broadcast_to(previous.inputs, asked.shape)
        for index, levels in enumerate(self.levels):
            if len(levels):
                nearest = levels[np.abs(inputs[:, [index]] - levels).argmin(axis=1)]
                reached = np.abs(nearest - before[:, index]) <= self.max_change[index]
                inputs[:, index] = np.where(reached, nearest, before[:, index])
        return np.asarray(inputs)

    def box(self, rows: int, previous: Previous | None) -> Array:
        """Return the least and the greatest plan that can follow `previous`, (2, rows, n_u)."""
        box = np.array([self.low, self.high])[:, None].repeat(rows, axis=1)
        if previous is None:
            return box
        steps = np.arange(1, rows + 1)[:, None]
        reach = np.where(steps <= previous.owed, 0, steps * self.max_change)
        box = box.clip(previous.inputs - reach, previous.inputs + reach)
        return np.asarray(box.clip(self.low, self.high))

    def within_reach(self, previous: Previous) -> Previous:
        """Ease `previous` where the bounds or the levels win over max_change and min_hold."""
        inputs, owed = previous.inputs, previous.owed
        if owed.any():
            owed = np.where((self.settable(inputs) != inputs) @ self.holds.together, 0, owed)
        if self.rate_limited:
            inputs = inputs.clip(self.low - self.max_change, self.high + self.max_change)
        return Previous(inputs, owed)

    def _limit_change(self, inputs: Array, previous: Previous) -> Array:
        """Clip to what one sample may change."""
        reach = np.where(previous.owed > 0, 0, self.max_change)
        return np.asarray(inputs.clip(previous.inputs - reach, previous.inputs + reach))

    def _keeps_rates(self, plan: Array, previous: Previous | None) -> bool:
        """Return whether `plan` keeps to max_change and min_hold."""
        previous = previous or Previous(plan[0], self.holds.rows)
        if self.rate_limited:
            changes = np.abs(np.diff(plan, axis=0, prepend=previous.inputs[None]))
            if not (changes <= self.max_change + _ROUNDING * np.abs(plan)).all():
                return False
        return self.holds.allow(plan, previous)

    def settable(self, inputs: Array, toward: Array | None = None) -> Array:
        """Clip to the bounds, and leave each gap on its nearer side, or on that of `toward`."""
        inputs = np.minimum(np.maximum(inputs, self.low), self.high)
        for place, lower, upper in self.gaps.tolist():
            index = int(place)
            values = inputs[..., index]
            up = (values if toward is None else toward[index]) > (lower + upper) / 2
            up = (up & (upper <= self.high[index])) | (lower < self.low[index])  # the bounds win
            in_gap = (lower < values) & (values < upper)
            inputs[..., index] = np.where(in_gap, np.where(up, upper, lower), values)
        for choice in self.choices:
            inputs[..., choice.places] = choice.nearest(inputs)
        return np.asarray(inputs)

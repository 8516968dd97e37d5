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
from zonoreach.online.problem.choices import Choice, among_words
from zonoreach.online.problem.input_bounds import (
    Bounds,
    Levels,
    PerInput,
    given_bounds,
    given_levels,
    per_input,
)
from zonoreach.predictor import Predictor

__all__ = ["Actuators", "Bounds", "Levels", "PerInput"]

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Actuators:
    """Each array is (n_u,). Nothing limits a disturbance."""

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

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        bounds: Bounds | None,
        max_change: PerInput,
        levels: Levels = None,
    ) -> Actuators:
        """An end that is None or infinite is that of the settings, or of the logged range."""
        names, logged = predictor.layout.inputs, np.stack(logged_range(predictor))
        chosen = np.array([name not in predictor.layout.disturbances for name in names])
        levels, choices = among_words(levels, predictor.layout)
        for what, value in (("bounds", bounds), ("max_change", max_change), ("levels", levels)):
            named = some_by_name(value, names, what) if isinstance(value, Mapping) else []
            for name, entry, own in zip(names, named, chosen, strict=False):
                if entry is not None and not own:
                    raise InputError(f'"{name}" is a disturbance, so it cannot have {what}.')
        given = np.where(chosen, given_bounds(bounds, names, logged), [[-np.inf], [np.inf]])
        low, high = np.where(np.isfinite(given) | ~chosen, given, logged)
        change = np.where(chosen, per_input(max_change, np.inf, "max_change", names), np.inf)
        settings, gaps = [], []
        for index, (name, asked) in enumerate(zip(names, given_levels(levels, names), strict=True)):
            if change[index] < 0:
                raise InputError(f'max_change of "{name}" is negative: {change[index]:g}.')
            usual, unlogged = logged_settings(predictor, index)
            own = (usual if asked is None else asked) if chosen[index] else np.zeros(0)
            settings.append(own[(given[0, index] <= own) & (own <= given[1, index])])
            if len(own) and not len(settings[index]):
                raise InputError(
                    f'The bounds of "{name}" leave none of its levels, {own.tolist()}. Widen them, '
                    "or give other levels."
                )
            if len(own):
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
        unit, table = np.where(length > 0, length, 1.0), np.reshape(gaps, (-1, 3))
        return cls(
            chosen,
            low,
            high,
            given,
            change,
            tuple(settings),
            table,
            logged[0],
            unit,
            tuple(choices),
        )

    @cached_property
    def slow(self) -> bool:
        return bool(np.isfinite(self.max_change).any())

    @property
    def ramp(self) -> float:
        """The samples that the slowest input takes from one bound to the other."""
        moving = np.isfinite(self.max_change) & (self.max_change > 0)
        return float(((self.high - self.low)[moving] / self.max_change[moving]).max(initial=0))

    def switches(self, index: int) -> bool:
        """Whether an input has values that it must jump across."""
        return index in self.gaps[:, 0]

    def allow(self, plan: Array, previous: Array | None) -> bool:
        """Whether `plan` keeps to its settings and to what the user set, after `previous`."""
        if ((plan < self.given[0]) | (plan > self.given[1])).any():
            return False
        for column, levels in zip(plan.T, self.levels, strict=True):
            if len(levels) and not (column[:, None] == levels).any(axis=1).all():
                return False
        if any((plan[:, own.places] != own.nearest(plan)).any() for own in self.choices):
            return False
        return not self.slow or self._gentle(plan, previous)

    def clipped(self, plan: Array, previous: Array | None) -> Array:
        """`plan`, cut row by row to what can follow `previous`, and then to the bounds."""
        plan = self._settable(plan)
        if self.slow and not self._gentle(plan, previous):
            before = plan[0] if previous is None else previous
            for row in range(len(plan)):
                near = plan[row].clip(before - self.max_change, before + self.max_change)
                before = plan[row] = self._settable(near, toward=before)
        return plan

    def follow(self, asked: Array, previous: Array) -> Array:
        """A controller's inputs (count, n_u), cut to the settings and to what the user set."""
        inputs = asked.clip(previous - self.max_change, previous + self.max_change)
        inputs, previous = inputs.clip(*self.given), np.broadcast_to(previous, asked.shape)
        for index, levels in enumerate(self.levels):
            if len(levels):
                nearest = levels[np.abs(inputs[:, [index]] - levels).argmin(axis=1)]
                reached = np.abs(nearest - previous[:, index]) <= self.max_change[index]
                inputs[:, index] = np.where(reached, nearest, previous[:, index])
        return np.asarray(inputs)

    def box(self, rows: int, previous: Array | None) -> Array:
        """The least and the greatest inputs of a plan that follows `previous`, (2, rows, n_u)."""
        box = np.array([self.low, self.high])[:, None].repeat(rows, axis=1)
        if previous is not None and self.slow:
            reach = np.arange(1, rows + 1)[:, None] * self.max_change
            box = box.clip(previous - reach, previous + reach).clip(self.low, self.high)
        return box

    def within_reach(self, previous: Array) -> Array:
        """The value nearest to `previous` from which one change reaches the bounds."""
        if not self.slow:
            return previous
        return np.asarray(previous.clip(self.low - self.max_change, self.high + self.max_change))

    def _gentle(self, plan: Array, previous: Array | None) -> bool:
        rows = plan if previous is None else np.concatenate([previous[None], plan])
        rounding = _ROUNDING * np.abs(rows[1:])
        return bool((np.abs(rows[1:] - rows[:-1]) <= self.max_change + rounding).all())

    def _settable(self, inputs: Array, toward: Array | None = None) -> Array:
        """Within the bounds, and out of each gap on its nearer side, or on that of `toward`."""
        inputs = np.minimum(np.maximum(inputs, self.low), self.high)
        for place, lower, upper in self.gaps.tolist():
            index, own = int(place), inputs[..., int(place)]
            up = (own if toward is None else toward[index]) > (lower + upper) / 2
            up = (up & (upper <= self.high[index])) | (lower < self.low[index])
            inputs[..., index] = np.where(
                (lower < own) & (own < upper), np.where(up, upper, lower), own
            )
        for choice in self.choices:
            inputs[..., choice.places] = choice.nearest(inputs)
        return np.asarray(inputs)

"""Least hold times: after a switch, an input keeps its setting for so many rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs import Layout
from zonoreach.data.logs.words import as_logged, column_of_each
from zonoreach.errors import InputError
from zonoreach.online.problem.input_bounds import PerInput, per_input


@dataclass(frozen=True, eq=False)
class Previous:
    """The state of the inputs just before a plan. Each array is (..., n_u)."""

    inputs: Array  # those of the row before its first
    owed: Array  # how many more rows must keep each of them


@dataclass(frozen=True, eq=False)
class Holds:
    """The least number of rows for which each input keeps a setting."""

    rows: Array  # (n_u,): the least time at a setting; 1 for an input that may always switch
    together: Mask  # (n_u, n_u): which inputs stand for one column in words, and switch as one

    @classmethod
    def of(cls, min_hold: PerInput, layout: Layout, levels: Sequence[Array]) -> Holds:
        names = as_logged(layout).inputs
        columns = column_of_each(layout)
        asked = dict(zip(names, per_input(min_hold, 1, "min_hold", names), strict=True))
        for name, settings in zip(columns, levels, strict=True):
            if asked[name] < 1 or not asked[name].is_integer():
                raise InputError(
                    f'min_hold of "{name}" must be a whole number of rows, 1 or more; '
                    f"got {asked[name]:g}."
                )
            if asked[name] > 1 and not len(settings):
                raise InputError(
                    f'min_hold needs a chosen input with settings, and "{name}" is none. Give its '
                    "levels, or limit it with max_change."
                )
        return cls(np.array([asked[name] for name in columns]), np.equal.outer(columns, columns))

    @cached_property
    def binding(self) -> bool:
        return bool((self.rows > 1).any())

    def switches(self, rows: Array, before: Array | float = np.nan) -> Mask:
        """Return where each input starts a new setting, (rows, n_u); by default in row 0 too."""
        before = np.broadcast_to(before, rows[:1].shape)
        return np.asarray((np.diff(rows, axis=0, prepend=before) != 0) @ self.together)

    def after(self, history: Array) -> Previous:
        """Return the state after inputs (rows, n_u). Only the rows given count as held."""
        held = 1 + self.switches(history)[::-1].argmax(axis=0)
        return Previous(history[-1], np.maximum(self.rows - held, 0))

    def advanced(self, previous: Previous | None, inputs: Array) -> Previous:
        """Return the state one row later, once `inputs` have been applied."""
        if previous is None or not self.binding:
            return Previous(inputs, self.rows - 1)
        switched = (inputs != previous.inputs) @ self.together
        return Previous(inputs, np.where(switched, self.rows, np.maximum(previous.owed, 1)) - 1)

    def allow(self, plan: Array, previous: Previous) -> bool:
        """Return whether no switch comes too soon. The last setting may outlast the plan."""
        if not self.binding:
            return True
        switches = self.switches(plan, previous.inputs)
        row = np.arange(len(plan))[:, None]
        ends = np.vstack([previous.owed, np.where(switches, row + self.rows, 0)[:-1]])
        return not (switches & (row < np.maximum.accumulate(ends))).any()

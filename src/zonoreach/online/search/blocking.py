"""Move blocking: the variables of a search, in units of the logged range, and their cost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.online.problem.actuators import Actuators
from zonoreach.online.problem.holds import Previous

_GROWTH = 1.3  # from one knot's row to the next. Less follows a limit closer, and takes longer
_MOST_SWITCHES = 120  # knots of an input that switches. Fewer are quicker, and can leave no plan
_SAME = 1e-6  # variables that differ by less are at one setting
FAR = 1e4  # anything larger only spoils the solver's arithmetic


@dataclass(frozen=True, eq=False)
class Moves:
    """A variable is a chosen input at one row, its knot. They are in the order of their rows.

    An input ramps from knot to knot, or waits if it switches. After its last knot it is held.
    """

    actuators: Actuators
    rows: Indices  # (size,)
    inputs: Indices  # (size,)
    basis: Array  # (rows of a plan, n_u, size)
    changes: Array  # (pairs, size): differences of neighbouring knots, where they are limited
    most_change: Array  # (pairs,)
    counted: int  # the rows whose distance from the wanted ones costs
    calm: float  # what a change of that distance from row to row costs, against the distance

    @classmethod
    def of(
        cls, actuators: Actuators, total: int, free: int, counted: int, calm: float, *, thin: bool
    ) -> Moves:
        """Place knots in the first `free` of `total` rows. `thin` spreads the later ones out."""
        knots = []
        for index in np.flatnonzero(actuators.chosen).tolist():
            switches = actuators.switches(index)
            rows = _knots(free, switches) if thin else list(range(free))
            for place, row in enumerate(rows):
                if switches:  # 1 from this knot until the next
                    shape = np.searchsorted(rows, np.arange(total), side="right") == place + 1
                else:  # a hat function
                    shape = np.interp(np.arange(total), rows, np.equal(rows, row))
                knots.append((row, index, shape))
        knots.sort(key=lambda knot: knot[:2])
        basis = np.zeros((total, len(actuators.low), len(knots)))
        changes = []
        most = []
        axes = np.eye(len(knots))
        last_knot: dict[int, int] = {}  # of each input
        for place, (row, index, shape) in enumerate(knots):
            basis[:, index, place] = shape
            if index in last_knot and np.isfinite(actuators.max_change[index]):
                samples = 1 if actuators.switches(index) else row - knots[last_knot[index]][0]
                changes.append(axes[place] - axes[last_knot[index]])
                most.append(samples * actuators.max_change[index] / actuators.unit[index])
            last_knot[index] = place
        knot_rows, inputs = np.array([knot[:2] for knot in knots]).T
        limited = np.reshape(changes, (-1, len(knots)))
        return cls(actuators, knot_rows, inputs, basis, limited, np.array(most), counted, calm)

    @cached_property
    def ties(self) -> tuple[Array, Array, Array]:
        """Rows (count, size) that tie variables together, with their least and greatest values.

        They are the changes, and the sums that let an input have only one word at a time.
        """
        rows, least, most = [*self.changes], [*-self.most_change], [*self.most_change]
        origin, unit = self.actuators.origin[self.inputs], self.actuators.unit[self.inputs]
        for choice in self.actuators.choices:
            switching = [index for index in choice.places if self.actuators.switches(index)]
            in_choice = np.isin(self.inputs, switching)
            for row in np.unique(self.rows[in_choice]):
                knot = in_choice & (self.rows == row)
                rows.append(knot * unit)
                least.append(choice.allowed.sum(axis=1).min() - origin[knot].sum())
                most.append(1 - origin[knot].sum())
        return np.reshape(rows, (-1, len(self.rows))), np.array(least), np.array(most)

    @cached_property
    def _cost_matrix(self) -> Array:
        """The matrix M of the cost ‖M x − target‖² / 2: each row, and then each change."""
        basis = self.basis[: self.counted]
        parts = (basis, math.sqrt(self.calm) * np.diff(basis, axis=0, prepend=0))
        return np.concatenate(parts).reshape(-1, len(self.rows))

    @property
    def hessian(self) -> Array:
        return np.asarray(self._cost_matrix.T @ self._cost_matrix)

    def gradient(self, wanted: Array, before: Array) -> Array:
        """Return the cost's gradient at zero. The first change is from the inputs `before`."""
        targets = self._scaled(wanted[: self.counted])
        changes = targets.copy()
        changes[0] = self._scaled(before)
        changes[1:] -= targets[:-1]
        return np.asarray(-np.append(targets, math.sqrt(self.calm) * changes) @ self._cost_matrix)

    def variables(self, plans: Array) -> Array:
        return self._scaled(plans)[..., self.rows, self.inputs]

    def plan(self, variables: Array, wanted: Array) -> Array:
        """Return the plan that `variables` make, with the disturbances of `wanted`."""
        plan = self.actuators.origin + (self._flat @ variables).reshape(wanted.shape)
        return np.where(self.actuators.chosen, plan, wanted)

    def box(self, previous: Previous | None) -> Array:
        """Return the least and the greatest variables that can follow `previous`, (2, size)."""
        if previous is None or not (self.actuators.rate_limited or self.actuators.holds.binding):
            return self._bounds
        return self.variables(self.actuators.box(len(self.basis), previous))

    def narrowed(self, box: Array, previous: Previous | None) -> Array:
        """Narrow `box` so that each certain switch binds the knots within its hold time.

        If the holds cannot be kept, some least value ends above its greatest.
        """
        box = box.copy()
        for knots, hold in self._held_columns:
            rows = self.rows[knots[:, 0]]
            before = np.full(knots.shape[1], np.nan)
            if previous is not None:
                before = self._scaled(previous.inputs)[self.inputs[knots[0]]]
            low, high = box[:, knots]
            earlier = np.concatenate([[[before], [before]], box[:, knots[:-1]]], axis=1)
            may_stay = ((low < earlier[1] + _SAME) & (earlier[0] < high + _SAME)).all(axis=1)
            switch = np.maximum.accumulate(np.where(may_stay, -1, np.arange(len(knots))))[:-1]
            bound = (switch >= 0) & (rows[1:] < rows[switch] + hold)
            later, switch = knots[1:][bound], switch[bound]
            box[0, later] = np.maximum(box[0, later], low[switch])
            box[1, later] = np.minimum(box[1, later], high[switch])
        return box

    def keeps_holds(self, variables: Array, previous: Previous | None) -> bool:
        low, high = self.narrowed(np.stack([variables, variables]), previous)
        return bool((low < high + _SAME).all())

    @cached_property
    def _held_columns(self) -> list[tuple[Indices, float]]:
        """For each column with a hold time: its variables (knots, inputs), and that time."""
        holds = self.actuators.holds
        columns: list[tuple[Indices, float]] = []
        for column in np.unique(holds.together[holds.rows > 1], axis=0):
            inputs = [i for i in np.flatnonzero(column).tolist() if self.actuators.switches(i)]
            if inputs:
                knots = np.flatnonzero(np.isin(self.inputs, inputs)).reshape(-1, len(inputs))
                columns.append((knots, holds.rows[inputs[0]]))
        return columns

    @cached_property
    def _bounds(self) -> Array:
        return self.variables(self.actuators.box(len(self.basis), None))

    @cached_property
    def _flat(self) -> Array:
        return np.asarray(self.basis * self.actuators.unit[:, None]).reshape(-1, len(self.rows))

    @property
    def directions(self) -> Array:
        """How each variable moves a plan, (rows, n_u, size). An input without any room stays."""
        actuators = self.actuators
        return np.asarray(self.basis * (actuators.unit * (actuators.low < actuators.high))[:, None])

    @property
    def gaps(self) -> tuple[Indices, Array]:
        """The open intervals that variables must stay out of: which one, and its ends (2, gaps)."""
        inputs, *ends = self.actuators.gaps.T
        variable, gap = np.nonzero(self.inputs[:, None] == inputs)
        gap_inputs = self.inputs[variable]
        origin, unit = self.actuators.origin[gap_inputs], self.actuators.unit[gap_inputs]
        return variable, (np.array(ends)[:, gap] - origin) / unit

    def _scaled(self, plans: Array) -> Array:
        scaled = (plans - self.actuators.origin) / self.actuators.unit
        return np.asarray(np.minimum(np.maximum(scaled, -FAR), FAR))


def _knots(free: int, switches: bool) -> list[int]:
    """Return the rows of the knots: every early one, and then geometrically fewer."""
    rows = [0]
    while rows[-1] < free - 1:
        spacing = max(int(rows[-1] * (_GROWTH - 1)), 1)
        if switches:
            spacing = min(spacing, math.ceil(free / _MOST_SWITCHES))
        rows.append(min(rows[-1] + spacing, free - 1))
    return rows

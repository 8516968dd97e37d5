"""What is known when a plan is made: the history, and how far off the forecast may be."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class Situation:
    """A plan is (rows, n_u): the inputs that the history still lacks, and then those ahead.

    The columns of the disturbances hold the middle of their forecast.
    """

    outputs: Array  # (order, n_y)
    inputs: Array  # (order, n_u), or one row less if a plan starts at the last output's sample
    ranges: Array  # (steps, n_u): the radius of each step's forecast
    offset: Array  # (n_u,): and that of one error that stays

    @property
    def lead(self) -> int:
        """How many rows of a plan belong to the history."""
        return len(self.outputs) - len(self.inputs)

    @cached_property
    def certain(self) -> bool:
        return not (self.ranges.any() or self.offset.any())

    @property
    def first_doubt(self) -> Array:
        """How far off a plan's first row may be. One that belongs to the history is exact."""
        return np.zeros_like(self.offset) if self.lead else self.ranges[0] + self.offset

    def applied(self, plans: Array) -> Array:
        """The history's inputs and then those ahead, (..., order + steps, n_u)."""
        rows = np.empty((*plans.shape[:-2], len(self.inputs) + plans.shape[-2], plans.shape[-1]))
        rows[..., : len(self.inputs), :], rows[..., len(self.inputs) :, :] = self.inputs, plans
        return rows

    def rows(self, plans: Array) -> Array:
        """The same beside the outputs, which are zero where they are still to come."""
        (order, n_y), known = self.outputs.shape, len(self.inputs)
        rows = np.zeros((*plans.shape[:-2], known + plans.shape[-2], n_y + plans.shape[-1]))
        rows[..., :order, :n_y], rows[..., :known, n_y:] = self.outputs, self.inputs
        rows[..., known:, n_y:] = plans
        return rows

    def query(self, plans: Array, steps: int) -> Query:
        """For the first steps of the plans, with the forecast's ranges and offset."""
        query = self.middle(plans, steps)
        if self.ranges.any():
            query = replace(query, plan=Zonotope.box(query.plan.center, self.ranges[:steps]))
        return query.with_offset(self.offset) if self.offset.any() else query

    def middle(self, plans: Array, steps: int) -> Query:
        """The same for the middle of the forecast alone."""
        order, inputs = len(self.outputs), self.applied(plans[..., : self.lead + steps, :])
        outputs = np.empty((*plans.shape[:-2], *self.outputs.shape))
        outputs[:] = self.outputs
        parts = (outputs, inputs[..., :order, :], inputs[..., order:, :])
        return Query(*(Zonotope.point(part) for part in parts))

    def extremes(self, plan: Array) -> Array:
        """The plan, then with each unsure forecast at its upper end throughout, then its lower."""
        reach = np.pad(self.ranges + self.offset, ((self.lead, 0), (0, 0)))
        alone = reach * np.eye(plan.shape[1])[reach.any(axis=0), None]
        return np.concatenate([plan[None], plan + alone, plan - alone])


def sweep(paths: Array) -> Array:
    """How far the outputs (steps, n_y) can move, from those under `Situation.extremes`."""
    each = np.abs(paths[1:] - paths[0]).reshape(2, len(paths) // 2, *paths[0].shape)
    return np.asarray(each.max(axis=0).sum(axis=0))

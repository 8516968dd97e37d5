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
    """The history, and the uncertainty of the forecast.

    A plan is (rows, n_u): the inputs that the history still lacks, and then those ahead. The
    columns of the disturbances hold the middle of their forecast.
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
    def first_row_radius(self) -> Array:
        """How far off a plan's first row may be. One that belongs to the history is exact."""
        return np.zeros_like(self.offset) if self.lead else self.ranges[0] + self.offset

    def applied(self, plans: Array) -> Array:
        """Return the history's inputs and then those ahead, (..., order + steps, n_u)."""
        rows = np.empty((*plans.shape[:-2], len(self.inputs) + plans.shape[-2], plans.shape[-1]))
        rows[..., : len(self.inputs), :] = self.inputs
        rows[..., len(self.inputs) :, :] = plans
        return rows

    def rows(self, plans: Array) -> Array:
        """Return the outputs beside `applied`, with zeros for those that are still to come."""
        order, n_y = self.outputs.shape
        known = len(self.inputs)
        rows = np.zeros((*plans.shape[:-2], known + plans.shape[-2], n_y + plans.shape[-1]))
        rows[..., :order, :n_y] = self.outputs
        rows[..., :known, n_y:] = self.inputs
        rows[..., known:, n_y:] = plans
        return rows

    def query(self, plans: Array, steps: int) -> Query:
        """Return the query for the plans' first steps, with the forecast's ranges and offset."""
        query = self.nominal_query(plans, steps)
        if self.ranges.any():
            query = replace(query, plan=Zonotope.box(query.plan.center, self.ranges[:steps]))
        return query.with_offset(self.offset) if self.offset.any() else query

    def nominal_query(self, plans: Array, steps: int) -> Query:
        """Return that query without the ranges and the offset."""
        order = len(self.outputs)
        inputs = self.applied(plans[..., : self.lead + steps, :])
        outputs = np.empty((*plans.shape[:-2], *self.outputs.shape))
        outputs[:] = self.outputs
        parts = (outputs, inputs[..., :order, :], inputs[..., order:, :])
        return Query(*(Zonotope.point(part) for part in parts))

    def extremes(self, plan: Array) -> Array:
        """Stack the plan, its copies with one forecast at its upper end, and then at its lower."""
        reach = np.pad(self.ranges + self.offset, ((self.lead, 0), (0, 0)))
        alone = reach * np.eye(plan.shape[1])[reach.any(axis=0), None]
        return np.concatenate([plan[None], plan + alone, plan - alone])


def sweep(paths: Array) -> Array:
    """Return how far the outputs (steps, n_y) can move, from paths under `Situation.extremes`."""
    deviations = np.abs(paths[1:] - paths[0]).reshape(2, len(paths) // 2, *paths[0].shape)
    return np.asarray(deviations.max(axis=0).sum(axis=0))

"""A log's model: one-step dynamics rolled out over the plan, in boxes that follow the history."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.models.extremes import searched
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.dynamics import CHUNK, roll_out, roll_out_sets
from zonoreach.models.onestep.series import Units
from zonoreach.models.onestep.spread import Spread
from zonoreach.models.protocols import Dynamics, Enclosure, Feedback
from zonoreach.sets import Zonotope

# The most width that a proof may cost, as a share of the linear part of a sweep.
_LOOSE = 0.25  # more keeps the proof for wider ranges, and widens their tubes


@dataclass(frozen=True, eq=False)
class OneStepModel:
    """The `Model` of a log. Its centres follow the plan, and its widths only the history."""

    units: Units
    linear: LinearModel  # the linear part, rolled out in advance
    dynamics: Dynamics
    spread: Spread

    causal = True
    gives_boxes = True

    @property
    def affine(self) -> bool:
        return self.dynamics.linear

    def sets(self, query: Query, feedback: Feedback | None = None) -> Zonotope:
        if len(query.shape) == 1 and query.shape[0] > CHUNK:
            parts = (query[first : first + CHUNK] for first in range(0, query.shape[0], CHUNK))
            return Zonotope.concatenate([self.sets(part) for part in parts])
        if self.affine:
            center = self.linear.moments(query)[0]
        else:
            center = predicted(self.dynamics, self.units, query)
        history = self.units.standard(query.outputs.center, query.inputs.center)
        return Zonotope.box(center, self.spread(history) * self.units.output_spread)

    def enclose(self, query: Query) -> Enclosure:
        if self.affine:
            centers = self.linear.enclose(query)
        else:
            centers = swept(self.dynamics, self.units, query)
        history = standard_rows(self.units, query)[: query.dimensions.order]
        radius = self.spread.largest(history) * self.units.output_spread
        varies = self.spread.varies and bool(history.generators.any())
        return replace(centers, sets=Zonotope.box(centers.sets.center, radius), sizes_vary=varies)


def predicted(dynamics: Dynamics, units: Units, query: Query) -> Array:
    """Roll out the centres of a query of any horizon, in the data's units."""
    history = units.standard(query.outputs.center, query.inputs.center)
    return units.outputs(roll_out(dynamics, history, units.plan(query.plan.center)))


def swept(dynamics: Dynamics, units: Units, query: Query) -> Enclosure:
    """Enclose `predicted` over every measured query within one query's ranges.

    The bounds on what is not linear feed on each other from step to step. Where they would widen
    the sweep much, or there are none, a search takes over.
    """
    if dynamics.encloses:
        rows = standard_rows(units, query)
        path = roll_out_sets(dynamics, rows, query.dimensions.order, query.dimensions.n_y)
        generators = path.generators * units.output_spread[:, None]
        slopes, remainder = np.split(generators, [rows.count], axis=-1)
        allowed = _LOOSE * np.abs(slopes).sum(axis=(0, 2)) + 1e-9 * units.output_spread
        if (np.abs(remainder).sum(axis=(0, 2)) <= allowed).all():
            center = Zonotope.point(units.outputs(path.center))
            return Enclosure(center, Zonotope(np.zeros_like(path.center), generators), slopes)
    return searched(lambda tried: Zonotope.point(predicted(dynamics, units, tried)), query)


def standard_rows(units: Units, query: Query) -> Zonotope:
    """Return one query as standardised rows, (order + horizon, channels), with its generators."""
    shape = query.dimensions
    ranges = query.ranges()
    rows = shape.order + shape.horizon
    past = shape.order * shape.n_y  # the ranges hold the past outputs, and then all inputs
    columns = np.column_stack([ranges.center, ranges.generators])
    table = np.zeros((rows, shape.n_y + shape.n_u, 1 + ranges.count))
    table[: shape.order, : shape.n_y] = columns[:past].reshape(shape.order, shape.n_y, -1)
    table[:, shape.n_y :] = columns[past:].reshape(rows, shape.n_u, 1 + ranges.count)
    center = (table[..., 0] - units.mean) / units.spread
    return Zonotope(center, table[..., 1:] / units.spread[:, None])

"""A simulated plant's nonlinear terms, without a network: as a teacher, and as a baseline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.examples import Examples
from zonoreach.data.query import Query
from zonoreach.data.split import Split
from zonoreach.models.extremes import searched
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.model import predicted, swept
from zonoreach.models.onestep.series import Series, Units
from zonoreach.models.protocols import Enclosure, Feedback
from zonoreach.models.structure import Structure
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class FittedDynamics:
    """The one-step model of a log, fitted to runs like those of the training queries."""

    units: Units
    narx: Narx  # linear, if no nonlinear term clearly helps
    error: Array  # (horizon, n_y): the largest of its rollouts on held-out runs
    output_range: Zonotope  # (n_y,): of the runs

    @classmethod
    def fit(cls, split: Split, structure: Structure) -> FittedDynamics:
        shape = split.dimensions
        runs = split.recordings.certifying
        if split.log is None:
            segments = [runs[index] for index in range(len(runs))]
        else:  # its windows overlap, so no block of them would be held out
            segments = list(split.log.parts["fitting"].recordings())
        units = Units.fit(segments)
        folds = Folds.of(Series.of(segments, units), structure, shape.horizon, np.zeros(shape.n_y))
        starts = np.concatenate(folds.blocks.starts)
        errors = folds.held_out_errors(folds.base, starts, shape.horizon)
        error = np.abs(errors).max(axis=0) * units.output_spread
        lower, upper = runs.outputs.min(axis=(0, 1)), runs.outputs.max(axis=(0, 1))
        return cls(units, folds.base[-1], error, Zonotope.interval(lower, upper))

    def centers(self, query: Query) -> Array:
        """Roll out the centres of the query's sets, (..., horizon, n_y)."""
        return predicted(self.narx, self.units, query)

    def reachable(self, query: Query) -> Zonotope:
        """Return boxes about `centers` that hold the rollouts from all of the sets, and the error.

        Wide sets grow fast under a model that knows no limit, so no box is larger than it takes
        to hold everything that the outputs ever did.
        """
        center = self.centers(query)
        radius = np.broadcast_to(self.error, center.shape).copy()
        if not query.is_measured:
            for index in np.ndindex(query.shape):
                path = swept(self.narx, self.units, query[index]).path
                radius[index] += path.radius + np.abs(path.center - center[index])
        farthest = np.abs(center - self.output_range.center) + self.output_range.radius
        return Zonotope.box(center, np.minimum(radius, farthest))


@dataclass(frozen=True, eq=False)
class TermsModel:
    """The rolled-out dynamics, and the linear model's regression and box for what they leave."""

    dynamics: FittedDynamics
    rest: LinearModel

    causal = True
    gives_boxes = True

    @classmethod
    def fit(
        cls, dynamics: FittedDynamics, fitting: Examples, feedthrough: bool, delta: float
    ) -> TermsModel:
        residuals = fitting.outcomes - dynamics.centers(fitting.query)[:, None]
        rest = LinearModel.fit(Examples(fitting.query, residuals), feedthrough, delta)
        return cls(dynamics, rest)

    @property
    def affine(self) -> bool:
        return self.dynamics.narx.linear

    def sets(self, query: Query, feedback: Feedback | None = None) -> Zonotope:
        return self.rest.sets(query) + Zonotope.point(self.dynamics.centers(query))

    def enclose(self, query: Query) -> Enclosure:
        return searched(self.sets, query)

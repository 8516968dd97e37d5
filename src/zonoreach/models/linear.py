"""The least-squares baseline: one regression a step, with a box around it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, as_array, rounding_floor
from zonoreach.data.examples import Examples
from zonoreach.data.query import Dimensions, Query
from zonoreach.models.protocols import Enclosure, Feedback
from zonoreach.models.ridge import ridge
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Centres linear in the query's centres, and variances linear in its squared radii."""

    mean: Array  # (size,)
    weights: Array  # (horizon, n_y, size)
    offset: Array  # (horizon, n_y)
    variance: Array  # (horizon, n_y)
    variance_weights: Array  # (horizon, n_y, size)
    reach: Array  # (horizon, n_y): a box's radius, in standard deviations

    affine = True
    causal = True
    gives_boxes = True

    @classmethod
    def fit(cls, fitting: Examples, feedthrough: bool, delta: float) -> LinearModel:
        """Fit each step by ridge regression, with boxes that hold 1 - δ of the outcomes."""
        shape = fitting.query.dimensions
        rows = fitting.query.regressor_center(shape.order)
        squares = np.square(fitting.query.regressor_radius(shape.order))
        targets = fitting.outcomes.mean(axis=1)
        mean = rows.mean(axis=0)
        offset = targets.mean(axis=0)
        weights, variance_weights = np.zeros((2, shape.horizon, shape.n_y, rows.shape[1]))
        variance = np.square(rounding_floor(targets))
        for step in range(shape.horizon):
            size = shape.regressor_size(shape.order, step, feedthrough)
            weights[step, :, :size] = ridge(rows[:, :size], targets[:, step])
            center = offset[step] + (rows - mean) @ weights[step].T
            errors = np.square(fitting.outcomes[:, :, step] - center[:, None]).mean(axis=1)
            for output in range(shape.n_y):
                fit = _variance_fit(squares[:, :size], errors[:, output])
                variance[step, output] += fit[0]
                variance_weights[step, output, :size] = fit[1:]
        model = cls(mean, weights, offset, variance, variance_weights, np.ones_like(offset))
        errors = z_scores(fitting.outcomes, *model.moments(fitting.query))
        return replace(model, reach=box_reach(errors, delta))

    @property
    def floor(self) -> Array:
        """A thickness for each output that no useful set is below, (n_y,)."""
        return np.asarray(1e-6 * np.sqrt(self.variance.min(axis=0)))

    def unlearnt(self, shape: Dimensions) -> Array:
        """Return the value of each input that never moved in the fitting data, and else NaN."""
        channels = np.array(shape.regressor_channels(shape.order))
        learnt = channels[self.weights.any(axis=(0, 1))]
        values = np.full(shape.n_u, np.nan)
        for index in range(shape.n_u):
            if learnt.size and shape.n_y + index not in learnt:
                values[index] = self.mean[np.argmax(channels == shape.n_y + index)]
        return values

    @property
    def first_radius(self) -> Array:
        """The radius of a typical set one step ahead, (n_y,)."""
        return np.asarray(self.reach[0] * np.sqrt(self.variance[0]))

    def moments(self, query: Query) -> tuple[Array, Array]:
        """Return the predicted mean and standard deviation, each (..., horizon, n_y)."""
        order = query.dimensions.order
        center = self.offset + _apply(self.weights, query.regressor_center(order) - self.mean)
        variance = np.broadcast_to(self.variance, center.shape)
        if self.variance_weights.any():
            variance = variance + _apply(self.variance_weights, query.regressor_radius(order) ** 2)
        return center, np.sqrt(variance)

    def sets(self, query: Query, feedback: Feedback | None = None) -> Zonotope:
        center, deviation = self.moments(query)
        return Zonotope.box(center, self.reach * deviation)

    def enclose(self, query: Query) -> Enclosure:
        """Enclose exactly: the centres are linear in the query, and the sizes are any point's."""
        return Enclosure.of(self.sets(query.centers()), self.slopes(query))

    def slopes(self, query: Query) -> Array:
        """Return how the centres move with each generator of one query's ranges."""
        return self.weights @ query.ranges().generators


def z_scores(outcomes: Array, center: Array, deviation: Array) -> Array:
    """Return (outcomes - center) / deviation, for outcomes (..., runs, horizon, n_y)."""
    return (outcomes - center[..., None, :, :]) / deviation[..., None, :, :]


def box_reach(errors: Array, delta: float) -> Array:
    """Return radii (horizon, n_y) of boxes that hold 1 - δ of `errors`; each output misses alike.

    The shares are equal, not weighted by size, so that the outputs' units do not matter.
    """
    size = np.abs(errors).reshape(-1, *errors.shape[-2:])
    share = min((1 - delta) ** (1 / size.shape[-1]), max(1 - 10 / len(size), 0.5))
    quantiles = np.maximum(np.quantile(size, share, axis=0), 1e-3)
    scale = np.quantile((size / quantiles).max(axis=-1), 1 - delta, axis=0)
    return np.asarray(np.maximum(quantiles * scale[:, None], 1e-3))


def _variance_fit(squares: Array, errors: Array) -> Array:
    """Fit squared errors to a constant and the squared radii, by non-negative least squares."""
    if not squares.any() or not errors.any():
        return np.append(errors.mean(), np.zeros(squares.shape[1]))
    from scipy.optimize import nnls

    design = np.column_stack([np.ones(len(errors)), squares])
    unit = np.where(design.any(axis=0), design.mean(axis=0), 1.0)
    fit = nnls(design / unit, errors / errors.mean(), maxiter=100 * design.shape[1])[0]
    return np.asarray(fit / unit * errors.mean())


def _apply(weights: Array, rows: Array) -> Array:
    flat = rows @ weights.reshape(-1, weights.shape[-1]).T
    return as_array(flat.reshape(*rows.shape[:-1], *weights.shape[:-1]))

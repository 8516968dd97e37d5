"""Each plant's own regression on its history, shrunk towards the fleet, and rolled out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, as_array
from zonoreach.data.query import Query
from zonoreach.models.extremes import searched
from zonoreach.models.fleet.features import FleetFeatures
from zonoreach.models.fleet.prior import FleetPrior, Posterior
from zonoreach.models.onestep.dynamics import roll_out
from zonoreach.models.protocols import Enclosure, Feedback
from zonoreach.sets import Zonotope

_AT_ONCE = 500  # queries. More save calls, and fall out of the cache


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a history says of its plant, and of a plan. All of it is standardised."""

    rows: Array  # (..., order, channels): the history, with its outputs about their mean
    level: Array  # (..., 1, n_y): that mean
    posterior: Posterior
    plan: Array  # (..., horizon, n_u)
    path: Array  # (..., horizon, n_y), about the level
    from_noise: Array  # (..., horizon, n_y): a variance of the path's error
    from_model: Array  # the same, for what the history leaves open of the plant


@dataclass(frozen=True, eq=False)
class ShrunkModel:
    """A box's size is the posterior's standard deviation, to first order in the weights."""

    features: FleetFeatures
    prior: FleetPrior
    reach: Array  # (horizon, n_y): a box's radius, in standard deviations
    correlated: bool = False  # False, only in stored models: one-step errors count as independent

    affine = False
    causal = True
    gives_boxes = True

    def simulate(self, query: Query) -> Array:
        """Return the outputs (..., horizon, n_y) in the data's units, without variances."""
        _, level, _, _, path = self._mean_path(query)
        return self.features.units.outputs(path + level)

    def predict(self, query: Query) -> Prediction:
        """Roll out the posterior's mean plant, and linearise about that path for its variances."""
        rows, level, posterior, plan, path = self._mean_path(query)
        weights = self.prior.weights(posterior.mean)
        recent = rows[..., -self.features.lags :, :]
        planned = np.concatenate([path, plan], axis=-1)
        features, _ = self.features.table(np.concatenate([recent, planned], axis=-2))
        from_model = self._weights_variance(weights, posterior, features)
        from_noise, if_independent = self._noise_variances(weights, posterior)
        # The posterior takes the errors as independent. Those that add up mislead it as much more.
        from_model = from_model * from_noise / if_independent
        return Prediction(rows, level, posterior, plan, path, from_noise, from_model)

    def rolled_out(self, weights: Array, recent: Array, plan: Array) -> Array:
        """Return the standardised outputs of plants with these `weights`, after their last rows."""

        def step(regressors: Array) -> Array:
            return as_array((weights @ self.features(regressors)[..., None])[..., 0])

        return roll_out(step, recent, plan)

    def moments(self, prediction: Prediction) -> tuple[Array, Array]:
        """Return the mean and standard deviation in the data's units, each (..., horizon, n_y)."""
        units = self.features.units
        deviation = np.sqrt(prediction.from_noise + prediction.from_model)
        return units.outputs(prediction.path + prediction.level), deviation * units.output_spread

    def sets(self, query: Query, feedback: Feedback | None = None) -> Zonotope:
        return in_portions(self._boxes, query)

    def enclose(self, query: Query) -> Enclosure:
        return searched(self.sets, query)

    def _boxes(self, query: Query) -> Zonotope:
        center, deviation = self.moments(self.predict(query))
        return Zonotope.box(center, self.reach * deviation)

    def _mean_path(self, query: Query) -> tuple[Array, Array, Posterior, Array, Array]:
        """Return the fields of a `Prediction` up to its `path`."""
        features = self.features
        rows, level = features.rows(query.outputs.center, query.inputs.center)
        posterior = self.prior.posterior(*features.table(rows))
        weights = self.prior.weights(posterior.mean)
        plan = features.units.plan(query.plan.center)
        path = self.rolled_out(weights, rows[..., -features.lags :, :], plan)
        return rows, level, posterior, plan, path

    def _weights_variance(self, weights: Array, posterior: Posterior, features: Array) -> Array:
        """Return the variance that the posterior's spread gives a path with these `features`."""
        batch = weights.shape[:-2]
        horizon, n_y = self.reach.shape
        pushes = features[..., None, :, :] @ self.prior.axes  # (..., n_y, horizon, directions)
        # Each output has a z of its own, which pushes that output alone.
        pushes = pushes.swapaxes(-2, -3)[..., None, :] * np.eye(n_y)[..., None]
        slopes = self._responses(weights, pushes.reshape(*batch, horizon, n_y, -1))
        by_output = slopes.reshape(*batch, horizon * n_y, n_y, -1).swapaxes(-2, -3)
        variances: Array = ((by_output @ posterior.covariance) * by_output).sum(axis=(-3, -1))
        return variances.reshape(*batch, horizon, n_y)

    def _noise_variances(self, weights: Array, posterior: Posterior) -> tuple[Array, Array]:
        """Return the variance that noise gives a path, and what it would be for independent errors.

        Every stretch of the history's residuals disturbs the plant in turn, which weights the
        impulse response by their sample autocovariance. So errors that add up, as under a slow
        load, widen the later steps.
        """
        horizon, n_y = self.reach.shape
        first_step = np.eye(horizon, 1)[..., None]
        impulses = self._responses(weights, first_step * np.eye(n_y))

        def of_independent(variance: Array) -> Array:
            shares = np.square(impulses) * variance[..., None, None, :]
            return np.cumsum(shares.sum(axis=-1), axis=-2)

        if_independent = of_independent(posterior.noise)
        if not self.correlated:
            return if_independent, if_independent
        residuals = posterior.scaled_residuals
        zeros = np.zeros((*residuals.shape[:-1], horizon - 1))
        padded = np.concatenate([zeros, residuals, zeros], axis=-1)
        starts = np.arange(residuals.shape[-1] + horizon - 1)
        disturbances = padded[..., np.arange(horizon)[:, None] + starts].swapaxes(-2, -3)
        replayed = np.square(self._responses(weights, disturbances)).sum(axis=-1)
        return replayed + of_independent(posterior.from_fleet), if_independent

    def _responses(self, weights: Array, pushes: Array) -> Array:
        """Return how the outputs respond to pushes on their changes: (..., horizon, n_y, count)."""
        n_y, lags = self.features.units.n_y, self.features.lags
        on_outputs = weights[..., 1 : 1 + lags * n_y]
        past = np.zeros((*weights.shape[:-2], lags * n_y, pushes.shape[-1]))
        steps = []
        for step in range(pushes.shape[-3]):
            steps.append(past[..., -n_y:, :] + on_outputs @ past + pushes[..., step, :, :])
            past = np.concatenate([past[..., n_y:, :], steps[-1]], axis=-2)
        return np.stack(steps, axis=-3)


def in_portions(sets_of: Callable[[Query], Zonotope], query: Query) -> Zonotope:
    """Apply `sets_of` to a large batch of queries one portion at a time."""
    if query.shape and query.shape[0] > _AT_ONCE:
        return Zonotope.concatenate([sets_of(portion) for portion in portions(query)])
    return sets_of(query)


def portions(query: Query) -> list[Query]:
    return [query[first : first + _AT_ONCE] for first in range(0, query.shape[0], _AT_ONCE)]

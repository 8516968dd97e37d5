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
        recent = rows[..., -self.features.lags :, :]
        planned = np.concatenate([path, plan], axis=-1)
        features, _ = self.features.table(np.concatenate([recent, planned], axis=-2))
        pushes = features[..., None, :, :] @ self.prior.axes  # of z on each step's change
        impulses, slopes = self._responses(self.prior.weights(posterior.mean), pushes)
        shares = np.square(impulses) * posterior.noise[..., None, None, :]
        from_noise = np.cumsum(shares.sum(axis=-1), axis=-2)
        by_output = slopes.reshape(*path.shape[:-2], -1, *posterior.mean.shape[-2:])
        by_output = by_output.swapaxes(-2, -3)  # each output's z is independent of the others'
        from_model = ((by_output @ posterior.covariance) * by_output).sum(axis=(-3, -1))
        from_model = from_model.reshape(*path.shape)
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

    def _responses(self, weights: Array, pushes: Array) -> tuple[Array, Array]:
        """Return the responses to a kick to each output in the first step, and to each entry of z.

        `pushes` are (..., n_y, horizon, directions). Both results are (..., horizon, n_y, causes).
        """
        n_y, lags = self.features.units.n_y, self.features.lags
        on_outputs = weights[..., 1 : 1 + lags * n_y]
        identity = np.eye(n_y)
        batch = pushes.shape[:-3]
        horizon, directions = pushes.shape[-2:]
        past = np.zeros((*batch, lags * n_y, n_y * (1 + directions)))
        steps = []
        for step in range(horizon):
            kicks = np.broadcast_to(identity * (step == 0), (*batch, n_y, n_y))
            pushed = pushes[..., :, step, None, :] * identity[..., None]
            causes = np.concatenate([kicks, pushed.reshape(*batch, n_y, -1)], axis=-1)
            steps.append(past[..., -n_y:, :] + on_outputs @ past + causes)
            past = np.concatenate([past[..., n_y:, :], steps[-1]], axis=-2)
        responses = np.stack(steps, axis=-3)
        return responses[..., :n_y], responses[..., n_y:]


def in_portions(sets_of: Callable[[Query], Zonotope], query: Query) -> Zonotope:
    """Apply `sets_of` to a large batch of queries one portion at a time."""
    if query.shape and query.shape[0] > _AT_ONCE:
        return Zonotope.concatenate([sets_of(portion) for portion in portions(query)])
    return sets_of(query)


def portions(query: Query) -> list[Query]:
    return [query[first : first + _AT_ONCE] for first in range(0, query.shape[0], _AT_ONCE)]

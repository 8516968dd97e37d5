"""Each plant's own regression on its history, shrunk towards the fleet, and rolled out."""

from __future__ import annotations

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

AT_ONCE = 500  # queries. More save calls, and fall out of the cache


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

    @property
    def affine(self) -> bool:
        return False

    @property
    def causal(self) -> bool:
        return True

    @property
    def gives_boxes(self) -> bool:
        return True

    def predict(self, query: Query) -> Prediction:
        features = self.features
        rows, level = features.rows(query.outputs.center, query.inputs.center)
        posterior = self.prior.posterior(*features.table(rows))
        weights = self.prior.weights(posterior.mean)
        recent, plan = rows[..., -features.lags :, :], features.units.plan(query.plan.center)
        path = self.rolled_out(weights, recent, plan)

        planned = np.concatenate([path, plan], axis=-1)
        along, _ = features.table(np.concatenate([recent, planned], axis=-2))
        pushes = along[..., None, :, :] @ self.prior.axes  # of z on each step's change
        impulses, slopes = self._responses(weights, pushes)
        shares = np.square(impulses) * posterior.noise[..., None, None, :]
        from_noise = np.cumsum(shares.sum(axis=-1), axis=-2)
        by_output = slopes.reshape(*path.shape[:-2], -1, *posterior.mean.shape[-2:])
        by_output = by_output.swapaxes(-2, -3)  # each output's z is independent of the others'
        from_model = ((by_output @ posterior.covariance) * by_output).sum(axis=(-3, -1))
        from_model = from_model.reshape(*path.shape)
        return Prediction(rows, level, posterior, plan, path, from_noise, from_model)

    def rolled_out(self, weights: Array, recent: Array, plan: Array) -> Array:
        """The standardised outputs of plants with these `weights`, after their last rows."""

        def step(regressors: Array) -> Array:
            return as_array((weights @ self.features(regressors)[..., None])[..., 0])

        return roll_out(step, recent, plan)

    def moments(self, prediction: Prediction) -> tuple[Array, Array]:
        """The mean and the standard deviation in the data's units, each (..., horizon, n_y)."""
        units = self.features.units
        deviation = np.sqrt(prediction.from_noise + prediction.from_model)
        return units.outputs(prediction.path + prediction.level), deviation * units.output_spread

    def sets(self, query: Query, feedback: Feedback | None = None) -> Zonotope:
        if query.shape and query.shape[0] > AT_ONCE:
            return Zonotope.concatenate([self.sets(part) for part in portions(query)])
        center, deviation = self.moments(self.predict(query))
        return Zonotope.box(center, self.reach * deviation)

    def enclose(self, query: Query) -> Enclosure:
        return searched(self.sets, query)

    def _responses(self, weights: Array, pushes: Array) -> tuple[Array, Array]:
        """How the outputs follow a kick to each in the first step, and each entry of z.

        `pushes` are (..., n_y, horizon, directions). Both results are (..., horizon, n_y, causes).
        """
        n_y, lags = self.features.units.n_y, self.features.lags
        on_outputs, own = weights[..., 1 : 1 + lags * n_y], np.eye(n_y)
        batch, (horizon, directions) = pushes.shape[:-3], pushes.shape[-2:]
        past, steps = np.zeros((*batch, lags * n_y, n_y * (1 + directions))), []
        for step in range(horizon):
            kicks = np.broadcast_to(own * (step == 0), (*batch, n_y, n_y))
            pushed = pushes[..., :, step, None, :] * own[..., None]
            causes = np.concatenate([kicks, pushed.reshape(*batch, n_y, -1)], axis=-1)
            steps.append(past[..., -n_y:, :] + on_outputs @ past + causes)
            past = np.concatenate([past[..., n_y:, :], steps[-1]], axis=-2)
        responses = np.stack(steps, axis=-3)
        return responses[..., :n_y], responses[..., n_y:]


def portions(query: Query) -> list[Query]:
    return [query[first : first + AT_ONCE] for first in range(0, query.shape[0], AT_ONCE)]

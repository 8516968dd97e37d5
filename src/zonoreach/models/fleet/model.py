"""A fleet's model: the shrunk regression, and a network that reads the whole history."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.models.comparison import SLIGHT
from zonoreach.models.direct import CorrectedBoxes, Uncorrected
from zonoreach.models.extremes import searched
from zonoreach.models.fleet.shrunk import Prediction, ShrunkModel, in_portions
from zonoreach.models.protocols import Enclosure, Feedback
from zonoreach.models.samples import Scaler
from zonoreach.models.trained import Network
from zonoreach.sets import Zonotope

_PATCHES = 16  # tokens of history. More let attention pick single rows, and cost time


@dataclass(frozen=True, eq=False)
class FleetModel(CorrectedBoxes):
    """The prompt is the history in patches of rows. Each query token holds the posterior."""

    shrunk: ShrunkModel
    history: Scaler
    future: Scaler
    reach: Array
    center_share: float = 1.0
    size_share: float = 1.0
    network: Network | None = None

    affine = False
    baseline = "shrunk"
    price = SLIGHT  # the shrunk model is not affine either, so a network only takes time

    @classmethod
    def fit(cls, query: Query, shrunk: ShrunkModel) -> FleetModel:
        prediction = shrunk.predict(query)
        history = Scaler.fit(_patches(prediction), axis=(0, 1))
        return cls(shrunk, history, Scaler.fit(_steps(shrunk, prediction)), shrunk.reach)

    def uncorrected(self, query: Query) -> Uncorrected:
        prediction = self.shrunk.predict(query)

        def tokens() -> tuple[Array, Array]:
            return self.history(_patches(prediction)), self.future(_steps(self.shrunk, prediction))

        return Uncorrected(*self.shrunk.moments(prediction), tokens)

    def sets(self, query: Query, feedback: Feedback | None = None) -> Zonotope:
        return in_portions(super().sets, query)

    def enclose(self, query: Query) -> Enclosure:
        return searched(self.sets, query)


def _patches(prediction: Prediction) -> Array:
    """Return the prompt: each row's signals, their changes and its standardised residuals."""
    rows, posterior = prediction.rows, prediction.posterior
    residuals = (posterior.residuals / np.sqrt(posterior.noise)[..., None]).mT
    order = rows.shape[-2]
    size = math.ceil(order / _PATCHES)  # rows a patch
    padding = -order % size
    places = np.arange(-padding, order).clip(0)  # the first row fills the oldest patch
    changes = rows[..., places, :] - rows[..., (places - 1).clip(0), :]
    fitted = places - (order - residuals.shape[-2])  # the oldest rows have no residual
    residuals = residuals[..., fitted.clip(0), :] * (fitted >= 0)[:, None]
    tokens = np.concatenate([rows[..., places, :], changes, residuals], axis=-1)
    return tokens.reshape(*rows.shape[:-2], len(places) // size, size * tokens.shape[-1])


def _steps(shrunk: ShrunkModel, prediction: Prediction) -> Array:
    """Return each step's query token: its inputs, the prediction, its variances and the plant."""
    path, posterior = prediction.path, prediction.posterior
    n_y = shrunk.features.units.n_y
    deviation = np.sqrt(prediction.from_noise + prediction.from_model)
    planned = np.concatenate([path, prediction.plan], axis=-1)
    before = np.concatenate([prediction.rows[..., -1:, :], planned[..., :-1, :]], axis=-2)
    residuals = posterior.residuals[..., -shrunk.features.lags :]
    of_plant = [posterior.mean, residuals / np.sqrt(posterior.noise)[..., None]]
    plant = np.concatenate([part.reshape(*path.shape[:-2], 1, -1) for part in of_plant], axis=-1)
    parts = [
        planned if shrunk.features.feedthrough else path,
        before[..., n_y:],
        (path - before[..., :n_y]) / deviation,
        np.log(deviation),
        np.log(prediction.from_noise),
        plant.repeat(path.shape[-2], axis=-2),
    ]
    return np.concatenate(parts, axis=-1)

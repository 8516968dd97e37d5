"""Step tests on one plant of a fleet, as its history shows it."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.evaluation.step_tests import Response, moves
from zonoreach.models.fleet.model import FleetModel
from zonoreach.models.fleet.prior import Posterior
from zonoreach.predictor import Predictor

_MODELS = 200  # drawn from the posterior. More make the band steadier, and take longer
_HELD = 0.95  # the share of them that the band holds


@np.errstate(over="ignore", invalid="ignore")  # as an unstable draw does
def plant_responses(predictor: Predictor, outputs: Array, inputs: Array) -> list[Response]:
    """Of the shrunk regression, for as many rows as the history has."""
    assert isinstance(predictor.model, FleetModel)
    shrunk, shape = predictor.model.shrunk, predictor.dimensions
    held = np.tile(inputs[-1], (shape.horizon, 1))
    query = predictor.unwrapped(Query.of(outputs, inputs, held, shape))
    weights = shrunk.prior.weights(_draws(shrunk.predict(query).posterior))
    units, lags, found = shrunk.features.units, shrunk.features.lags, []
    for move in moves(predictor):
        both = np.tile(units.mean[shape.n_y :], (2, 1))
        both[:, move.input] = move.before, move.after
        before, after = units.plan(both)
        # The regression is linear in the outputs, so the difference does not depend on those.
        recent = np.tile(np.append(np.zeros(shape.n_y), before), (len(weights), lags, 1))
        still, moved = (
            shrunk.rolled_out(weights, recent, np.tile(plan, (len(weights), shape.order, 1)))
            for plan in (before, after)
        )
        paths = (moved - still) * units.output_spread / (move.after - move.before)
        radii = np.quantile(np.abs(paths[1:] - paths[0]), _HELD, axis=0)
        for output in range(shape.n_y):
            found.append(Response(move, output, paths[0, :, output], radii[:, output]))
    return found


def _draws(posterior: Posterior) -> Array:
    """The posterior's mean, and then draws from it: (1 + models, n_y, directions)."""
    normal = np.random.default_rng(0).normal(size=(1 + _MODELS, *posterior.mean.shape, 1))
    normal[0] = 0
    return np.asarray(posterior.mean + (np.linalg.cholesky(posterior.covariance) @ normal)[..., 0])

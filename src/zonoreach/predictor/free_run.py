"""A model run on its own predictions, for any number of steps."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.models.fleet.model import FleetModel
from zonoreach.models.onestep.model import predicted
from zonoreach.predictor.protocol import PredictorLike
from zonoreach.sets import Zonotope


def free_run(predictor: PredictorLike, query: Query) -> Array:
    """Return the outputs (..., steps, n_y) for measured queries.

    A model that knows only its horizon goes on from its own centres, one horizon after another.
    """
    if (replay := predictor.replay) is not None:
        return predicted(replay.dynamics, replay.units, query)
    if isinstance(predictor.model, FleetModel):  # later rows would say nothing new of its plant
        return predictor.model.shrunk.simulate(query)
    order, horizon = predictor.order, predictor.horizon
    inputs = np.concatenate([query.inputs.center, query.plan.center], axis=-2)
    outputs = np.zeros((*inputs.shape[:-1], predictor.dimensions.n_y))
    outputs[..., :order, :] = query.outputs.center
    for row in range(order, inputs.shape[-2], horizon):
        past = np.s_[..., row - order : row, :]
        ahead = np.s_[..., row : row + horizon, :]
        stage = Query(*map(Zonotope.point, (outputs[past], inputs[past], inputs[ahead])))
        centers = predictor.answer(predictor.padded(stage)).sets.center
        outputs[ahead] = centers[..., : stage.dimensions.horizon, :]
    return outputs[..., order:, :]

"""A linear one-step model, rolled out once and for all into one matrix a step."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data.query import Dimensions
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.dynamics import Narx, roll_out
from zonoreach.models.onestep.series import Series, Units


def unrolled(narx: Narx, units: Units, shape: Dimensions, radius: Array) -> LinearModel:
    """The same centres in the data's units, in boxes of the standardised `radius`."""
    order, horizon, n_y, n_u = shape.order, shape.horizon, shape.n_y, shape.n_u
    channels = shape.regressor_channels(order)
    probes = np.vstack([np.zeros(len(channels)), np.eye(len(channels))])
    outputs, inputs = np.split(probes, [order * n_y], axis=1)
    inputs = inputs.reshape(len(probes), order + horizon, n_u)
    history = np.concatenate([outputs.reshape(-1, order, n_y), inputs[:, :order]], axis=-1)
    offset = roll_out(narx, history[0], inputs[0, order:])
    moved = roll_out(Narx(np.zeros(n_y), narx.weights), history[1:], inputs[1:, order:])
    spread = units.spread[:n_y]
    weights = np.moveaxis(moved * spread, 0, -1) / units.spread[channels]
    variance = np.square(radius * spread)
    none, one = np.zeros((1, 1, len(channels))), np.ones_like(variance)
    return LinearModel(units.mean[channels], weights, units.outputs(offset), variance, none, one)


def responses(narx: Narx, shape: Dimensions) -> Array:
    """How each output's disturbance moves the outputs from its step on, (horizon, n_y, n_y).

    A stack of models gives one more axis in front.
    """
    n_y, models = shape.n_y, narx.weights.shape[:-2]
    history = np.zeros((*models, n_y, shape.order, n_y + shape.n_u))
    history[..., -1, :n_y] = np.eye(n_y)
    plan = np.zeros((*models, n_y, shape.horizon, shape.n_u))
    later = roll_out(Narx(np.zeros(n_y), narx.weights), history, plan)
    path = np.concatenate([history[..., -1:, :n_y], later[..., :-1, :]], axis=-2)
    return np.moveaxis(path, -3, -1)


@np.errstate(over="ignore", invalid="ignore")  # an unstable model loses by its errors
def linear_errors(stack: Narx, series: Series, starts: Indices, order: int, steps: int) -> Array:
    """As `rolled_errors` for each linear model of a stack, (models, windows, steps, n_y).

    It is much quicker: a step's error is its one-step residual, plus what the model makes of the
    errors before it.
    """
    models, n_y = len(stack.weights), series.n_y
    rows, places = np.unique(starts[:, None] + np.arange(steps), return_inverse=True)
    changes = np.tensordot(series.regressors(rows, order), stack.weights, (1, 1)).swapaxes(0, 1)
    residuals = series.changes(rows) - stack.bias - changes
    errors = np.ascontiguousarray(residuals[:, places.reshape(len(starts), steps)])
    past = stack.weights[:, : order * series.channels].reshape(models, order, -1, n_y)
    carried = past[:, :, :n_y].copy()
    carried[:, -1] += np.eye(n_y)
    for step in range(1, steps):
        back = min(step, order)
        earlier = errors[:, :, step - back : step].reshape(models, len(starts), back * n_y)
        errors[:, :, step] += earlier @ carried[:, -back:].reshape(models, back * n_y, n_y)
    return np.asarray(np.nan_to_num(errors, copy=False, nan=1e30).clip(-1e30, 1e30))

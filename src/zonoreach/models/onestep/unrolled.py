"""Shortcuts for a linear one-step model, whose rollout is one matrix a step."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data.query import Dimensions
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.dynamics import Narx, roll_out
from zonoreach.models.onestep.series import Series, Units


def unrolled(narx: Narx, units: Units, shape: Dimensions, radius: Array) -> LinearModel:
    """Convert a linear one-step model to a `LinearModel` of all steps, in the data's units.

    Its boxes have the standardised `radius`, (horizon, n_y).
    """
    order, horizon, n_y, n_u = shape.order, shape.horizon, shape.n_y, shape.n_u
    channels = shape.regressor_channels(order)
    # The zero query gives the offset, and each unit query a column of the weights.
    queries = np.vstack([np.zeros(len(channels)), np.eye(len(channels))])
    outputs, inputs = np.split(queries, [order * n_y], axis=1)
    inputs = inputs.reshape(len(queries), order + horizon, n_u)
    history = np.concatenate([outputs.reshape(-1, order, n_y), inputs[:, :order]], axis=-1)
    offset = roll_out(narx, history[0], inputs[0, order:])
    slopes = roll_out(Narx(np.zeros(n_y), narx.weights), history[1:], inputs[1:, order:])
    variance = np.square(radius * units.output_spread)
    return LinearModel(
        mean=units.mean[channels],
        weights=np.moveaxis(slopes * units.output_spread, 0, -1) / units.spread[channels],
        offset=units.outputs(offset),
        variance=variance,
        variance_weights=np.zeros((1, 1, len(channels))),
        reach=np.ones_like(variance),
    )


def responses(narx: Narx, shape: Dimensions) -> Array:
    """Return the outputs' impulse response to each one's disturbance, (horizon, n_y, n_y).

    A stack of models gives one more axis in front.
    """
    n_y = shape.n_y
    models = narx.weights.shape[:-2]
    history = np.zeros((*models, n_y, shape.order, n_y + shape.n_u))
    history[..., -1, :n_y] = np.eye(n_y)
    plan = np.zeros((*models, n_y, shape.horizon, shape.n_u))
    later = roll_out(Narx(np.zeros(n_y), narx.weights), history, plan)
    path = np.concatenate([history[..., -1:, :n_y], later[..., :-1, :]], axis=-2)
    return np.moveaxis(path, -3, -1)


@np.errstate(over="ignore", invalid="ignore")  # an unstable model loses by its errors
def linear_errors(stack: Narx, series: Series, starts: Indices, order: int, steps: int) -> Array:
    """Return `rolled_errors` of each linear model of a stack, (models, windows, steps, n_y).

    This is much quicker, since it filters the one-step residuals r by the model's autoregression:
    e[k] = r[k] + Σ A[i] e[k - i].
    """
    models = len(stack.weights)
    n_y = series.n_y
    rows, positions = np.unique(starts[:, None] + np.arange(steps), return_inverse=True)
    predicted = np.tensordot(series.regressors(rows, order), stack.weights, (1, 1)).swapaxes(0, 1)
    residuals = series.changes(rows) - stack.bias - predicted
    errors = np.ascontiguousarray(residuals[:, positions.reshape(len(starts), steps)])
    past = stack.weights[:, : order * series.channels].reshape(models, order, -1, n_y)
    autoregression = past[:, :, :n_y].copy()
    autoregression[:, -1] += np.eye(n_y)
    for step in range(1, steps):
        back = min(step, order)
        earlier = errors[:, :, step - back : step].reshape(models, len(starts), back * n_y)
        weights = autoregression[:, -back:].reshape(models, back * n_y, n_y)
        errors[:, :, step] += earlier @ weights
    return np.asarray(np.nan_to_num(errors, copy=False, nan=1e30).clip(-1e30, 1e30))

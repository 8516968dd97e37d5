"""A plant's impulse response from its data, and the Hankel matrices that reveal its order."""

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.models.ridge import ridge


def hankel_singular_values(windows: Runs, feedthrough: bool) -> Array:
    """Return the Hankel singular values of the impulse response, from windows of order + 1 rows."""
    return np.linalg.svd(hankel(markov_parameters(windows, feedthrough)[0], 1), compute_uv=False)


def markov_parameters(windows: Runs, feedthrough: bool) -> tuple[Array, Array, Array]:
    """Return the standardised impulse response to inputs and innovations, and the units.

    It comes from a one-step ARX fit. With the innovations among the inputs, a plant without
    inputs has a response too.
    """
    order = windows.rows - 1
    output_unit, input_unit = _units(windows.outputs), _units(windows.inputs)
    scaled = Runs(windows.inputs / input_unit, windows.outputs / output_unit)
    query = Query.measured(scaled, order)
    targets = scaled.outputs[:, -1]
    n_y, n_u = len(output_unit), len(input_unit)
    rows = query.regressor_center(order)
    size = query.dimensions.regressor_size(order, 0, feedthrough)
    weights = np.zeros((n_y, rows.shape[1]))
    weights[:, :size] = ridge(rows[:, :size], targets)
    length = 2 * order + 3
    response = np.zeros((order + length, n_y, n_u + n_y))
    on_inputs = weights[:, order * n_y :].reshape(n_y, order + 1, n_u).transpose(1, 0, 2)
    response[order : 2 * order + 1, :, :n_u] = on_inputs[::-1]
    response[order, :, n_u:] = np.diag((targets - rows @ weights.T).std(axis=0))
    for row in range(length):
        recent = response[row : row + order].reshape(order * n_y, -1)
        response[order + row] += weights[:, : order * n_y] @ recent
    return response[order:], output_unit, input_unit


def _units(values: Array) -> Array:
    """Return each channel's standard deviation, or 1 if it is constant."""
    channels = np.moveaxis(values, -1, 0)  # one by one is several times faster
    return np.array([channel.std() if np.ptp(channel) > 0 else 1.0 for channel in channels])


def hankel(markov: Array, first: int) -> Array:
    """Return the block Hankel matrix whose block (i, j) is markov[first + i + j]."""
    blocks = range((len(markov) - 1) // 2)
    return np.block([[markov[first + i + j] for j in blocks] for i in blocks])

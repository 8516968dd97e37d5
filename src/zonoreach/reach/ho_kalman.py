"""The identification baseline: a state-space model by Ho and Kalman's realisation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.models.linear import ridge
from zonoreach.reach.tube import Guarantee, Tube
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class HoKalman:
    """The realised model's prediction as an affine map of the query, plus its residual range."""

    weights: Array  # (horizon, n_y, regressor size)
    residuals: Zonotope  # (horizon, n_y)
    spectral_radius: float

    @classmethod
    def fit(cls, windows: Runs, order: int, feedthrough: bool) -> HoKalman:
        """Realise `order` states from windows (count, order + horizon, ·)."""
        query = Query.measured(windows, order)
        shape = query.dimensions
        n_y, n_u, rows = shape.n_y, shape.n_u, windows.rows
        markov, output_unit, input_unit = _markov(windows.windows(order + 1), feedthrough)
        left, values, right = np.linalg.svd(_hankel(markov, 1), full_matrices=False)
        states = max(min(order, int((values > 1e-9 * values[0]).sum())), 1)
        root = np.sqrt(np.maximum(values[:states], 1e-100))
        A = (left[:, :states] / root).T @ _hankel(markov, 2) @ (right[:states].T / root)
        B = (root[:, None] * right[:states])[:, :n_u] / input_unit
        C = output_unit[:, None] * (left[:, :states] * root)[:n_y]
        free = np.array([C @ np.linalg.matrix_power(A, row) for row in range(rows)])
        impulse = [output_unit[:, None] * markov[0, :, :n_u] / input_unit, *(free @ B)]
        forced = np.zeros((rows, n_y, rows, n_u))
        for row, earlier in zip(*np.tril_indices(rows), strict=True):
            forced[row, :, earlier] = impulse[row - earlier]
        driven = forced.reshape(rows, n_y, rows * n_u)
        # The state is read off the history by least squares, then run forward.
        scale = np.tile(output_unit, order)
        observer = np.linalg.pinv(free[:order].reshape(-1, states) / scale[:, None]) / scale
        past = free[order:] @ observer
        inputs = driven[order:] - past @ driven[:order].reshape(order * n_y, rows * n_u)
        weights = np.concatenate([past, inputs], axis=-1)
        predicted = np.einsum("hyd,qd->qhy", weights, query.regressor_center(order))
        errors = windows.outputs[:, order:] - predicted
        residuals = Zonotope.interval(errors.min(axis=0), errors.max(axis=0))
        return cls(weights, residuals, float(np.abs(np.linalg.eigvals(A)).max()))

    def __call__(self, query: Query) -> Tube:
        regressors = query.regressor(query.dimensions.order)
        note = "an identified model, without a bound on its error"
        if self.spectral_radius >= 1:
            note = f"the identified model is unstable (spectral radius {self.spectral_radius:.3f})"
        return Tube(regressors[..., None].map(self.weights) + self.residuals, Guarantee.NONE, note)


def hankel_singular_values(windows: Runs, feedthrough: bool) -> Array:
    """The singular values behind the realisation, from windows (count, order + 1, ·)."""
    return np.linalg.svd(_hankel(_markov(windows, feedthrough)[0], 1), compute_uv=False)


def _markov(windows: Runs, feedthrough: bool) -> tuple[Array, Array, Array]:
    """The standardised impulse response from inputs and innovations, and the units.

    It comes from a one-step autoregression. With the innovations among the inputs, a plant
    without inputs has a response too.
    """
    order = windows.rows - 1
    output_unit, input_unit = (
        np.where(np.ptp(part, axis=(0, 1)) > 0, part.std(axis=(0, 1)), 1.0)
        for part in (windows.outputs, windows.inputs)
    )
    scaled = Runs(windows.inputs / input_unit, windows.outputs / output_unit)
    query, targets = Query.measured(scaled, order), scaled.outputs[:, -1]
    n_y, n_u = len(output_unit), len(input_unit)
    rows = query.regressor_center(order)
    size = query.dimensions.regressor_size(order, 0, feedthrough)
    weights = np.zeros((n_y, rows.shape[1]))
    weights[:, :size] = ridge(rows[:, :size], targets)
    length = 2 * order + 3
    response = np.zeros((order + length, n_y, n_u + n_y))
    kicks = weights[:, order * n_y :].reshape(n_y, order + 1, n_u).transpose(1, 0, 2)
    response[order : 2 * order + 1, :, :n_u] = kicks[::-1]
    response[order, :, n_u:] = np.diag((targets - rows @ weights.T).std(axis=0))
    for row in range(length):
        recent = response[row : row + order].reshape(order * n_y, -1)
        response[order + row] += weights[:, : order * n_y] @ recent
    return response[order:], output_unit, input_unit


def _hankel(markov: Array, first: int) -> Array:
    blocks = range((len(markov) - 1) // 2)
    return np.block([[markov[first + i + j] for j in blocks] for i in blocks])

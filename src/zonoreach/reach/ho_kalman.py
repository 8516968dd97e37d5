"""The identification baseline: a state-space model by Ho and Kalman's realisation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.models.markov import hankel, markov_parameters
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.sampling import sample_stretches
from zonoreach.reach.tube import Tube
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
        stretches = sample_stretches(windows, order + 1, least=4 * order * (n_y + n_u))
        markov, output_unit, input_unit = markov_parameters(stretches, feedthrough)
        left, values, right = np.linalg.svd(hankel(markov, 1), full_matrices=False)
        states = max(min(order, int((values > 1e-9 * values[0]).sum())), 1)
        root = np.sqrt(np.maximum(values[:states], 1e-100))
        A = (left[:, :states] / root).T @ hankel(markov, 2) @ (right[:states].T / root)
        B = (root[:, None] * right[:states])[:, :n_u] / input_unit
        C = output_unit[:, None] * (left[:, :states] * root)[:n_y]
        # The outputs are free @ state + forced @ inputs: observability and Toeplitz matrices.
        free = np.array([C @ np.linalg.matrix_power(A, row) for row in range(rows)])
        impulse = [output_unit[:, None] * markov[0, :, :n_u] / input_unit, *(free @ B)]
        forced = np.zeros((rows, n_y, rows, n_u))
        for row, earlier in zip(*np.tril_indices(rows), strict=True):
            forced[row, :, earlier] = impulse[row - earlier]
        driven = forced.reshape(rows, n_y, rows * n_u)
        # The state is read off the history by least squares, then run forward.
        scale = np.tile(output_unit, order)
        observer = np.linalg.pinv(free[:order].reshape(-1, states) / scale[:, None]) / scale
        output_weights = free[order:] @ observer
        input_weights = driven[order:] - output_weights @ driven[:order].reshape(
            order * n_y, rows * n_u
        )
        weights = np.concatenate([output_weights, input_weights], axis=-1)
        predicted = np.tensordot(query.regressor_center(order), weights, (1, 2))
        errors = windows.outputs[:, order:] - predicted
        residuals = Zonotope.interval(errors.min(axis=0), errors.max(axis=0))
        return cls(weights, residuals, float(np.abs(np.linalg.eigvals(A)).max()))

    def __call__(self, query: Query) -> Tube:
        regressors = query.regressor(query.dimensions.order)
        note = "an identified model, without a bound on its error"
        if self.spectral_radius >= 1:
            note = f"the identified model is unstable (spectral radius {self.spectral_radius:.3f})"
        return Tube(regressors[..., None].map(self.weights) + self.residuals, Guarantee.NONE, note)

"""The parameters that fit data within a bound: {θ : |targets - rows @ θ| <= bound}.

Everything here rests on one fact. For any weights w >= 0 that sum to one, a feasible θ has
Σ w · residual² <= bound². So whatever weights an iteration ends on, its result is valid; more
iterations only make it tighter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.sets.programs import solve

_EVEN = 1e-5  # the share of weight spread evenly over all rows, so that no system is singular


@dataclass(frozen=True, eq=False)
class Minimax:
    """A fit, and a bracket around the least bound that any parameter meets."""

    parameters: Array
    lower: float
    upper: float  # the largest residual of `parameters`


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set {center + axes @ b : ‖b‖₂ <= 1}."""

    center: Array
    axes: Array


class Regression:
    """The regression of one output on white rows, as `Span.coordinates` gives them.

    The work is done on the least-squares residuals, scaled to one, so that it goes the same way
    in any units and at any noise level.
    """

    def __init__(self, rows: Array, targets: Array) -> None:
        self._rows = rows
        self._gram = rows.T @ rows / len(rows)
        self._least_squares = np.linalg.solve(self._gram, rows.T @ targets / len(rows))
        residuals = targets - rows @ self._least_squares
        self.largest_residual = float(np.abs(residuals).max())
        self._unit = self.largest_residual or 1.0
        self._residuals = residuals / self._unit
        self._moment = rows.T @ self._residuals / len(rows)
        self._mean_square = float(np.square(self._residuals).mean())
        self._working_size = 100 + 8 * rows.shape[1]

    def minimax(self) -> Minimax:
        """Approach the Chebyshev fit by Lawson's reweighting, on a growing set of worst rows."""
        best = np.zeros_like(self._least_squares)
        lower, upper = 0.0, float(np.abs(self._residuals).max())
        working = _largest(np.abs(self._residuals), self._working_size)
        for _ in range(5):
            rows, residuals = self._rows[working], self._residuals[working]
            weights = np.full(len(working), 1 / len(working))
            for _ in range(60):
                fit, _, square = self._weighted_fit(rows, residuals, weights)
                lower = max(lower, square**0.5)
                weights = weights * np.abs(residuals - rows @ fit) + 1e-30
                weights /= weights.sum()
            errors = np.abs(self._residuals - self._rows @ fit)
            if errors.max() < upper:
                best, upper = fit, float(errors.max())
            if errors.max() <= errors[working].max():
                break
            working = np.union1d(working, _largest(errors, self._working_size))
        return self._in_data_units(best, min(lower, upper), upper)

    def decide(self, bound: float) -> Minimax:
        """Fit closely enough to settle whether some parameter meets `bound`: if upper <= bound.

        Where the bracket of `minimax` leaves that open, an LP closes it.
        """
        quick = self.minimax()
        if not quick.lower <= bound < quick.upper:
            return quick
        fit: Array = (quick.parameters - self._least_squares) / self._unit
        errors = np.abs(self._residuals - self._rows @ fit)
        working = _largest(errors, self._working_size)
        while True:
            rows, residuals = self._rows[working], self._residuals[working]
            system = np.column_stack([np.concatenate([rows, -rows]), -np.ones(2 * len(rows))])
            cost = np.append(np.zeros(rows.shape[1]), 1.0)
            sides = np.concatenate([residuals, -residuals])
            fit = solve(cost, A_ub=system, b_ub=sides, bounds=(None, None))[:-1]
            errors = np.abs(self._residuals - self._rows @ fit)
            if errors.max() <= errors[working].max():
                return self._in_data_units(fit, float(errors.max()), float(errors.max()))
            working = np.union1d(working, _largest(errors, self._working_size))

    def enclose(self, bound: float, iterations: int = 40) -> Ellipsoid:
        """Return an ellipsoid around every parameter that meets `bound`, which some must.

        It is {θ : Σ w · residual² <= bound²}. Each iteration moves the weights w to the rows that
        shrink its volume most.
        """
        limit = (bound / self._unit) ** 2
        size = self._rows.shape[1]
        working = np.arange(len(self._rows))
        if len(working) > 6 * self._working_size:
            leverage = np.einsum("rd,rd->r", self._rows, self._rows)
            merit = leverage / size * (limit - self._mean_square) + np.square(self._residuals)
            measures = (merit, self._residuals, -self._residuals)
            working = np.unique([_largest(measure, 2 * self._working_size) for measure in measures])
        rows, residuals = self._rows[working], self._residuals[working]
        weights = np.full(len(rows), 1 / len(rows))
        for iteration in range(iterations + 1):
            fit, gram, square = self._weighted_fit(rows, residuals, weights)
            room = max(limit - square, 1e-12 * limit)
            shape = np.linalg.inv(np.linalg.cholesky(gram)).T
            if iteration < iterations:
                leverage = np.square(rows @ shape).sum(axis=1)
                gain = leverage * room / size + np.square(residuals - rows @ fit)
                weights = weights * gain + 1e-300
                weights /= weights.sum()
        return Ellipsoid(self._least_squares + self._unit * fit, self._unit * room**0.5 * shape)

    def _weighted_fit(
        self, rows: Array, residuals: Array, weights: Array
    ) -> tuple[Array, Array, float]:
        """Return the weighted least-squares fit, its Gram matrix and its mean square residual."""
        weighted = rows.T * ((1 - _EVEN) * weights)
        gram = weighted @ rows + _EVEN * self._gram
        moment = weighted @ residuals + _EVEN * self._moment
        fit = np.linalg.solve(gram, moment)
        total = (1 - _EVEN) * weights @ np.square(residuals) + _EVEN * self._mean_square
        return fit, gram, max(float(total - moment @ fit), 0.0)

    def _in_data_units(self, fit: Array, lower: float, upper: float) -> Minimax:
        return Minimax(
            self._least_squares + self._unit * fit, self._unit * lower, self._unit * upper
        )


def _largest(values: Array, count: int) -> Indices:
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, -count)[-count:])

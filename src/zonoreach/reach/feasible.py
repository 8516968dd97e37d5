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
    """One output against white rows, as `Span.coordinates` gives them.

    The work is done on the least-squares residuals, scaled to one, so that it goes the same way
    in any units and at any noise level.
    """

    def __init__(self, rows: Array, targets: Array) -> None:
        self._rows = rows
        self._gram = rows.T @ rows / len(rows)
        self._start = np.linalg.solve(self._gram, rows.T @ targets / len(rows))
        left = targets - rows @ self._start
        self.largest_residual = float(np.abs(left).max())
        self._unit = self.largest_residual or 1.0
        self._left = left / self._unit
        self._moment = rows.T @ self._left / len(rows)
        self._square = float(np.square(self._left).mean())
        self._size = 100 + 8 * rows.shape[1]

    def minimax(self) -> Minimax:
        """Lawson's reweighting, on a working set that takes in the rows it misses."""
        best, lower, upper = np.zeros_like(self._start), 0.0, float(np.abs(self._left).max())
        working = _largest(np.abs(self._left), self._size)
        for _ in range(5):
            rows, left = self._rows[working], self._left[working]
            weights = np.full(len(working), 1 / len(working))
            for _ in range(60):
                fit, _, square = self._weighted_fit(rows, left, weights)
                lower = max(lower, square**0.5)
                weights = weights * np.abs(left - rows @ fit) + 1e-30
                weights /= weights.sum()
            missed = np.abs(self._left - self._rows @ fit)
            if missed.max() < upper:
                best, upper = fit, float(missed.max())
            if missed.max() <= missed[working].max():
                break
            working = np.union1d(working, _largest(missed, self._size))
        return self._result(best, min(lower, upper), upper)

    def decide(self, bound: float) -> Minimax:
        """A bracket that settles whether some parameter meets `bound`: it does if upper <= bound.

        Where the quick bracket leaves that open, an LP closes it.
        """
        quick = self.minimax()
        if not quick.lower <= bound < quick.upper:
            return quick
        missed = np.abs(self._left - self._rows @ ((quick.parameters - self._start) / self._unit))
        working = _largest(missed, self._size)
        while True:
            rows, left = self._rows[working], self._left[working]
            system = np.column_stack([np.concatenate([rows, -rows]), -np.ones(2 * len(rows))])
            cost = np.append(np.zeros(rows.shape[1]), 1.0)
            sides = np.concatenate([left, -left])
            fit = solve(cost, A_ub=system, b_ub=sides, bounds=(None, None))[:-1]
            missed = np.abs(self._left - self._rows @ fit)
            if missed.max() <= missed[working].max():
                return self._result(fit, float(missed.max()), float(missed.max()))
            working = np.union1d(working, _largest(missed, self._size))

    def enclose(self, bound: float, iterations: int = 40) -> Ellipsoid:
        """An ellipsoid around every parameter that meets `bound`, which some parameter must.

        Each iteration moves weight to the rows that shrink its volume most.
        """
        limit = (bound / self._unit) ** 2
        size = self._rows.shape[1]
        working = np.arange(len(self._rows))
        if len(working) > 6 * self._size:
            leverage = np.einsum("rd,rd->r", self._rows, self._rows)
            merit = leverage / size * (limit - self._square) + np.square(self._left)
            measures = (merit, self._left, -self._left)
            working = np.unique([_largest(measure, 2 * self._size) for measure in measures])
        rows, left = self._rows[working], self._left[working]
        weights = np.full(len(rows), 1 / len(rows))
        for iteration in range(iterations + 1):
            fit, gram, square = self._weighted_fit(rows, left, weights)
            room = max(limit - square, 1e-12 * limit)
            shape = np.linalg.inv(np.linalg.cholesky(gram)).T
            if iteration < iterations:
                leverage = np.square(rows @ shape).sum(axis=1)
                weights = weights * (leverage * room / size + np.square(left - rows @ fit)) + 1e-300
                weights /= weights.sum()
        return Ellipsoid(self._start + self._unit * fit, self._unit * room**0.5 * shape)

    def _weighted_fit(self, rows: Array, left: Array, weights: Array) -> tuple[Array, Array, float]:
        """The weighted least-squares fit, its Gram matrix and its mean square residual."""
        weighted = rows.T * ((1 - _EVEN) * weights)
        gram = weighted @ rows + _EVEN * self._gram
        moment = weighted @ left + _EVEN * self._moment
        fit = np.linalg.solve(gram, moment)
        total = (1 - _EVEN) * weights @ np.square(left) + _EVEN * self._square
        return fit, gram, max(float(total - moment @ fit), 0.0)

    def _result(self, fit: Array, lower: float, upper: float) -> Minimax:
        return Minimax(self._start + self._unit * fit, self._unit * lower, self._unit * upper)


def _largest(values: Array, count: int) -> Indices:
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, -count)[-count:])

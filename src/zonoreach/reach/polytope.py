"""Tightening one step's closed form against the polytope of parameters itself.

In the coordinates z of the enclosing ellipsoid, ‖z‖ <= 1 and |residuals - rows @ z| <= 1. Any
multipliers λ bound d · z by λ · residuals + ‖λ‖₁ + ‖d - rowsᵀλ‖, so a solver only proposes them.
"""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array
from zonoreach.reach import refine
from zonoreach.reach.feasible import Ellipsoid
from zonoreach.reach.step_model import StepModel
from zonoreach.sets import Zonotope

# A dense QP solver takes a tenth of a simplex solver's time here. The price of the quadratic term
# that it needs is at most a quarter of this share of the ellipsoid's reach.
_CURVATURE = 0.01
_ITERATIONS = 5000


class Tightener:
    """Narrows the steps of one envelope, warm-starting each program from the step before."""

    def __init__(self) -> None:
        self._warm_starts: dict[tuple[int, int], Array] = {}

    def __call__(
        self, model: StepModel, rows: Array, targets: Array, regressors: Zonotope, closed: Zonotope
    ) -> Zonotope:
        """Narrow the closed form `closed` of one set of regressors. `rows` are whitened."""
        if regressors.count and model.span.rank >= refine.MOST_PARAMETERS:
            return closed
        white = model.white(regressors)
        ranges = []
        for side, bound in enumerate(model.bound):
            ellipsoid = Ellipsoid(model.centers[side], model.axes[side])
            if white.count:
                ranges.append(
                    refine.prediction_range(rows, targets[:, side], bound, ellipsoid, white)
                )
                continue
            system = _constraints(model, side, rows, targets)
            direction = white.center @ ellipsoid.axes
            ends = [
                sign * self._support((side, sign), *system, sign * direction) for sign in (-1, 1)
            ]
            ranges.append(tuple(white.center @ ellipsoid.center + np.array(ends)))
        center, radius = model.predict(regressors)
        lower = np.maximum(np.array(ranges)[:, 0] - model.bound, center - radius)
        upper = np.minimum(np.array(ranges)[:, 1] + model.bound, center + radius)
        sets = model.enclose((lower + upper) / 2, (upper - lower) / 2)
        if model.frame is not None:  # a polygon about another centre can stick out
            sides = np.concatenate([model.frame.normals, -model.frame.normals])
            room = closed.support(sides) - sets.support(sides)
            if (room < -1e-4 * np.tile(radius, 2)).any():
                return closed
        return sets.padded(closed.count)

    def _support(
        self, key: tuple[int, int], rows: Array, residuals: Array, direction: Array
    ) -> float:
        """Return an upper bound on direction · z over the polytope."""
        import daqp

        length = float(np.linalg.norm(direction))
        if not 0 < length < np.inf:
            return length
        unit = direction / length
        start = {"dual_start": self._warm_starts[key]} if key in self._warm_starts else {}
        problem = np.eye(len(unit)), -unit / _CURVATURE, rows, residuals + 1, residuals - 1
        *_, flag, report = daqp.solve(*problem, primal_tol=1e-3, iter_limit=_ITERATIONS, **start)
        if flag < 0:  # it leaves no multipliers, and the ellipsoid's own bound stands
            self._warm_starts.pop(key, None)
            return length
        self._warm_starts[key] = report["lam"]
        multipliers = _CURVATURE * report["lam"]
        remainder = np.linalg.norm(unit - multipliers @ rows)
        reach = multipliers @ residuals + np.abs(multipliers).sum() + remainder
        return length * float(np.fmin(reach, 1.0))  # which also drops a NaN


def depths(model: StepModel, regressors: Array, targets: Array) -> Array:
    """Return how near each window's constraints come to the centre of a unit ellipsoid."""
    rows = model.span.coordinates(regressors)
    by_side = []
    for side in range(len(model.bound)):
        normals, residuals = _constraints(model, side, rows, targets)
        by_side.append((1 - np.abs(residuals)) / np.linalg.norm(normals, axis=1))
    return np.asarray(np.min(by_side, axis=0))


def work(model: StepModel, windows: int) -> int:
    """Estimate the operations that the programs of one measured query take."""
    return 2 * len(model.bound) * windows * (model.span.rank + 1) ** 2


def _constraints(model: StepModel, side: int, rows: Array, targets: Array) -> tuple[Array, Array]:
    """Return the rows and the residuals of one side, in the ellipsoid's coordinates."""
    bound = model.bound[side]
    residuals = (targets[:, side] - rows @ model.centers[side]) / bound
    return rows @ (model.axes[side] / bound), residuals

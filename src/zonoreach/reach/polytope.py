"""Tightening one step's closed form against the polytope of parameters itself.

In the coordinates z of the enclosing ellipsoid, ‖z‖ <= 1 and |left - rows @ z| <= 1. Any
multipliers λ bound d · z by λ · left + ‖λ‖₁ + ‖d - rowsᵀλ‖, so a solver only proposes them.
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
    """Starts each program from the windows that bound the same side at the step before."""

    def __init__(self) -> None:
        self._latest: dict[tuple[int, int], Array] = {}

    def __call__(
        self, model: StepModel, rows: Array, targets: Array, regressors: Zonotope, closed: Zonotope
    ) -> Zonotope:
        """A set within `closed`, for one set of regressors. `rows` are the windows', whitened."""
        if regressors.count and model.span.rank >= refine.MOST_PARAMETERS:
            return closed
        white, ranges = model.white(regressors), []
        for side, bound in enumerate(model.bound):
            around = Ellipsoid(model.centers[side], model.axes[side])
            if white.count:
                ranges.append(refine.prediction_range(rows, targets[:, side], bound, around, white))
                continue
            system, direction = _system(model, side, rows, targets), white.center @ around.axes
            ends = [sign * self._reach((side, sign), *system, sign * direction) for sign in (-1, 1)]
            ranges.append(tuple(white.center @ around.center + np.array(ends)))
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

    def _reach(self, key: tuple[int, int], rows: Array, left: Array, direction: Array) -> float:
        """An upper bound on direction · z."""
        import daqp

        length = float(np.linalg.norm(direction))
        if not 0 < length < np.inf:
            return length
        unit = direction / length
        start = {"dual_start": self._latest[key]} if key in self._latest else {}
        problem = np.eye(len(unit)), -unit / _CURVATURE, rows, left + 1, left - 1
        *_, flag, report = daqp.solve(*problem, primal_tol=1e-3, iter_limit=_ITERATIONS, **start)
        if flag < 0:  # it leaves no multipliers, and the ellipsoid's own bound stands
            self._latest.pop(key, None)
            return length
        self._latest[key], multipliers = report["lam"], _CURVATURE * report["lam"]
        remainder = np.linalg.norm(unit - multipliers @ rows)
        reach = multipliers @ left + np.abs(multipliers).sum() + remainder
        return length * float(np.fmin(reach, 1.0))  # which also drops a NaN


def depths(model: StepModel, regressors: Array, targets: Array) -> Array:
    """How near each window's constraints come to the centre of an ellipsoid, whose radius is 1."""
    rows = model.span.coordinates(regressors)
    systems = (_system(model, side, rows, targets) for side in range(len(model.bound)))
    return np.asarray(
        np.min([(1 - np.abs(left)) / np.linalg.norm(own, axis=1) for own, left in systems], axis=0)
    )


def work(model: StepModel, windows: int) -> int:
    """About how many operations the programs of one measured query take."""
    return 2 * len(model.bound) * windows * (model.span.rank + 1) ** 2


def _system(model: StepModel, side: int, rows: Array, targets: Array) -> tuple[Array, Array]:
    bound = model.bound[side]
    return rows @ (model.axes[side] / bound), (
        targets[:, side] - rows @ model.centers[side]
    ) / bound

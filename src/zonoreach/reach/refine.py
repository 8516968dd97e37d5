"""Bounds on a prediction over a set of regressors and the parameter polytope itself.

For a fixed parameter the extreme regressor is a corner of the set, so one LP a corner finds the
extreme prediction. Only the LP's multipliers are used: any multipliers give a valid bound, so a
solver that stops early or fails costs width, never soundness.
"""

from math import ceil
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.reach.feasible import Ellipsoid
from zonoreach.sets import Zonotope

MOST_PARAMETERS = 14  # beyond this the corners cost more time than they are worth
_GROUP = 8  # generators whose corners are visited together; the groups' bounds add up
_ROWS = 300  # constraints that an LP keeps


def prediction_range(
    rows: Array, targets: Array, bound: float, ellipsoid: Ellipsoid, regressors: Zonotope
) -> tuple[float, float]:
    """Bound θ · φ over φ in `regressors` and θ with |targets - rows @ θ| <= bound."""
    polytope = _Polytope(rows, targets, bound, ellipsoid)
    generators = regressors.generators[:, regressors.generators.any(axis=0)]
    groups = np.array_split(generators, max(ceil(generators.shape[1] / _GROUP), 1), axis=1)
    first = regressors.center + _corners(groups[0])
    rest = sum(polytope.support(_corners(group)) for group in groups[1:])
    return -polytope.support(-first) - rest, polytope.support(first) + rest


def _corners(generators: Array) -> Array:
    """List all signed sums of the columns, in Gray-code order so that LPs warm-start well."""
    index = np.arange(2 ** generators.shape[1])
    bits = ((index ^ (index >> 1))[:, None] >> np.arange(generators.shape[1])) & 1
    return np.asarray((2.0 * bits - 1) @ generators.T)


class _Polytope:
    """The parameters ellipsoid.center + bound · x with |residuals - rows @ x| <= 1."""

    def __init__(self, rows: Array, targets: Array, bound: float, ellipsoid: Ellipsoid) -> None:
        import highspy

        residuals = (targets - rows @ ellipsoid.center) / bound
        # Leaving rows out only enlarges the polytope. These cut deepest into the ellipsoid.
        depth = (1 - np.abs(residuals)) / np.linalg.norm(rows @ ellipsoid.axes, axis=1)
        kept = np.argsort(depth)[:_ROWS]
        self._rows = rows[kept]
        self._residuals = residuals[kept]
        self._bound = bound
        self._ellipsoid = ellipsoid
        count, size = self._rows.shape
        reach = np.linalg.norm(ellipsoid.axes, axis=1) / bound
        self._columns = np.arange(size, dtype=np.int32)
        self._solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._solver.setOptionValue("output_flag", False)
        self._solver.setOptionValue("presolve", "off")
        self._solver.addVars(size, -2 * reach, 2 * reach)
        starts = np.arange(count, dtype=np.int32) * size
        columns = np.tile(self._columns, count)
        low = self._residuals - 1
        high = self._residuals + 1
        entries = self._rows.astype(np.float64).ravel()
        self._solver.addRows(count, low, high, count * size, starts, columns, entries)

    def support(self, directions: Array) -> float:
        """Return an upper bound on θ · direction over the polytope and all `directions`."""
        nominal = directions @ self._ellipsoid.center
        ceilings = nominal + np.linalg.norm(directions @ self._ellipsoid.axes, axis=1)
        best = -np.inf
        for direction, base, ceiling in zip(directions, nominal, ceilings, strict=True):
            if ceiling > best:
                best = max(best, min(ceiling, base + self._excess(direction)))
        return float(best)

    def _excess(self, direction: Array) -> float:
        """Bound (θ - center) · direction by weak duality; the ellipsoid bounds the remainder."""
        self._solver.changeColsCost(len(direction), self._columns, -direction)
        self._solver.run()
        multipliers = -np.array(self._solver.getSolution().row_dual)
        if multipliers.shape != self._residuals.shape or not np.isfinite(multipliers).all():
            return np.inf
        remainder = (direction - multipliers @ self._rows) @ self._ellipsoid.axes
        certified = multipliers @ self._residuals + np.abs(multipliers).sum()
        return float(self._bound * certified + np.linalg.norm(remainder))

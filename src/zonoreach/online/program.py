"""The quadratic programs behind a plan. Inputs are in units of their logged range."""

from __future__ import annotations

from dataclasses import dataclass, replace

import daqp
import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.errors import SolverError

TOLERANCE = 1e-8  # by which the solver may miss a constraint
_FAR = 1e4  # anything larger only spoils the solver's arithmetic
PENALTY = 1e5  # on a squared violation, against a squared change
_OPTIMAL = 1


@dataclass(frozen=True, eq=False)
class Problem:
    """The x nearest `wanted` with slopes @ x <= ends, within `box`."""

    wanted: Array  # (size,)
    slopes: Array  # (constraints, size)
    ends: Array  # (constraints,)
    reserve: Array  # (constraints,): to be kept from the ends, unless that leaves no solution
    box: Array  # (2, size)
    bends: Array | None  # (constraints, size, size): the constraints' curvature, if it is known
    base: Array  # (size,): where the slopes were taken


class Programs:
    """Solves problems of one shape: exactly if it can, and else with the least violation."""

    def __init__(self, max_change: Array, insistence: float) -> None:
        """A change to the first row of inputs costs `insistence` times its size, beside its square.

        That keeps the row exactly as wanted while the later ones can make up for it.
        """
        self._exact = Program(max_change, insistence, soft=False)
        self._soft = Program(max_change, insistence, soft=True)

    def solve(self, problem: Problem) -> tuple[Array, bool]:
        """A solution, and whether it meets the constraints. Raises if the solver fails."""
        versions = [problem]
        if problem.reserve.any():
            versions.insert(0, replace(problem, ends=problem.ends - problem.reserve))
        for version in versions:
            if (x := self._exact.solve(version)) is not None:
                return x, True
        if (x := self._soft.solve(problem)) is None:
            raise SolverError(f"the QP solver failed (DAQP's exit flag is {self._soft.flag})")
        return x, False


class Program:
    """One DAQP workspace, set up at the first problem and warm-started from then on.

    Its variables are the inputs, the sizes of the first row's changes, and if soft the violations.
    An active-set method suits these problems: they are small, dense and badly conditioned.
    """

    def __init__(self, max_change: Array, insistence: float, *, soft: bool) -> None:
        self._max_change, self._insistence, self._soft = max_change, insistence, soft
        self._firsts = len(max_change) * bool(insistence)
        self._solver: daqp.Model | None = None
        self._slopes: Array | None = None
        self._prices: Array | None = None  # the multipliers of the limits
        self.flag = 0

    def solve(self, problem: Problem) -> Array | None:
        (count, size), firsts = problem.slopes.shape, self._firsts
        extra, wanted = firsts + count * self._soft, problem.wanted.clip(-_FAR, _FAR)
        steps = np.tile(self._max_change, size // len(self._max_change) - 1)
        limited, free = np.isfinite(steps), np.full(extra + count + 2 * firsts, np.inf)
        ends = (problem.ends.clip(-_FAR, _FAR), wanted[:firsts], -wanted[:firsts], steps[limited])
        data = {
            "f": np.concatenate([-wanted, [self._insistence] * firsts, np.zeros(extra - firsts)]),
            "bupper": np.concatenate([problem.box[1], free[:extra], *ends]),
            "blower": np.concatenate([problem.box[0], -free, -steps[limited]]),
        }
        if self._solver is None or problem.slopes is not self._slopes:
            self._slopes, data["A"] = problem.slopes, self._constraints(problem.slopes, limited)
        if self._solver is None or problem.bends is not None:
            data["H"] = np.eye(size + extra)
        if problem.bends is not None and self._prices is not None:
            bend = np.tensordot(self._prices, problem.bends, 1)  # as in Newton's method
            data["H"][:size, :size] += bend
            data["f"][:size] -= bend @ problem.base
        if self._solver is None:
            self._solver = daqp.Model()
            self._solver.settings = {"primal_tol": TOLERANCE}
            self.flag = self._solver.setup(**data)[0]
        else:
            self.flag = self._solver.update(**data)
        if self.flag < 0:  # the workspace is unusable
            self._solver = None
            return None
        x, _, self.flag, report = self._solver.solve()
        if self.flag != _OPTIMAL or not np.isfinite(x).all():
            return None
        prices = report["lam"][size + extra :][:count].clip(0)
        self._prices = prices if self._prices is None else (prices + self._prices) / 2
        return np.array(x[:size])

    def _constraints(self, slopes: Array, limited: Mask) -> Array:
        """Rows for the limits, the first row's changes, and the `limited` changes between rows."""
        (count, size), firsts, n_u = slopes.shape, self._firsts, len(self._max_change)
        inputs, slacks = np.eye(size), count * self._soft
        rows = [slopes, inputs[:firsts], -inputs[:firsts], (inputs[n_u:] - inputs[:-n_u])[limited]]
        matrix = np.zeros((sum(map(len, rows)), size + firsts + slacks))
        matrix[:, :size] = np.vstack(rows)
        matrix[count : count + 2 * firsts, size : size + firsts] = -np.tile(np.eye(firsts), (2, 1))
        matrix[:slacks, size + firsts :] = -np.eye(slacks) / np.sqrt(PENALTY)
        return matrix

"""The quadratic programs behind a plan, in the variables of `Moves`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import daqp
import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.errors import SolverError
from zonoreach.online.problem.holds import Previous
from zonoreach.online.search.blocking import FAR, Moves

TOLERANCE = 1e-8  # by which the solver may miss a constraint
PENALTY = 1e5  # on a squared violation. More breaks a limit less, and strains the solver
_OPTIMAL = 1  # DAQP's exit flag
_BACKTRACKS = 2  # for each variable. More find a first solution more often, and give up later


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise xᵀHx / 2 + gradient · x with slopes @ x <= ends, for x within `box`.

    H is `Moves.hessian`. The first variables are a plan's first row. Their distance from `wanted`
    has the L1 penalty `insistence`, which keeps them exactly there while later rows compensate.
    """

    gradient: Array  # (size,)
    wanted: Array  # (chosen inputs,), or empty if nothing is insisted on
    insistence: Array
    slopes: Array  # (constraints, size)
    ends: Array  # (constraints,)
    reserve: Array  # (constraints,): to be kept from the ends, as far as it can be
    box: Array  # (2, size)
    curvatures: Array | None  # (last constraints, size, size): their Hessians, if known
    base: Array  # (size,): where the slopes were taken
    previous: Previous | None  # what the plan follows


class Programs:
    """Solves problems of one shape: exactly if it can, and else with the least violation."""

    def __init__(self, moves: Moves, weights: Array, branches: int) -> None:
        """Take the `weights` of the violations, and the `branches` to spend on a lower cost."""
        self._exact = Program(moves, None)
        self._soft = Program(moves, weights)
        self._gaps = moves.gaps
        self._branches = branches
        self._hessian = moves.hessian
        self._moves = moves

    def solve(self, problem: Problem) -> tuple[Array, bool]:
        """Return a solution, and whether it meets the constraints. Raise if the solver fails."""
        reserved = replace(problem, ends=problem.ends - problem.reserve)
        versions = [reserved]
        # A price cannot keep an input that switches where it is wanted, so that is tried first.
        gap_variables = self._gaps[0]
        pinned = gap_variables[gap_variables < len(problem.wanted)]
        if len(pinned):
            box = problem.box.copy()
            box[:, pinned] = problem.wanted[pinned].clip(*box[:, pinned])
            versions.insert(0, replace(reserved, box=self._moves.narrowed(box, problem.previous)))
        for version in versions:
            x = self._branch_and_bound(self._exact, version)
            if x is not None:
                return x, True
        x = self._branch_and_bound(self._soft, reserved)
        if x is None:
            raise SolverError(f"the QP solver failed (DAQP's exit flag is {self._soft.flag})")
        if (problem.slopes @ x <= problem.ends).all():  # with as much of the reserve as there is
            return x, True
        # Giving up the reserve must not let the wanted inputs pull the plan to the limits.
        nearest = replace(problem, gradient=-self._hessian @ x, insistence=0 * problem.insistence)
        unreserved = self._branch_and_bound(self._exact, nearest) if problem.reserve.any() else None
        return (x, False) if unreserved is None else (unreserved, True)

    def _branch_and_bound(self, program: Program, problem: Problem) -> Array | None:
        """Search depth first: a variable that lies in a gap goes to either side of it.

        DAQP's own branching knows two settings only, and has no answer when its time is up.
        """
        variables, (lower, upper) = self._gaps
        first = program.solve(problem)
        if first is None or not len(variables):
            return None if first is None else first[1]
        stack = [(*first, problem.box)]
        best = None
        best_cost = np.inf
        for tried in range(self._branches + (1 + _BACKTRACKS) * len(variables)):
            if not stack or (best is not None and tried >= self._branches):
                break
            cost, x, box = stack.pop()
            if cost >= best_cost - TOLERANCE:
                continue
            inside = np.minimum(x[variables] - lower, upper - x[variables]) > 10 * TOLERANCE
            if not inside.any() and self._moves.keeps_holds(x, problem.previous):
                best, best_cost = x, cost
                continue
            sides = []
            for side in self._split(box, inside):
                side = self._moves.narrowed(side, problem.previous)
                solution = program.within(side) if (side[0] <= side[1]).all() else None
                if solution is not None:
                    sides.append((*solution, side))
            stack += sorted(sides, key=lambda side: -side[0])
        return best

    def _split(self, box: Array, inside: Mask) -> list[Array]:
        """Split `box` on either side of one gap. The solution lies `inside` some gaps.

        An input with a hold time is settled in the order of its rows, so that its switches show.
        """
        variables, (lower, upper) = self._gaps
        undecided = (box[0, variables] < upper) & (lower < box[1, variables])
        held = self._moves.actuators.holds.rows[self._moves.inputs[variables]] > 1
        gaps = np.flatnonzero(inside | (undecided & held))
        if not len(gaps):
            return []
        # The last variable goes first, since it may be held for long.
        last = np.flatnonzero(inside & (variables == box.shape[1] - 1))
        gap = last[0] if len(last) else gaps[0]
        below, above = box.copy(), box.copy()
        below[1, variables[gap]], above[0, variables[gap]] = lower[gap], upper[gap]
        return [below, above]


class Program:
    """One DAQP workspace, set up at the first problem and warm-started from then on.

    Its variables are the moves, the sizes of the first row's changes, and with `weights` the
    violations. An active-set method suits these problems: they are small, dense and badly
    conditioned.
    """

    def __init__(self, moves: Moves, weights: Array | None) -> None:
        self._moves, self._weights, self._hessian = moves, weights, moves.hessian
        self._solver: daqp.Model | None = None
        self._slopes: Array | None = None
        self._multipliers: Array | None = None  # of the curved constraints, smoothed
        self._bounds: dict[str, Array] = {}
        self._curved_rows = slice(0)
        self.flag = 0

    def solve(self, problem: Problem) -> tuple[float, Array] | None:
        """Return the least cost and its variables, or None if the solver finds none."""
        count, size = problem.slopes.shape
        first_row = len(problem.wanted)
        _, least, most = self._moves.ties
        extra = first_row + (0 if self._weights is None else count)
        unbounded = np.full(extra + count + 2 * first_row, np.inf)
        ends = (problem.ends.clip(-FAR, FAR), problem.wanted, -problem.wanted, most)
        self._bounds = {
            "bupper": np.concatenate([problem.box[1], unbounded[:extra], *ends]),
            "blower": np.concatenate([problem.box[0], -unbounded, least]),
        }
        linear = np.concatenate([problem.gradient, problem.insistence, np.zeros(extra - first_row)])
        data = {"f": linear, **self._bounds}
        if self._solver is None or problem.slopes is not self._slopes:
            self._slopes = problem.slopes
            data["A"] = self._constraints(problem.slopes, first_row)
        if self._solver is None or problem.curvatures is not None:
            data["H"] = np.eye(size + extra)
            data["H"][:size, :size] = self._hessian
        if problem.curvatures is not None:
            end = size + extra + count
            self._curved_rows = slice(end - len(problem.curvatures), end)
            if self._multipliers is not None:  # the Hessian of the Lagrangian
                curvature = np.tensordot(self._multipliers, problem.curvatures, 1)
                data["H"][:size, :size] += curvature
                linear[:size] -= curvature @ problem.base
        if self._solver is None:
            self._solver = daqp.Model()
            self._solver.settings = {"primal_tol": TOLERANCE}
            return self._run_solver(self._solver.setup(**data)[0])
        return self._run_solver(self._solver.update(**data))

    def within(self, box: Array) -> tuple[float, Array] | None:
        """Solve the last problem again, in another box."""
        if self._solver is None:
            return None
        self._bounds["blower"][: box.shape[1]], self._bounds["bupper"][: box.shape[1]] = box
        return self._run_solver(self._solver.update(**self._bounds))

    def _run_solver(self, flag: int) -> tuple[float, Array] | None:
        assert self._solver is not None
        if flag < 0:  # the workspace is unusable
            self._solver = None
            self.flag = flag
            return None
        x, cost, self.flag, report = self._solver.solve()
        if self.flag != _OPTIMAL or not np.isfinite(x).all():
            return None
        multipliers = report["lam"][self._curved_rows].clip(0)
        if len(multipliers):
            last = self._multipliers
            self._multipliers = multipliers if last is None else (multipliers + last) / 2
        return cost, np.array(x[: len(self._hessian)])

    def _constraints(self, slopes: Array, first_row: int) -> Array:
        """Return the rows for the limits, the first row's changes, and the ties between knots."""
        (count, size), weights = slopes.shape, self._weights
        rows = np.vstack(
            [slopes, np.eye(first_row, size), -np.eye(first_row, size), self._moves.ties[0]]
        )
        sizes = np.zeros((len(rows), first_row))
        sizes[count : count + 2 * first_row] = -np.tile(np.eye(first_row), (2, 1))
        if weights is None:
            return np.hstack([rows, sizes])
        return np.hstack([rows, sizes, -np.eye(len(rows), count) / np.sqrt(PENALTY * weights)])

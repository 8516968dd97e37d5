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
    """The cheapest x with slopes @ x <= ends, within `box`.

    The first variables are the first row of a plan. Their distance from `wanted` costs
    `insistence` times its size, which keeps them exactly there while later ones can make up for it.
    """

    gradient: Array  # (size,)
    wanted: Array  # (chosen inputs,), or empty if nothing is insisted on
    insistence: Array
    slopes: Array  # (constraints, size)
    ends: Array  # (constraints,)
    reserve: Array  # (constraints,): to be kept from the ends, as far as it can be
    box: Array  # (2, size)
    bends: Array | None  # (last constraints, size, size): their curvature, if it is known
    base: Array  # (size,): where the slopes were taken
    previous: Previous | None  # what the plan follows


class Programs:
    """Solves problems of one shape: exactly if it can, and else with the least violation."""

    def __init__(self, moves: Moves, weights: Array, branches: int) -> None:
        """`weights` are those of the violations. A cheaper solution is worth so many `branches`."""
        self._exact, self._soft = Program(moves, None), Program(moves, weights)
        self._gaps, self._branches, self._hessian = moves.gaps, branches, moves.hessian
        self._moves = moves

    def solve(self, problem: Problem) -> tuple[Array, bool]:
        """A solution, and whether it meets the constraints. Raises if the solver fails."""
        reserved = replace(problem, ends=problem.ends - problem.reserve)
        versions = [reserved]
        # A price cannot keep an input that switches where it is wanted, so that is tried first.
        if len(pinned := self._gaps[0][self._gaps[0] < len(problem.wanted)]):
            box = problem.box.copy()
            box[:, pinned] = problem.wanted[pinned].clip(*box[:, pinned])
            versions.insert(0, replace(reserved, box=self._moves.narrowed(box, problem.previous)))
        for version in versions:
            if (x := self._around_gaps(self._exact, version)) is not None:
                return x, True
        if (x := self._around_gaps(self._soft, reserved)) is None:
            raise SolverError(f"the QP solver failed (DAQP's exit flag is {self._soft.flag})")
        if (problem.slopes @ x <= problem.ends).all():  # with as much of the reserve as there is
            return x, True
        # Giving up the reserve must not let the wanted inputs pull the plan to the limits.
        nearest = replace(problem, gradient=-self._hessian @ x, insistence=0 * problem.insistence)
        found = self._around_gaps(self._exact, nearest) if problem.reserve.any() else None
        return (x, False) if found is None else (found, True)

    def _around_gaps(self, program: Program, problem: Problem) -> Array | None:
        """Branch and bound, depth first: a variable that lies in a gap goes to either side of it.

        DAQP's own knows two settings only, and has no answer when its time is up.
        """
        variables, (lower, upper) = self._gaps
        first = program.solve(problem)
        if first is None or not len(variables):
            return None if first is None else first[1]
        waiting, best, least = [(*first, problem.box)], None, np.inf
        for tried in range(self._branches + (1 + _BACKTRACKS) * len(variables)):
            if not waiting or (best is not None and tried >= self._branches):
                break
            cost, x, box = waiting.pop()
            if cost >= least - TOLERANCE:
                continue
            inside = np.minimum(x[variables] - lower, upper - x[variables]) > 10 * TOLERANCE
            if not inside.any() and self._moves.keeps_holds(x, problem.previous):
                best, least = x, cost
                continue
            sides = []
            for side in self._split(box, inside):
                side = self._moves.narrowed(side, problem.previous)
                if (side[0] <= side[1]).all() and (found := program.within(side)) is not None:
                    sides.append((*found, side))
            waiting += sorted(sides, key=lambda side: -side[0])
        return best

    def _split(self, box: Array, inside: Mask) -> list[Array]:
        """The parts of `box` on either side of one gap. A solution lies `inside` some gaps.

        An input with a hold time is settled in the order of its rows, so that its switches show.
        """
        variables, (lower, upper) = self._gaps
        undecided = (box[0, variables] < upper) & (lower < box[1, variables])
        held = self._moves.actuators.holds.rows[self._moves.inputs[variables]] > 1
        if not len(gaps := np.flatnonzero(inside | (undecided & held))):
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
        self._prices: Array | None = None  # the multipliers of the constraints that bend
        self._bounds: dict[str, Array] = {}
        self._bent = slice(0)
        self.flag = 0

    def solve(self, problem: Problem) -> tuple[float, Array] | None:
        """The least cost and its variables, if there are any."""
        (count, size), firsts = problem.slopes.shape, len(problem.wanted)
        _, least, most = self._moves.ties
        extra = firsts + (0 if self._weights is None else count)
        free = np.full(extra + count + 2 * firsts, np.inf)
        ends = (problem.ends.clip(-FAR, FAR), problem.wanted, -problem.wanted, most)
        self._bounds = {
            "bupper": np.concatenate([problem.box[1], free[:extra], *ends]),
            "blower": np.concatenate([problem.box[0], -free, least]),
        }
        linear = np.concatenate([problem.gradient, problem.insistence, np.zeros(extra - firsts)])
        data = {"f": linear, **self._bounds}
        if self._solver is None or problem.slopes is not self._slopes:
            self._slopes, data["A"] = problem.slopes, self._constraints(problem.slopes, firsts)
        if self._solver is None or problem.bends is not None:
            data["H"] = np.eye(size + extra)
            data["H"][:size, :size] = self._hessian
        if problem.bends is not None:
            self._bent = slice(size + extra + count - len(problem.bends), size + extra + count)
            if self._prices is not None:
                bend = np.tensordot(self._prices, problem.bends, 1)  # as in Newton's method
                data["H"][:size, :size] += bend
                linear[:size] -= bend @ problem.base
        if self._solver is None:
            self._solver = daqp.Model()
            self._solver.settings = {"primal_tol": TOLERANCE}
            return self._solved(self._solver.setup(**data)[0])
        return self._solved(self._solver.update(**data))

    def within(self, box: Array) -> tuple[float, Array] | None:
        """The last problem again, in another box."""
        if self._solver is None:
            return None
        self._bounds["blower"][: box.shape[1]], self._bounds["bupper"][: box.shape[1]] = box
        return self._solved(self._solver.update(**self._bounds))

    def _solved(self, flag: int) -> tuple[float, Array] | None:
        assert self._solver is not None
        if flag < 0:  # the workspace is unusable
            self._solver, self.flag = None, flag
            return None
        x, cost, self.flag, report = self._solver.solve()
        if self.flag != _OPTIMAL or not np.isfinite(x).all():
            return None
        if len(prices := report["lam"][self._bent]):
            prices = prices.clip(0)
            self._prices = prices if self._prices is None else (prices + self._prices) / 2
        return cost, np.array(x[: len(self._hessian)])

    def _constraints(self, slopes: Array, firsts: int) -> Array:
        """Rows for the limits, the first row's changes, and the ties between knots."""
        (count, size), weights = slopes.shape, self._weights
        rows = np.vstack([slopes, np.eye(firsts, size), -np.eye(firsts, size), self._moves.ties[0]])
        sizes = np.zeros((len(rows), firsts))
        sizes[count : count + 2 * firsts] = -np.tile(np.eye(firsts), (2, 1))
        if weights is None:
            return np.hstack([rows, sizes])
        return np.hstack([rows, sizes, -np.eye(len(rows), count) / np.sqrt(PENALTY * weights)])

"""The search for the nearest plan that keeps to the limits. It proposes; a verdict decides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.online.problem.holds import Previous
from zonoreach.online.problem.judge import Judge
from zonoreach.online.problem.nominal import Nominal
from zonoreach.online.search.blocking import Moves
from zonoreach.online.search.linearisation import Scaling, slopes_at
from zonoreach.online.search.qp import TOLERANCE, Problem, Programs

_CORRECTIONS = 3  # of one linearisation. More reach a curved limit more often, at a query each
_LEAST_STEP = 1e-3  # of the logged range. Smaller steps come nearer, and take more rounds
# A filter keeps a curved model's slopes for so many steps, unless its plan has moved by so much of
# the logged range. Old slopes cost only nearness, since every plan is checked.
_SLOPES_AGE = 20
_SLOPES_REACH = 0.1
_PACE = 0.02  # of the logged range, to win back a lost reserve. More is sooner, and less calm


@dataclass(frozen=True, eq=False)
class Effort:
    """How hard to look, and what to prefer among safe plans."""

    rounds: int  # of linearising a curved model, at most
    branches: int = 0  # of branch and bound, that a cheaper choice of settings is worth
    single_plan: bool = True  # False: it is asked at every sample, and any plan that fits will do
    calm: float = 0.0  # as in `Moves`
    insistence: float = 0.0  # as in `Problem`
    reserve: Array | None = None  # (steps, n_y): room to keep from the limits, if it can be had


@dataclass(frozen=True, eq=False)
class Request:
    """One question to a planner."""

    judge: Judge
    wanted: Array  # (rows, n_u)
    previous: Previous | None
    held_back: Mask  # (n_u,): inputs that the last step changed, and that now move reluctantly


@dataclass(frozen=True, eq=False)
class Candidate:
    plan: Array  # (rows, n_u)
    margins: Array  # (count,)

    @property
    def fits(self) -> bool:
        return bool((self.margins >= 0).all())

    @property
    def bounded(self) -> bool:
        return bool((self.margins > -np.inf).all())


class Search:
    """One quadratic program for an affine model, or a trust-region sequence for a curved one."""

    def __init__(self, moves: Moves, nominal: Nominal | None, effort: Effort) -> None:
        self._moves, self._nominal, self._effort = moves, nominal, effort
        self._solving: tuple[Scaling, Programs] | None = None
        self._slopes: Array = np.zeros(0)
        self._sensitivity: Array = np.zeros(0)  # how far all variables can move each margin
        self._backoff: Array = np.zeros(0)
        self._linearised_at: Array = np.zeros(0)
        self._age = 0

    def start(self, request: Request, plan: Array) -> Array:
        """Return a plan that the variables can make, near one that the actuators can follow."""
        moves = self._moves
        made = moves.plan(moves.variables(plan), request.wanted)
        return moves.actuators.clipped(made, request.previous)

    def __call__(self, request: Request, start: Array) -> Candidate:
        """Return the best plan found from one that `start` gave. Raise if the solver fails."""
        judge, effort = request.judge, self._effort
        best = Candidate(start, judge.estimate(start))
        if not best.bounded:  # no slope leads out of an unbounded set
            return best
        stale = not self._slopes_still_serve(judge, start)
        radius = np.inf
        for _ in range(effort.rounds):
            if stale:
                self._linearise(judge, best.plan)
            trial = self._step(request, best, radius)
            if judge.affine:
                return trial
            length = np.abs((trial.plan - best.plan) / self._moves.actuators.unit).max()
            better = self._merit(request, trial) < self._merit(request, best)
            # Where a curve is flat, its slopes can fling a plan far off for next to no room.
            if trial.fits and not effort.single_plan and (better or length < _SLOPES_REACH):
                return trial
            stale = better or self._age > 0
            if better:
                best = trial
                radius = 2 * radius
            elif not self._age:
                radius = length / 4
            if not self._age and length < _LEAST_STEP:
                break
        return best

    def _slopes_still_serve(self, judge: Judge, plan: Array) -> bool:
        if self._solving is None or judge.affine:
            return self._solving is not None
        self._age += 1
        moved = np.abs(self._moves.variables(plan) - self._linearised_at).max()
        quick = not self._effort.single_plan and not judge.curved
        return quick and self._age < _SLOPES_AGE and bool(moved < _SLOPES_REACH)

    def _linearise(self, judge: Judge, plan: Array) -> None:
        moves = self._moves
        slopes = slopes_at(judge, self._moves, self._nominal, plan)
        if self._solving is None:
            scaling = Scaling.of(judge, moves, plan, slopes, self._effort.reserve)
            self._solving = scaling, Programs(moves, scaling.weights, self._effort.branches)
        self._slopes = slopes / self._solving[0].scales[:, None]
        self._sensitivity = np.abs(self._slopes).sum(axis=1)
        # The solver may miss a constraint by its tolerance, and a verdict allows for nothing.
        self._backoff = TOLERANCE * (100 * self._sensitivity + (self._sensitivity > 0))
        self._linearised_at = moves.variables(plan)
        self._age = 0

    def _step(self, request: Request, base: Candidate, radius: float) -> Candidate:
        """Solve the linearised problem, and correct its margins for what that left out."""
        assert self._solving is not None
        (scaling, programs), moves, slopes = self._solving, self._moves, self._slopes
        actuators = moves.actuators
        wanted = request.wanted
        origin = moves.variables(base.plan)
        previous = request.previous
        box = moves.box(previous)
        if radius < np.inf:  # an input that switches cannot take a small step
            reach = np.where([actuators.switches(index) for index in moves.inputs], np.inf, radius)
            box = np.stack([np.maximum(box[0], origin - reach), np.minimum(box[1], origin + reach)])
        in_reach = base.margins / scaling.scales + _PACE * self._sensitivity
        reserve = np.minimum(scaling.reserve, np.maximum(in_reach, 0))
        backoff = self._backoff
        cost = self._cost(request)
        trial = base
        at = origin
        for _ in range(1 + _CORRECTIONS):
            ends = trial.margins / scaling.scales - backoff + slopes @ at
            problem = Problem(
                *cost, slopes, ends, reserve, box, scaling.curvatures, origin, previous
            )
            x, met = programs.solve(problem)
            plan = moves.plan(x, wanted)
            plan = np.where(np.abs(plan - wanted) < TOLERANCE * actuators.unit, wanted, plan)
            plan = actuators.clipped(plan, previous)
            trial = Candidate(plan, request.judge.outlook(plan).margins)
            if trial.fits or not met or not trial.bounded:
                break
            at = moves.variables(plan)
            backoff = backoff + np.maximum(-trial.margins / scaling.scales, 0) / 2
        return trial

    def _cost(self, request: Request) -> tuple[Array, Array, Array]:
        """Return the `gradient`, `wanted` and `insistence` of a `Problem`."""
        moves, wanted, held_back = self._moves, request.wanted, request.held_back
        before = wanted[0] if request.previous is None else request.previous.inputs
        gradient = moves.gradient(wanted, np.where(held_back, before, wanted[0]))
        insistence = self._effort.insistence * np.where(held_back, 0.01, 1)[moves.actuators.chosen]
        insistence = insistence[insistence > 0]  # all, or none
        return gradient, moves.variables(wanted)[: len(insistence)], insistence

    def _merit(self, request: Request, candidate: Candidate) -> tuple[float, float]:
        """Rank a candidate by its violation, and then by its change. Less is better."""
        broken = np.minimum(candidate.margins, 0)
        if self._solving is not None:
            broken = broken * np.sqrt(self._solving[0].weights) / self._solving[0].scales
        change = (candidate.plan - request.wanted)[
            : self._moves.counted
        ] / self._moves.actuators.unit
        return float(np.nan_to_num(broken @ broken, nan=np.inf)), float(np.square(change).sum())

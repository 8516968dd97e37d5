"""The search for the nearest plan that keeps to the limits. It proposes; a verdict decides."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.online import model
from zonoreach.online.actuators import Actuators
from zonoreach.online.judge import Judge
from zonoreach.online.program import TOLERANCE, Problem, Programs
from zonoreach.online.slopes import Survey, slopes_at

# How far the inputs move a step, against the step that they move most. Below it no reserve is kept,
# since it would take huge inputs; a higher value leaves more steps without one.
_LEAST_SENSITIVITY = 0.02
_CORRECTIONS = 3  # of one linearisation. More reach a curved limit more often, at a query each
_LEAST_STEP = 1e-3  # of the logged range. Smaller steps come nearer, and take more rounds


@dataclass(frozen=True)
class Effort:
    """How hard to look, and what to prefer among safe plans."""

    rounds: int  # of linearising a curved model, at most
    gain: float  # the share of the cost that is worth another round
    insistence: float = 0.0  # the price of a change to the first row, beside its square
    reserve: float = 0.0  # room to keep at later steps if it can be had, in radii of the first set


@dataclass(frozen=True, eq=False)
class Request:
    judge: Judge
    wanted: Array  # (rows, n_u)
    previous: Array | None  # the input before the plan's first row
    box: Array  # (2, rows, n_u): where to look


@dataclass(frozen=True, eq=False)
class Candidate:
    plan: Array  # (rows, n_u)
    margins: Array  # (count,)

    @property
    def fits(self) -> bool:
        return bool((self.margins >= 0).all())


class Search:
    """One quadratic program for an affine model, and a sequence of them for a curved one."""

    def __init__(self, actuators: Actuators, effort: Effort) -> None:
        self._actuators, self._effort = actuators, effort
        self._programs = Programs(actuators.max_change / actuators.unit, effort.insistence)
        self._survey: Survey | None = None
        self._slopes: Array = np.zeros(0)

    def __call__(self, request: Request, start: Array) -> Candidate:
        """The best plan found from `start`. Raises SolverError if the solver fails."""
        relaxed = self._descend(request, start)
        if request.judge.faces_sensor_end and not request.judge.affine:
            relaxed = self._from_held_inputs(request, relaxed)
        return self._around_gaps(request, relaxed) or relaxed

    def _from_held_inputs(self, request: Request, best: Candidate) -> Candidate:
        """Starts anew until a plan fits.

        A model of clipped readings bends over near the sensor's end, where its slopes lead a
        search further out.
        """
        low, high = request.box
        for start in ((low + high) / 2, low, high):
            if best.fits:
                break
            found = self._descend(request, start)
            if self._merit(request, found) < self._merit(request, best):
                best = found
        return best

    def _around_gaps(self, request: Request, found: Candidate) -> Candidate | None:
        """Moves each input that lies in a gap to one side of it, earliest first."""
        gaps = model.input_gaps(request.judge.predictor)
        for _ in range(found.plan.size * len(gaps)):
            entered = [
                (int(row), index, lower, upper)
                for index, lower, upper in gaps
                for row in np.flatnonzero(
                    (lower < found.plan[:, index]) & (found.plan[:, index] < upper)
                )
            ]
            if not entered:
                break
            row, index, lower, upper = min(entered)
            below, above, tried = request.box.copy(), request.box.copy(), []
            below[1, row, index], above[0, row, index] = lower, upper
            nearer_above = found.plan[row, index] > (lower + upper) / 2
            for box in (above, below) if nearer_above else (below, above):
                if self._actuators.can_follow(box):
                    side = replace(request, box=box)
                    tried.append((side, self._descend(side, found.plan)))
                    if tried[-1][1].fits:
                        break
            if not tried:
                return None
            request, found = min(tried, key=lambda pair: self._merit(*pair))
        return found

    def _descend(self, request: Request, start: Array) -> Candidate:
        judge, actuators = request.judge, self._actuators
        start = actuators.clipped(start, request.previous, request.box)
        if judge.affine and self._survey is not None:
            # Any plan will do as a base, and the judge has just measured an allowed wanted one.
            near = (request.wanted <= actuators.high) & (request.wanted >= actuators.low)
            if near.all() and actuators.allow(request.wanted, request.previous):
                start = request.wanted
            best = Candidate(start, judge.margins(start))
        else:
            best = self._linearise(judge, start)
        if not np.isfinite(best.margins).all():  # no slope leads out of an unbounded set
            return best
        if judge.affine:
            return self._step(request, best, np.inf)
        radius, stale = np.inf, False
        for _ in range(self._effort.rounds):
            if stale:
                self._linearise(judge, best.plan)
            found = self._step(request, best, radius)
            length = np.abs((found.plan - best.plan) / actuators.unit).max()
            old, new = self._merit(request, best), self._merit(request, found)
            # A reserve can make the better plan the dearer one.
            if stale := new < old or bool(found.fits and self._effort.reserve):
                best, radius = found, 2 * radius
            else:
                radius = length / 4
            gains = np.abs(np.subtract(new, old)) > self._effort.gain * np.array(old)
            if length < _LEAST_STEP or not gains[0 if new[0] else 1]:
                break
        return best

    def _step(self, request: Request, base: Candidate, radius: float) -> Candidate:
        """The solution of the problem as linearised, corrected for what that left out."""
        assert self._survey is not None
        actuators, survey, slopes = self._actuators, self._survey, self._slopes
        here, wanted = self._scaled(base.plan), self._scaled(request.wanted)
        low, high = self._scaled(request.box)
        box = np.stack([np.maximum(low, here - radius), np.minimum(high, here + radius)])
        sensitivity = np.linalg.norm(slopes, axis=1)
        reserve = self._effort.reserve * survey.radii * (sensitivity > _LEAST_SENSITIVITY)
        # The solver may miss a constraint by its tolerance, and a verdict allows for nothing.
        spare: Array = TOLERANCE * (100 * sensitivity + (sensitivity > 0))
        found = base
        for _ in range(1 + _CORRECTIONS):
            ends = found.margins / survey.scales - spare + slopes @ self._scaled(found.plan)
            problem = Problem(wanted, slopes, ends, reserve, box, survey.bends, here)
            x, met = self._programs.solve(problem)
            plan: Array = actuators.origin + actuators.unit * x.reshape(base.plan.shape)
            kept = (np.abs(x - wanted) < TOLERANCE).reshape(plan.shape)
            plan = np.where(kept, request.wanted, plan)
            plan = actuators.clipped(plan, request.previous, request.box)
            if request.judge.affine:  # the slopes are exact
                used = slopes @ (self._scaled(plan) - here)
                return Candidate(plan, base.margins - used * survey.scales)
            found = Candidate(plan, request.judge.margins(plan))
            if found.fits or not met or not np.isfinite(found.margins).all():
                break
            spare = spare + np.maximum(-found.margins / survey.scales, 0) / 2
        return found

    def _linearise(self, judge: Judge, plan: Array) -> Candidate:
        margins, slopes = slopes_at(judge, self._actuators, plan)
        if np.isfinite(margins).all():
            self._survey = self._survey or Survey.of(judge, self._actuators, plan, slopes)
            self._slopes = slopes / self._survey.scales[:, None]
        return Candidate(plan, margins)

    def _merit(self, request: Request, found: Candidate) -> tuple[float, float]:
        """Less is better: first the violation, and then the change."""
        scales = self._survey.scales if self._survey else 1.0
        violation = np.square(np.minimum(found.margins / scales, 0)).sum()
        change = np.abs(found.plan - request.wanted) / self._actuators.unit
        cost = np.square(change).sum() / 2
        if self._effort.insistence:
            cost += (self._effort.insistence * change[0] + change[0] ** 2 / 2).sum()
        return float(np.nan_to_num(violation, nan=np.inf)), float(cost)

    def _scaled(self, plans: Array) -> Array:
        scaled = (plans - self._actuators.origin) / self._actuators.unit
        return np.asarray(scaled.reshape(*plans.shape[:-2], -1))

"""The search for the nearest plan that keeps to the limits. It proposes; a verdict decides."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.predictor import Predictor
from zonoreach.safety import model
from zonoreach.safety.actuators import Actuators
from zonoreach.safety.judge import Judge
from zonoreach.safety.program import TOLERANCE, Problem, Programs

_PROBE = 1e-3  # of the logged range: well above the rounding of a float32 network
_WIDE_PROBE = 1e-2
_LEAST_GRIP = 0.02  # of the inputs on a step, against the step that they move most
_CORRECTIONS = 3
_LEAST_STEP = 1e-3  # of the logged range


@dataclass(frozen=True)
class Manner:
    """How hard to look, and what to prefer among safe plans."""

    rounds: int  # of linearising a curved model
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
    margins: Array  # (tubes, horizon, limits)

    @property
    def fits(self) -> bool:
        return bool((self.margins >= 0).all())


class Search:
    """One quadratic program for an affine model, and a sequence of them for a curved one."""

    def __init__(
        self, predictor: Predictor, actuators: Actuators, require: str, manner: Manner
    ) -> None:
        self._actuators, self._manner = actuators, manner
        self._affine = require == "calibrated" and model.is_affine(predictor)
        self._gaps = model.input_gaps(predictor)
        self._programs: Programs | None = None
        self._bends: Array | None = None
        self._slopes = self._scales = self._reserve = np.zeros(0)

    def __call__(self, request: Request, start: Array) -> Candidate:
        """The best plan found from `start`. Raises SolverError if the solver fails."""
        relaxed = self._descend(request, start)
        return self._around_gaps(request, relaxed) or relaxed

    def _around_gaps(self, request: Request, found: Candidate) -> Candidate | None:
        """Moves each input that lies in a gap to one side of it, earliest first."""
        for _ in range(found.plan.size * len(self._gaps)):
            entered = [
                (int(row), index, lower, upper)
                for index, lower, upper in self._gaps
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
        if self._affine and self._actuators.allow(request.wanted, request.previous):
            start = request.wanted  # any plan will do, and the judge has just measured this one
        best = self._candidate(request, start)
        if not np.isfinite(best.margins).all():  # no slope leads out of an unbounded set
            return best
        if self._affine:
            if self._programs is None:
                self._linearise(request, best)
            return self._step(request, best, np.inf)
        radius, moved = np.inf, True
        for round_ in range(self._manner.rounds):
            if moved:
                self._linearise(request, best)
            found = self._step(request, best, radius)
            length = np.abs((found.plan - best.plan) / self._actuators.unit).max()
            old, new = self._merit(request, best), self._merit(request, found)
            # The start may lie outside the domain, so a first step is not held to its cost.
            if moved := new < old or (not round_ and found.fits):
                best, radius = found, 2 * radius
            else:
                radius = length / 4
            settled = np.allclose(new, old, rtol=self._manner.gain / 10, atol=0)
            if settled or length < _LEAST_STEP:
                break
        return best

    def _step(self, request: Request, base: Candidate, radius: float) -> Candidate:
        """The solution of the problem as linearised, corrected for what that left out."""
        assert self._programs is not None
        here = self._scaled(base.plan)
        box = self._scaled(request.box)
        box = np.stack([np.maximum(box[0], here - radius), np.minimum(box[1], here + radius)])
        ball = self._ball(request.judge, base.plan)
        # The solver may miss a constraint by its tolerance, and a verdict allows for nothing.
        grip = np.linalg.norm(self._slopes, axis=1)
        spare: Array = TOLERANCE * (100 * grip + (grip > 0))
        reserve = self._reserve * (grip > _LEAST_GRIP)
        found = base
        for _ in range(1 + _CORRECTIONS):
            room = (found.margins / self._scales).ravel()
            ends = room - spare + self._slopes @ self._scaled(found.plan)
            problem = Problem(
                self._scaled(request.wanted),
                self._slopes,
                ends,
                reserve,
                box,
                ball,
                self._bends,
                here,
            )
            x, met = self._programs.solve(problem)
            close = (np.abs(x - problem.wanted) < TOLERANCE).reshape(base.plan.shape)
            plan = self._actuators.origin + self._actuators.unit * x.reshape(base.plan.shape)
            plan = np.where(close, request.wanted, plan)
            if self._affine:  # the slopes are exact
                plan = self._actuators.clipped(plan, request.previous, request.box)
                used = (self._slopes @ (self._scaled(plan) - here)).reshape(base.margins.shape)
                return Candidate(plan, base.margins - used * self._scales)
            found = self._candidate(request, plan)
            if found.fits or not met or not np.isfinite(found.margins).all():
                break
            spare = spare + np.maximum(-found.margins / self._scales, 0).ravel() / 2
        return found

    def _linearise(self, request: Request, base: Candidate) -> None:
        """The slopes of the margins, from one batch of plans that each move one input."""
        actuators, (rows, n_u) = self._actuators, base.plan.shape
        inward = np.where(base.plan > (actuators.low + actuators.high) / 2, -_PROBE, _PROBE)
        moves = np.diag((inward * actuators.unit * (actuators.low < actuators.high)).ravel())
        probes = base.plan + np.vstack([0 * moves[0], moves]).reshape(-1, rows, n_u)
        margins = request.judge.measure(probes)
        slopes = (margins[0] - margins[1:]) / inward.reshape(-1, 1, 1, 1)
        slopes = np.moveaxis(np.nan_to_num(slopes, nan=0, posinf=0, neginf=0), 0, -1)
        if self._programs is None:
            # Each limit is measured by how far the inputs can move it, which makes units vanish.
            reach = np.linalg.norm(slopes, axis=-1).max(axis=(0, 1))
            self._scales = np.where(reach > 0, reach, np.abs(margins[0]).max(axis=(0, 1)) + 1e-300)
            change = actuators.max_change / actuators.unit
            self._programs = Programs(change, self._manner.insistence, self._manner.gain)
            later = np.arange(margins.shape[2])[:, None] > 0
            radii = request.judge.radii(base.plan) / self._scales
            self._reserve = (self._manner.reserve * later * radii).ravel()
            if request.judge.require != "calibrated":
                self._bends = self._curvature(request)
        self._slopes = (slopes / self._scales[:, None]).reshape(-1, rows * n_u)

    def _curvature(self, request: Request) -> Array:
        """How the margins bend around a held input, roughly. It serves for every later history.

        An envelope widens steeply for plans that swing, and slopes alone would overshoot.
        """
        actuators, shape = self._actuators, request.wanted.shape
        middle = np.broadcast_to((actuators.low + actuators.high) / 2, shape)
        step = _WIDE_PROBE * actuators.unit * (actuators.low < actuators.high)
        moves = np.diag(np.broadcast_to(step, shape).ravel()).reshape(-1, *shape)
        moves = np.concatenate([0 * moves[:1], moves])
        judge = request.judge
        table = np.stack([judge.measure(middle + move + moves) for move in moves]) / self._scales
        second = (table[1:, :1] + table[:1, 1:] - table[1:, 1:] - table[0, 0]) / _WIDE_PROBE**2
        second = np.nan_to_num(second.reshape(*second.shape[:2], -1).T, posinf=0, neginf=0)
        values, axes = np.linalg.eigh(second)
        return np.asarray(axes * values.clip(0)[:, None] @ axes.mT)

    def _ball(self, judge: Judge, plan: Array) -> model.Ball | None:
        ball = model.usual_inputs(judge.predictor, judge.outputs, judge.inputs)
        if ball is None or not judge.needs_domain:
            return None
        origin, unit = (
            np.tile(v, len(plan)) for v in (self._actuators.origin, self._actuators.unit)
        )
        return model.Ball(ball.offset + ball.matrix @ origin, ball.matrix * unit)

    def _candidate(self, request: Request, plan: Array) -> Candidate:
        plan = self._actuators.clipped(plan, request.previous, request.box)
        return Candidate(plan, request.judge.margins(plan))

    def _merit(self, request: Request, found: Candidate) -> tuple[float, float]:
        """Less is better: first the violation, and then the change."""
        scales = self._scales if self._scales.size else 1.0
        violation = np.square(np.minimum(found.margins / scales, 0)).sum()
        change = np.abs(found.plan - request.wanted) / self._actuators.unit
        cost = np.square(change).sum() / 2
        if self._manner.insistence:
            cost += (self._manner.insistence * change[0] + change[0] ** 2 / 2).sum()
        return float(np.nan_to_num(violation, nan=np.inf)), float(cost)

    def _scaled(self, plans: Array) -> Array:
        scaled = (plans - self._actuators.origin) / self._actuators.unit
        return np.asarray(scaled.reshape(*plans.shape[:-2], -1))

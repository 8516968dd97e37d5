"""The plan nearest a wanted one whose verdict is "inside"."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array
from zonoreach.data import labelled
from zonoreach.errors import InputError, SolverError
from zonoreach.online import arguments, model
from zonoreach.online.actuators import Actuators, Bounds, PerInput
from zonoreach.online.judge import TUBES, Judge
from zonoreach.online.search import Effort, Request, Search
from zonoreach.predictor import Predictor
from zonoreach.predictor.frozen import frozen_sensor
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import SCOPES, Tube, Verdict

_THOROUGH = Effort(rounds=40, gain=1e-4)  # one plan can afford the time to come nearest


@dataclass(frozen=True, eq=False)
class SafePlan:
    """What a search found. Unless it is `feasible`, the plan breaks the limits least."""

    plan: Array  # (rows, n_u)
    changed: bool
    cost: float  # the sum of the squared changes, each in units of its input's logged range
    tube: Tube  # approximate at most if the plan was changed; its envelope keeps its guarantee
    verdicts: dict[str, Verdict]  # of the required tubes
    cause: str  # why the plan is not safe, or ""

    @property
    def feasible(self) -> bool:
        """The verdict is "inside", and the plan keeps to its bounds and its limits on change."""
        return not self.cause

    @property
    def violation(self) -> float:
        """The greatest distance by which the required tubes reach past a limit."""
        return max(0.0, *(-verdict.margin for verdict in self.verdicts.values()))

    def __bool__(self) -> bool:
        return self.feasible


class Planner:
    """Searches for plans under fixed limits, and keeps its solver from one search to the next."""

    def __init__(
        self,
        predictor: Predictor,
        limits: Limits,
        bounds: Bounds | None,
        max_change: PerInput,
        require: str,
        effort: Effort,
    ) -> None:
        arguments.check_predictor(predictor, "Planning")
        shape = predictor.dimensions
        if not shape.n_u:
            raise InputError("The predictor has no inputs, so there is nothing to plan.")
        if not isinstance(limits, Limits):
            raise InputError("limits must be a zonoreach.Limits, such as Limits.box(lower, upper).")
        self.limits = limits = limits.for_outputs(predictor.layout.outputs)
        if limits.normals.shape[1] != shape.n_y:
            raise InputError(
                f"The limits cover {limits.normals.shape[1]} outputs, not {shape.n_y}."
            )
        arguments.check_choice(require, "require", list(TUBES))
        if require != "calibrated" and (absence := predictor.envelope.absence):
            raise InputError(f"require={require} needs an envelope, and there is none: {absence}")
        self.actuators = Actuators.of(predictor, bounds, max_change)
        self._search, self._search_domain = (Search(self.actuators, effort) for _ in range(2))

    @np.errstate(over="ignore", invalid="ignore")  # a query that overflows gets no guarantee
    def __call__(
        self, judge: Judge, wanted: Array, previous: Array | None, start: Array | None = None
    ) -> SafePlan:
        """The plan that follows the input `previous`. A search begins at `start`, if given."""
        actuators = self.actuators
        if previous is not None:
            previous = actuators.within_reach(previous)
        start = wanted if start is None else start
        request = Request(judge, wanted, previous, actuators.box(len(wanted), previous))
        found = None
        if actuators.allow(wanted, previous) and (judge.margins(wanted) >= 0).all():
            found = self._judged(judge, wanted, wanted, previous)
        if not found:
            try:
                nearest = self._search(request, start)
            except SolverError as error:
                plan = actuators.clipped(start, previous)
                return self._judged(judge, plan, wanted, previous, str(error))
            found = self._judged(judge, nearest.plan, wanted, previous)
            if not nearest.fits:
                return found
        sets = model.closed_sets(found.tube)
        if found and (judge.factor is None or model.in_range(judge.predictor, sets)):
            return found
        kept = self._within_domain(request, found.plan)
        return found if kept is None or (found and not kept) else kept

    def _within_domain(self, request: Request, start: Array) -> SafePlan | None:
        """A second search, for a plan that leaves the domain. That is rare, and dearer."""
        strict = replace(request.judge, keep_domain=True)
        if (strict.measure(start, request.judge.answer(start)) >= 0).all():
            return None  # the objection is to the history
        try:
            nearest = self._search_domain(replace(request, judge=strict), start)
        except SolverError:
            return None
        found = self._judged(strict, nearest.plan, request.wanted, request.previous)
        return found if found or nearest.fits else None  # unearned, it still leads back

    def _judged(
        self, judge: Judge, plan: Array, wanted: Array, previous: Array | None, failure: str = ""
    ) -> SafePlan:
        changed = bool((plan != wanted).any())
        tube = judge.tube(plan, searched=changed)
        causes, verdicts = [failure], {}
        for name, judged in judge.required(tube).items():
            verdict = verdicts[name] = judged.check(judge.limits, judge.scope)
            if verdict.guarantee == Guarantee.NONE:
                causes.append(f"the {name} tube has no guarantee: {judged.note}")
            elif not np.isfinite(verdict.margin):
                causes.append(f"the {name} tube is unbounded: {judged.band(judge.scope).note}")
            elif verdict.first_step is not None:
                causes.append(f"the {name} tube is past a limit at step {verdict.first_step + 1}")
        if not self.actuators.allow(plan, previous):
            causes.append("the plan breaks a bound or a limit on change")
        cost = float(np.square((plan - wanted) / self.actuators.unit).sum())
        cause = "; ".join(filter(None, causes))
        return SafePlan(plan, changed, cost, tube, verdicts, cause)


def nearest_plan(
    predictor: Predictor,
    outputs: ArrayLike,
    inputs: ArrayLike,
    wanted: ArrayLike,
    limits: Limits,
    *,
    bounds: Bounds | None = None,
    max_change: PerInput = None,
    require: str = "calibrated",
    scope: str = "plan",
) -> SafePlan:
    """The plan nearest `wanted`, (rows, n_u), that `predict` calls inside after this history.

    It has at most the horizon's rows. `bounds` is (lows, highs) or a pair for each name, by default
    the logged range. `max_change` limits each input's change from one sample to the next, from the
    history's last row on. Frames, Series and dicts go by name.
    """
    planner = Planner(predictor, limits, bounds, max_change, require, _THOROUGH)
    arguments.check_choice(scope, "scope", SCOPES)
    outputs, inputs = labelled.history(outputs, inputs, predictor.layout, predictor.order)
    query = arguments.query_within_horizon(predictor, outputs, inputs, wanted)
    if query.shape or not query.is_measured:
        raise InputError("Planning takes one history and one plan, without ranges.")
    previous = query.inputs.center[-1]
    for index in np.flatnonzero(planner.actuators.within_reach(previous) != previous):
        raise InputError(
            f'"{predictor.layout.inputs[index]}" is at {previous[index]:g}, and max_change keeps '
            "it from reaching its bounds in one sample. Widen either."
        )
    recent = query.outputs.center, query.inputs.center
    frozen = frozen_sensor(predictor, outputs, inputs)
    judge = Judge(predictor, planner.limits, require, scope, *recent, objection=frozen)
    return planner(judge, query.plan.center.copy(), previous)

"""From a wanted plan to a safe one: search, and let the verdict decide."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array
from zonoreach.errors import SolverError
from zonoreach.online.problem.actuators import Actuators
from zonoreach.online.problem.nominal import Nominal
from zonoreach.online.problem.terminal import Backup
from zonoreach.online.search.blocking import Moves
from zonoreach.online.search.sqp import Effort, Request, Search
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.tube import Tube, Verdict


@dataclass(frozen=True, eq=False)
class SafePlan:
    """What a search found. Unless it is `feasible`, the plan breaks the limits least."""

    plan: Array  # (rows, n_u)
    changed: bool
    cost: float  # the sum of the squared changes, each in units of its input's logged range
    tube: Tube  # approximate at most if the plan was changed; its envelope keeps its guarantee
    verdicts: dict[str, Verdict]  # of the required tubes
    cause: str  # why the plan is not safe, or ""
    look_further: Callable[[], str] = field(default=str, repr=False)
    switching: str = ""  # where the plan switches faster than the log did

    @property
    def feasible(self) -> bool:
        """The verdict is "inside", and the plan keeps to what its inputs may do."""
        return not self.cause

    @property
    def violation(self) -> float:
        """The greatest distance by which the required tubes reach past a limit."""
        return max(0.0, *(-verdict.margin for verdict in self.verdicts.values()))

    @cached_property
    def afterwards(self) -> str:
        """Why the plant is not shown to stay within the limits after the plan's end, or ""."""
        return self.look_further()

    def __bool__(self) -> bool:
        return self.feasible


class Planner:
    """Keeps its solvers from one search to the next."""

    def __init__(self, actuators: Actuators, nominal: Nominal | None, effort: Effort) -> None:
        self._actuators, self._nominal, self._effort = actuators, nominal, effort
        self._searches: dict[tuple[int, bool], Search] = {}
        self._normals: Array = np.zeros(0)  # of the limits that they are for

    @np.errstate(over="ignore", invalid="ignore")  # a query that overflows gets no guarantee
    def __call__(self, request: Request, free: int, last: Array | None = None) -> SafePlan:
        """A plan that is held after its `free` rows. `last` is what is left of an earlier one."""
        early = not request.held_back.any()  # otherwise the wanted plan is seldom safe
        if early and (found := self._as_wanted(request)):
            return found
        search = self._search(request, free)
        start = self._actuators.clipped(request.wanted if last is None else last, request.previous)
        try:
            nearest = search(request, search.start(request, start))
        except SolverError as error:
            return self._as_wanted(request) or self._judged(request, start, str(error))
        if not early and (found := self._as_wanted(request)):
            return found
        found = self._judged(request, nearest.plan)
        if not found and nearest.fits:
            found = self._within_domain(request, free, found)
        if found or last is None:
            return found
        # A search sees only what its variables can make, and the last plan may be none of those.
        return self._judged(request, start) or found

    def _as_wanted(self, request: Request) -> SafePlan | None:
        """The verdict on the wanted plan, if it has a chance. A filter also keeps to its guards."""
        wanted = request.wanted
        if not (self._effort.once or (request.judge.outlook(wanted).margins >= 0).all()):
            return None
        allowed = self._actuators.allow(wanted, request.previous)
        return self._judged(request, wanted) if allowed else None

    def _search(self, request: Request, free: int) -> Search:
        judge, rows, effort = request.judge, len(request.wanted), self._effort
        if not np.array_equal(judge.guards.normals, self._normals):
            self._searches, self._normals = {}, judge.guards.normals
        key = (free, judge.keep_domain)
        if key not in self._searches:
            counted = self._counted(request)
            moves = Moves.of(
                self._actuators, rows, free, counted, effort.calm, thin=not effort.once
            )
            self._searches[key] = Search(moves, self._nominal, effort)
        return self._searches[key]

    def _counted(self, request: Request) -> int:
        """The rows that are wanted. Later ones only show that the plant can stay."""
        judge = request.judge
        if self._effort.once or isinstance(judge.terminal, Backup):
            return judge.situation.lead + judge.steps
        return len(request.wanted)

    def _within_domain(self, request: Request, free: int, found: SafePlan) -> SafePlan:
        """A second search, for a plan that leaves the domain. That is rare, and dearer."""
        request = replace(request, judge=replace(request.judge, keep_domain=True))
        if (request.judge.outlook(found.plan).margins >= 0).all():
            return found  # the objection is to the history
        search = self._search(request, free)
        try:
            nearest = search(request, search.start(request, found.plan))
        except SolverError:
            return found
        kept = self._judged(request, nearest.plan)
        return kept if kept or nearest.fits else found  # unearned, it still leads back

    def _judged(self, request: Request, plan: Array, failure: str = "") -> SafePlan:
        judge, counted = request.judge, self._counted(request)
        change = (plan - request.wanted)[:counted] / self._actuators.unit
        changed = bool((plan != request.wanted)[:counted].any())
        tube = judge.tube(plan, searched=changed)
        causes, verdicts = [failure], {}
        for name, judged in judge.required(tube).items():
            verdict = verdicts[name] = judge.verdict(judged, plan)
            if verdict.guarantee == Guarantee.NONE:
                causes.append(f"the {name} tube has no guarantee: {judged.note}")
            elif not verdict.margin > -np.inf:
                causes.append(f"the {name} tube is unbounded: {judged.band(judge.scope).note}")
            elif verdict.first_step is not None:
                causes.append(f"the {name} tube is past a limit at step {verdict.first_step + 1}")
        if not self._actuators.allow(plan, request.previous):
            causes.append("the plan breaks a bound, a limit on change or a hold time")
        if not any(causes):
            causes.append(judge.trouble_afterwards(plan))
        cause = "; ".join(filter(None, causes))
        return SafePlan(plan, changed, float(np.square(change).sum()), tube, verdicts, cause)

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
    """The result of `nearest_plan`. Its truth value is `feasible`.

    Attributes
    ----------
    plan : (rows, n_u)
        Unless it is `feasible`, the plan found that breaks the limits least.
    changed : bool
        Whether it differs from the wanted plan.
    cost : float
        The sum of the squared changes, each in units of its input's logged range.
    tube : Tube
        Approximate at most if the plan was changed. Its envelope keeps its guarantee.
    verdicts : dict of Verdict
        For each required tube, under "calibrated" or "envelope".
    cause : str
        Why the plan is not safe, or "".
    look_further : callable
        Computes `afterwards`, when that is first read.
    switching : str
        Where the plan switches faster than the log did, or "".
    """

    plan: Array
    changed: bool
    cost: float
    tube: Tube
    verdicts: dict[str, Verdict]
    cause: str
    look_further: Callable[[], str] = field(default=str, repr=False)
    switching: str = ""

    @property
    def feasible(self) -> bool:
        """Whether the verdict is "inside", and the plan keeps to the inputs' constraints."""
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
    """Runs searches and judges their results. It keeps its solvers from one to the next."""

    def __init__(self, actuators: Actuators, nominal: Nominal | None, effort: Effort) -> None:
        self._actuators, self._nominal, self._effort = actuators, nominal, effort
        self._searches: dict[tuple[int, bool], Search] = {}
        self._normals: Array = np.zeros(0)  # of the limits that they are for

    @np.errstate(over="ignore", invalid="ignore")  # a query that overflows gets no guarantee
    def __call__(self, request: Request, free: int, last: Array | None = None) -> SafePlan:
        """Find a plan that is held after its `free` rows. `last` is the rest of an earlier one."""
        # While an input is held back the wanted plan is seldom safe, so the search then goes first.
        wanted_first = not request.held_back.any()
        if wanted_first and (unchanged := self._as_wanted(request)):
            return unchanged
        search = self._search(request, free)
        start = self._actuators.clipped(request.wanted if last is None else last, request.previous)
        try:
            nearest = search(request, search.start(request, start))
        except SolverError as error:
            return self._as_wanted(request) or self._judged(request, start, str(error))
        if not wanted_first and (unchanged := self._as_wanted(request)):
            return unchanged
        searched = self._judged(request, nearest.plan)
        if not searched.feasible and nearest.fits:
            searched = self._within_domain(request, free, searched)
        if searched.feasible or last is None:
            return searched
        # A search sees only what its variables can make, and the last plan may be none of those.
        return self._judged(request, start) or searched

    def _as_wanted(self, request: Request) -> SafePlan | None:
        """Judge the wanted plan, or return None if it breaks a constraint or a filter's guards."""
        wanted = request.wanted
        if not (self._effort.single_plan or (request.judge.outlook(wanted).margins >= 0).all()):
            return None
        allowed = self._actuators.allow(wanted, request.previous)
        return self._judged(request, wanted) if allowed else None

    def _search(self, request: Request, free: int) -> Search:
        judge = request.judge
        rows = len(request.wanted)
        effort = self._effort
        if not np.array_equal(judge.guards.normals, self._normals):
            self._searches = {}
            self._normals = judge.guards.normals
        key = (free, judge.keep_domain)
        if key not in self._searches:
            counted = self._counted(request)
            moves = Moves.of(
                self._actuators, rows, free, counted, effort.calm, thin=not effort.single_plan
            )
            self._searches[key] = Search(moves, self._nominal, effort)
        return self._searches[key]

    def _counted(self, request: Request) -> int:
        """Return how many rows count in the cost. Later ones only show that the plant can stay."""
        judge = request.judge
        if self._effort.single_plan or isinstance(judge.terminal, Backup):
            return judge.situation.lead + judge.steps
        return len(request.wanted)

    def _within_domain(self, request: Request, free: int, refused: SafePlan) -> SafePlan:
        """Search again with the domain as a constraint. That is rarely needed, and slower."""
        request = replace(request, judge=replace(request.judge, keep_domain=True))
        if (request.judge.outlook(refused.plan).margins >= 0).all():
            return refused  # the objection is to the history
        search = self._search(request, free)
        try:
            nearest = search(request, search.start(request, refused.plan))
        except SolverError:
            return refused
        second = self._judged(request, nearest.plan)
        # A plan that fits leads back into the domain, even if it has no guarantee yet.
        return second if second.feasible or nearest.fits else refused

    def _judged(self, request: Request, plan: Array, failure: str = "") -> SafePlan:
        judge = request.judge
        counted = self._counted(request)
        change = (plan - request.wanted)[:counted] / self._actuators.unit
        changed = bool((plan != request.wanted)[:counted].any())
        tube = judge.tube(plan, searched=changed)
        causes = [failure]
        verdicts = {}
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
            causes.append(judge.why_unsafe_afterwards(plan))
        cause = "; ".join(filter(None, causes))
        return SafePlan(plan, changed, float(np.square(change).sum()), tube, verdicts, cause)

"""Receding-horizon planning: far enough ahead, calmly, and to an end where the plant can stay."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.errors import InputError
from zonoreach.online import model
from zonoreach.online.filtering.quick import JudgeCache, QuickJudge
from zonoreach.online.problem.actuators import Actuators
from zonoreach.online.problem.holds import Previous
from zonoreach.online.problem.judge import Judge
from zonoreach.online.problem.lookahead import LookAhead
from zonoreach.online.problem.nominal import Nominal
from zonoreach.online.problem.situation import Situation
from zonoreach.online.problem.terminal import Backup, FixedBoxes, Terminal, backup_policy
from zonoreach.online.search.planner import Planner, SafePlan
from zonoreach.online.search.sqp import Effort, Request
from zonoreach.predictor import Predictor
from zonoreach.reach.limits import Limits
from zonoreach.sets import Zonotope
from zonoreach.warning import warn

_ROUNDS = 3  # of linearising. More come nearer at once, but the next step goes on from this plan
# At calm=1, a correction is spread over about so many response times, and so many residuals are
# kept from the limits. More of either moves the inputs less, and settles further from a limit.
_SMOOTHING = 0.5
_RESERVE = 1.5
# Of the logged range: a wanted input passes while later moves can stay under this. More changes
# fewer inputs, and brakes harder afterwards.
_STRAIN = 0.25


@dataclass(frozen=True, eq=False)
class Decision:
    """One sample's plan, with the judge that accepted or refused it."""

    judge: Judge
    safe_plan: SafePlan
    wanted: Array  # (n_u,)

    @property
    def sets(self) -> Zonotope:
        """The plan's sets over the whole look-ahead."""
        return self.judge.outlook(self.safe_plan.plan).sets

    @property
    def continued_plan(self) -> Array:
        """The plan, ending as it was judged to, so that its rest is likely safe a step later."""
        terminal = self.judge.terminal
        if isinstance(terminal, Backup):
            return terminal.continued(self.judge.situation, self.safe_plan.plan)
        return self.safe_plan.plan

    def next_set(self, applied: Array) -> Zonotope | None:
        """Return the set for the next outputs, under the input that the plant got.

        If the plan allowed for that input, the promise is about the very set that was issued.
        """
        tube, plan = self.safe_plan.tube, self.safe_plan.plan
        if (np.abs(applied - plan[0]) > self.judge.situation.first_row_radius).any():
            tube = self.judge.tube(np.vstack([applied, plan[1:]]))
        sets = model.closed_sets(tube)[0]
        return sets if np.isfinite(sets.center).all() else None

    def held_back(self, wanted: Array) -> Mask:
        """Return which inputs the plan kept from going where they are still wanted."""
        chosen = self.safe_plan.plan[0]
        return np.asarray(np.sign(self.wanted - chosen) * np.sign(wanted - chosen) > 0)


class RecedingHorizon:
    """Makes each sample's judge and plan. It warns at first if it cannot look far enough."""

    def __init__(
        self,
        predictor: Predictor,
        limits: Limits,
        actuators: Actuators,
        offset: Array,
        require: str,
        backup: Any,
        lookahead: int | None,
        calm: float,
    ) -> None:
        self._actuators, self._require, self._backup = actuators, require, backup
        self._nominal = Nominal.of(predictor)
        self._lead = int(not predictor.feedthrough)
        look = LookAhead.of(predictor, limits, actuators, offset, lookahead, held=backup is None)
        self._lookahead = look
        self.steps = look.steps
        if backup is not None:
            self._check_backup(predictor)
        if look.shortfall:
            warn(
                f"The filter looks only {look.shortfall}. It may steer to where a limit can no "
                "longer be kept, and notice too late."
            )
        smoothing = (calm * _SMOOTHING * look.response) ** 2
        effort = Effort(
            _ROUNDS,
            single_plan=False,
            calm=smoothing,
            insistence=1 + _STRAIN * smoothing,
            reserve=_reserve(look, actuators, _RESERVE * (1 + calm) / 2),
        )
        self._planner = Planner(actuators, self._nominal, effort)
        # An input that switches would stay off for good, if it were moved reluctantly.
        self._continuous = ~np.isin(np.arange(len(actuators.chosen)), actuators.gaps[:, 0])
        self._cache = None
        if self._nominal and self._nominal.near and backup is None and require == "calibrated":
            self._cache = JudgeCache(self._nominal, look.radius)

    def judge(
        self,
        predictor: Predictor,
        limits: Limits,
        situation: Situation,
        wanted_plan: Array,
        before: Decision | None,
        factor: float,
        objection: str,
    ) -> Judge:
        """Make one sample's judge. Limits, situation and plan span the whole look-ahead."""
        horizon, look = predictor.horizon, self._lookahead
        terminal: Terminal | None = None
        if self._nominal is not None and self._backup is not None:
            terminal = Backup(
                self._nominal, horizon, predictor, self._actuators, self._backup, factor
            )
        elif self._nominal is not None and (self.steps > horizon or look.drift):
            terminal = FixedBoxes(self._nominal, horizon, factor * look.radius)
        drift = look.drift if terminal else None
        parts = (predictor, limits, situation, horizon, self._require, "plan", terminal, drift)
        if self._cache is None or not situation.certain:
            return Judge(*parts, factor, objection)
        guess = None if before is None else _shifted(before.sets.center)
        return QuickJudge(
            *parts, factor, objection, cache=self._cache, wanted=wanted_plan, guess=guess
        )

    def __call__(
        self, judge: Judge, wanted_plan: Array, previous: Previous | None, before: Decision | None
    ) -> Decision:
        """Plan for one sample, starting from the rest of the plan `before`."""
        last = None
        held_back = np.zeros(wanted_plan.shape[1], bool)
        if before is not None:
            last = np.where(self._actuators.chosen, _shifted(before.continued_plan), wanted_plan)
            held_back = before.held_back(wanted_plan[0]) & self._continuous
        for free in self._free_rows(judge, wanted_plan):
            if free == len(wanted_plan):
                judge = replace(judge, drift=None)
            request = Request(judge, wanted_plan, previous, held_back)
            safe_plan = self._planner(request, free, last)
            if safe_plan.feasible:
                break
        return Decision(judge, safe_plan, wanted_plan[0])

    def _free_rows(self, judge: Judge, wanted_plan: Array) -> list[int]:
        """List how many rows a plan may choose before its inputs are held, in the order to try.

        No held input suits a forecast or limits that still move. One that switches may have no
        setting at which the plant stays, and is then allowed to go on switching.
        """
        if self._backup is not None:
            return [self._lead + judge.steps]
        half = self._lead + (self.steps + 1) // 2
        forecast = wanted_plan[:, ~self._actuators.chosen]
        offsets = judge.limits.offsets
        if _changes_after(forecast, half) or (offsets.ndim > 1 and _changes_after(offsets, half)):
            return [len(wanted_plan)]
        return [half, len(wanted_plan)] if len(self._actuators.gaps) else [half]

    def _check_backup(self, predictor: Predictor) -> None:
        if model.far_model(predictor) is None:
            raise InputError(
                "A backup needs a predictor that keeps the residuals of a log. This one was "
                "trained on simulated runs or by an earlier release. Train it on a log again."
            )
        if predictor.max_horizon == predictor.horizon:
            raise InputError(
                f"A backup takes over after the trained horizon, {predictor.horizon}, and the log "
                "is too short to look that far. Give a log with longer unbroken stretches."
            )
        if self.steps == predictor.horizon:  # the backup needs steps of its own
            self.steps = min(2 * self.steps, predictor.max_horizon)
        middle = self._actuators.origin + self._actuators.unit / 2
        backup_policy(predictor, self._backup, middle[None], middle)


def _changes_after(rows: Array, free: int) -> bool:
    return bool(rows.size and (rows[free - 1 :] != rows[-1]).any())


def _shifted(rows: Array) -> Array:
    return np.concatenate([rows[1:], rows[-1:]])


def _reserve(look: LookAhead, actuators: Actuators, residuals: float) -> Array:
    """Return room for so many residuals, largest at the step that inputs can just act on.

    Nearer steps use it up. Further ones need none of their own, but their sets with the reserve
    are never narrower, or a plant that first moves the wrong way would be led into a corner.
    """
    response_times = (1 + np.arange(look.steps)) / (look.response + actuators.ramp)
    share = residuals * np.interp(response_times, [0, 1, 3], [0, 1, 0])[:, None]
    widened = look.radius + share * look.radius[0]
    return np.asarray(np.maximum.accumulate(widened) - look.radius)

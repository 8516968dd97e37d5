"""Keeping a running system within limits, one sample at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.conformal.adaptive import RATE
from zonoreach.data import labelled
from zonoreach.data.query import Query
from zonoreach.errors import InputError
from zonoreach.online import arguments, model
from zonoreach.online.actuators import Bounds, PerInput
from zonoreach.online.adaptation import Adaptation
from zonoreach.online.history import History
from zonoreach.online.judge import Judge
from zonoreach.online.planner import Planner, SafePlan
from zonoreach.online.screening import Screen, Screened
from zonoreach.online.search import Effort
from zonoreach.predictor import Predictor
from zonoreach.reach.bounding import NoEnvelope
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope

# A step has little time, and the next one goes on from its plan.
_QUICK = Effort(rounds=3, gain=0.3, insistence=1.0, reserve=0.5)


@dataclass(frozen=True, eq=False)
class FilterStep:
    """The filter's answer for one sample."""

    input: Array  # (n_u,): apply this
    changed: bool  # it is not the wanted input
    feasible: bool  # it starts a plan whose verdict is "inside"
    guarantee: Guarantee  # what holds for the limits; none unless feasible
    note: str  # what the guarantee rests on, or why there is none
    tube: Tube | None = None  # of the plan, from the next outputs on; None without a history
    plan: Array | None = None  # (rows, n_u): its first row is `input`


class SafetyFilter:
    """Applies the first input of a safe plan near the wanted one, at every sample.

    docs/guarantees.md says what that promises.
    """

    def __init__(
        self,
        predictor: Predictor,
        limits: Limits,
        bounds: Bounds | None = None,
        *,
        max_change: PerInput = None,
        require: str = "calibrated",
        rate: float = RATE,
    ) -> None:
        """The arguments are those of `nearest_plan`, and the adaptation `rate` of a monitor."""
        self._planner = Planner(predictor, limits, bounds, max_change, require, _QUICK)
        arguments.check_rate(rate)
        if require == "calibrated":  # the envelope would take most of a step's time
            predictor = replace(
                predictor, envelope=NoEnvelope('a filter needs require="both" to compute it')
            )
        self._predictor, self._require = predictor, require
        self.feedthrough = predictor.feedthrough
        self._history, self._screen = History(predictor), Screen(predictor)
        self._adaptation = Adaptation(predictor, rate)
        self._last: tuple[Judge, SafePlan] | None = None  # of the step before, if it had a plan
        self._applied: Array | None = None  # the latest input

    @property
    def factor(self) -> float:
        """How much wider than the predictor's joint tube the next one is."""
        return self._adaptation.factor

    def restart(self, outputs: ArrayLike | None = None, inputs: ArrayLike | None = None) -> None:
        """Forget the history, or replace it by logged rows. What was learnt about the scale stays.

        The rows are (rows, n_y) and (rows, n_u), and end just before the next call's outputs.
        """
        rows = [] if outputs is None and inputs is None else self._logged_rows(outputs, inputs)
        self._history.clear()
        self._screen.restart()
        self._adaptation.restart()
        self._last = self._applied = None
        for readings, applied in rows:
            self._add_row(readings, self._screen(readings, None), None, applied)
        if rows and not self.feedthrough:
            self._applied = rows[-1][1]

    @np.errstate(over="ignore", invalid="ignore")  # outputs that overflow count as a miss
    def step(
        self, outputs: ArrayLike | None, wanted: ArrayLike, *, applied: ArrayLike | None = None
    ) -> FilterStep:
        """The input to apply after the latest `outputs`, (n_y,); None or NaN if they are missing.

        `wanted` is (n_u,), or (rows, n_u) if later wishes are known; its last row is held. Give
        `applied` if the plant got another input than the last step returned. Series, frames and
        dicts go by name.
        """
        try:
            readings, wishes = self._readings(outputs), self._wishes(wanted)
            previous = self._previous_input(applied)
        except InputError:
            self._history.lose_sample()  # no claim may span it
            self._last = None
            raise
        dropped = self._take_in(readings, previous)
        if len(self._history) < self._predictor.order:
            step = self._blind_step(wishes, previous, dropped)
        else:
            step = self._planned_step(wishes, previous, dropped)
        self._applied = step.input.copy()
        if not self.feedthrough:
            self._history.set_last_input(self._applied)
        return step

    def _blind_step(self, wishes: Array, previous: Array | None, dropped: str) -> FilterStep:
        chosen = self._planner.actuators.clipped(wishes[:1], previous)[0]
        short = f"no history yet: it has {len(self._history)} of {self._predictor.order} rows"
        note = Claim.nothing(dropped, short).note
        self._last = None
        return FilterStep(chosen, bool((chosen != wishes[0]).any()), False, Guarantee.NONE, note)

    def _planned_step(self, wishes: Array, previous: Array | None, dropped: str) -> FilterStep:
        recent = self._history.last(self._predictor.order)
        judge = Judge(
            self._predictor,
            self._planner.limits,
            self._require,
            "plan",
            recent.outputs,
            recent.inputs if self.feedthrough else recent.inputs[:-1],
            self.factor,
            self._objection(dropped),
        )
        start = None
        if self._last is not None:
            last_plan = self._last[1].plan
            start = np.concatenate([last_plan[1:], last_plan[-1:]])
        found = self._planner(judge, wishes, previous, start)
        self._last = judge, found
        self._adaptation.issue(earned=found.tube.guarantee != Guarantee.NONE)

        claim = Claim.nothing(judge.objection or found.cause)
        if found.feasible:
            tubes = judge.required(found.tube)
            claim = tubes.get("envelope", found.tube).claim
        chosen, plan = found.plan[0].copy(), found.plan.copy()
        changed = bool((chosen != wishes[0]).any())
        return FilterStep(
            chosen, changed, found.feasible, claim.guarantee, claim.note, found.tube, plan
        )

    def _objection(self, dropped: str) -> str:
        """Why no plan has a guarantee after the present history, or ""."""
        if (steps := self._predictor.order - self._history.intact) > 0:
            missing = f"a measurement is missing from the history, for {steps} more steps"
            return Claim.nothing(dropped, missing).note
        return self._history.frozen_sensor(self._predictor)

    def _take_in(self, readings: Array, applied: Array | None) -> str:
        """Add a row, and adapt to it. Says which readings were dropped."""
        expected = self._expected(applied)
        screened = self._screen(readings, expected)
        if expected is not None and not screened.absent.any():
            believed = not screened.impossible.any()
            self._adaptation.score_next(expected, screened.outputs, believed=believed)
        if applied is None and self.feedthrough:  # the row's own input is unknown
            return screened.note
        if applied is None:  # a stand-in: without feedthrough an input cannot act on its own row
            applied = self._planner.actuators.low
        elif not self.feedthrough:
            self._history.set_last_input(applied)
        self._add_row(readings, screened, expected, applied)
        self._adaptation.score_run(self._history)
        if self._refutes_envelope(screened):
            cause = "a filtered output left the envelope, so its residual bound is false"
            envelope = self._predictor.envelope.refuted(cause)
            self._predictor = replace(self._predictor, envelope=envelope)
        return screened.note

    def _expected(self, applied: Array | None) -> Zonotope | None:
        """The set that the last step predicts for these outputs, under the input that it got."""
        if self._last is None or applied is None:
            return None
        judge, found = self._last
        tube = found.tube
        if (applied != found.plan[0]).any():
            tube = judge.tube(np.vstack([applied, found.plan[1:]]))
        sets = model.closed_sets(tube)[0]
        return sets if np.isfinite(sets.center).all() else None

    def _add_row(
        self, readings: Array, screened: Screened, expected: Zonotope | None, inputs: Array
    ) -> None:
        """The best guess of a missing output keeps the filter at work."""
        if screened.missing.any():
            if not len(self._history):
                return
            guess = self._history.last(1).outputs[0] if expected is None else expected.center
            readings = np.where(screened.missing, guess, readings)
        self._history.add(readings, inputs, screened.missing)

    def _refutes_envelope(self, screened: Screened) -> bool:
        """Whether the newest row lies outside the envelope from the last measured history.

        So a jump refutes the bound once it is believed, although its first readings were dropped.
        """
        predictor, measured = self._predictor, self._history.measured
        if predictor.envelope.status.objection or screened.missing.any():
            return False
        order = predictor.order
        for steps in range(1, min(predictor.horizon, len(measured) - order) + 1):
            if measured[-order - steps : -steps].all():
                run = self._history.last(order + steps, anchor=order - 1)
                envelope = predictor(Query.measured(run, order)).envelope
                assert envelope is not None
                held = model.closed_sets(envelope)[-1].contains(run.outputs[-1])
                return envelope.guarantee != Guarantee.NONE and not held
        return screened.jumped and self._last is not None

    def _readings(self, outputs: ArrayLike | None) -> Array:
        names = self._predictor.layout.outputs
        if outputs is None:
            return np.full(len(names), np.nan)
        return arguments.sample(outputs, names, "outputs")

    def _wishes(self, wanted: ArrayLike) -> Array:
        """One row for each of a plan's."""
        shape = self._predictor.dimensions
        given = arguments.numbers(labelled.plan(wanted, self._predictor.layout), "wanted inputs")
        wishes = np.atleast_2d(finite(given, "wanted"))
        if wishes.shape[1:] != (shape.n_u,) or not len(wishes):
            raise InputError(
                f"wanted must have the shape ({shape.n_u},) or (rows, {shape.n_u}); "
                f"got {given.shape}."
            )
        rows = shape.horizon if self.feedthrough else 1 + shape.horizon
        return wishes[np.minimum(np.arange(rows), len(wishes) - 1)]

    def _previous_input(self, applied: ArrayLike | None) -> Array | None:
        if applied is not None:
            return arguments.finite_sample(applied, self._predictor.layout.inputs, "applied inputs")
        if self.feedthrough and self._applied is None and len(self._history):
            raise InputError(
                "With feedthrough, the first step after logged rows needs applied=, the input "
                "under which its outputs were measured."
            )
        return self._applied

    def _logged_rows(
        self, outputs: ArrayLike | None, inputs: ArrayLike | None
    ) -> list[tuple[Array, Array]]:
        """The outputs and inputs of as many of the last rows as the history holds."""
        shape = self._predictor.dimensions
        outputs, inputs = labelled.history(outputs, inputs, self._predictor.layout, shape.order)
        seen, applied = arguments.numbers(outputs, "outputs"), arguments.numbers(inputs, "inputs")
        if (seen.shape[1:], applied.shape) != ((shape.n_y,), (*seen.shape[:1], shape.n_u)):
            raise InputError(
                f"A history needs outputs (rows, {shape.n_y}) and inputs (rows, {shape.n_u}); "
                f"got {seen.shape} and {applied.shape}."
            )
        last = slice(-self._history.capacity, None)
        return list(zip(seen[last], finite(applied[last], "inputs"), strict=True))

"""Keeping a running system within limits, one sample at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.conformal.adaptive import RATE
from zonoreach.data import labelled
from zonoreach.data.query import Sets
from zonoreach.data.signals import Columns
from zonoreach.errors import InputError
from zonoreach.online import arguments, model
from zonoreach.online.filtering.observer import Observer
from zonoreach.online.filtering.receding import Decision, RecedingHorizon
from zonoreach.online.problem.actuators import Actuators, Bounds, Levels, PerInput
from zonoreach.online.problem.holds import Previous
from zonoreach.online.problem.situation import Situation
from zonoreach.predictor import Predictor
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope

_AHEAD = Claim.nothing("past the trained horizon these sets only steer the filter")


@dataclass(frozen=True, eq=False)
class FilterStep:
    """The filter's answer for one sample."""

    input: Array  # (n_u,): apply this
    changed: bool  # it is not the wanted input
    feasible: bool  # it starts a plan that is "inside", and has passed the check further ahead
    guarantee: Guarantee  # what holds for the limits; none unless feasible
    note: str  # what the guarantee rests on, or why there is none
    tube: Tube | None = None  # from the next outputs to the trained horizon; None without a history
    plan: Array | None = None  # (rows, n_u), as far: its first row is `input`
    full_tube: Tube | None = None  # the same two over the whole look-ahead
    full_plan: Array | None = None  # it ends where a backup takes over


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
        levels: Levels = None,
        min_hold: PerInput = None,
        disturbances: Columns | None = None,
        offset: Any = None,
        backup: Any = None,
        lookahead: int | None = None,
        calm: float = 1.0,
        require: str = "calibrated",
        rate: float = RATE,
    ) -> None:
        """Most arguments are those of `nearest_plan`, and `rate` is that of a monitor.

        More `calm` moves the inputs less, and keeps further from a limit. The `lookahead` is by
        default twice the steps that the plant takes to settle.
        """
        predictor = arguments.for_planning(predictor, disturbances, require)
        self._limits, self._row = arguments.limits(limits, predictor), 0
        self._offset = arguments.offset(offset, predictor)
        arguments.check_rate(rate)
        if not isinstance(calm, Real) or not 0 <= calm < math.inf:
            raise InputError(f"calm must be a number of 0 or more, such as 1; got {calm!r}.")
        if require != "calibrated":
            _check_exact_inputs(predictor, self._offset)
        else:  # the envelope would take most of a step's time
            predictor = model.without_envelope(
                predictor, 'a filter needs require="both" to compute it'
            )
        self._actuators: Actuators = Actuators.of(predictor, bounds, max_change, levels, min_hold)
        self._receding: RecedingHorizon = RecedingHorizon(
            predictor, self._limits, self._actuators, self._offset, require, backup, lookahead, calm
        )
        self._predictor: Predictor = predictor
        self._require: str = require
        self._has_backup: bool = backup is not None
        self._observer: Observer = Observer(predictor, rate)
        self.feedthrough: bool = predictor.feedthrough
        self.lookahead: int = self._receding.steps
        self._last: Decision | None = None  # of the step before, if it had a plan
        self._applied: Array | None = None  # the latest input
        self._earlier: Previous | None = None  # what that followed

    @property
    def factor(self) -> float:
        """How much wider than the predictor's joint tube the next one is."""
        return self._observer.factor

    def restart(self, outputs: ArrayLike | None = None, inputs: ArrayLike | None = None) -> None:
        """Forget the history, or replace it by logged rows. What was learnt about the scale stays.

        The rows are (rows, n_y) and (rows, n_u), and end just before the next call's outputs.
        """
        rows = [] if outputs is None and inputs is None else self._logged_rows(outputs, inputs)
        self._observer.restart(rows[-self._observer.history.capacity :])
        earlier = [applied for _, applied in rows]
        self._last, self._applied = None, earlier.pop() if rows and not self.feedthrough else None
        self._earlier = self._actuators.holds.after(np.array(earlier)) if earlier else None

    @np.errstate(over="ignore", invalid="ignore")  # outputs that overflow count as a miss
    def step(
        self,
        outputs: ArrayLike | None,
        wanted: Sets,
        *,
        applied: ArrayLike | None = None,
        limits: Limits | None = None,
    ) -> FilterStep:
        """The input to apply after the latest `outputs`, (n_y,); None or NaN if they are missing.

        `wanted` is (n_u,), or (rows, n_u) if more is known; its last row is held. The column of a
        disturbance holds its measured value and then its forecast. Give `applied` if the plant got
        another input than the last step returned. New `limits` start at the next outputs.
        """
        self._row += 1  # limits that move go on, whatever becomes of this sample
        try:
            if limits is not None:
                self._limits, self._row = arguments.limits(limits, self._predictor), 1
            readings, (wishes, ranges) = self._readings(outputs), self._wishes(wanted)
            latest = self._previous_input(applied)
        except InputError:
            self._observer.history.lose_sample()  # no claim may span it
            self._last = self._earlier = None
            raise
        expected = None if self._last is None or latest is None else self._last.next(latest)
        earned = self._last is not None and self._last.found.tube.guarantee != Guarantee.NONE
        dropped = self._observer.take_in(readings, latest, expected, earned=earned)
        previous = None
        if latest is not None:
            self._earlier = self._actuators.holds.advanced(self._earlier, latest)
            previous = self._actuators.within_reach(self._earlier)
        if len(self._observer.history) < self._predictor.order:
            step = self._blind_step(wishes, previous, dropped)
        else:
            step = self._planned_step(wishes, ranges, previous, dropped)
        self._applied = step.input.copy()
        if not self.feedthrough:
            self._observer.history.set_last_input(self._applied)
        return step

    def _blind_step(self, wishes: Array, previous: Previous | None, dropped: str) -> FilterStep:
        chosen = self._actuators.clipped(wishes[:1], previous)[0]
        rows = f"{len(self._observer.history)} of {self._predictor.order} rows"
        note = Claim.nothing(dropped, f"no history yet: it has {rows}").note
        self._last = None
        return FilterStep(chosen, bool((chosen != wishes[0]).any()), False, Guarantee.NONE, note)

    def _planned_step(
        self, wishes: Array, ranges: Array, previous: Previous | None, dropped: str
    ) -> FilterStep:
        observer, lead = self._observer, int(not self.feedthrough)
        recent = observer.history.last(self._predictor.order)
        inputs = recent.inputs[: len(recent.inputs) - lead]
        judge = self._receding.judge(
            observer.predictor,
            self._limits.held(self.lookahead, self._row - 1),
            Situation(recent.outputs, inputs, ranges[lead:], self._offset),
            wishes,
            self._last,
            self.factor,
            observer.objection(dropped),
        )
        self._last = self._receding(judge, wishes, previous, self._last)
        found = self._last.found

        claim = Claim.nothing(judge.objection or found.cause)
        if found.feasible:
            claim = judge.required(found.tube).get("envelope", found.tube).claim
        plan, judged_rows = found.plan.copy(), lead + judge.steps
        return FilterStep(
            input=plan[0].copy(),
            changed=bool((plan[0] != wishes[0]).any()),
            feasible=found.feasible,
            guarantee=claim.guarantee,
            note=claim.note,
            tube=found.tube,
            plan=plan[:judged_rows],
            full_tube=Tube.of(self._last.sets, _AHEAD),
            full_plan=plan[:judged_rows] if self._has_backup else plan,
        )

    def _readings(self, outputs: ArrayLike | None) -> Array:
        names = self._predictor.layout.outputs
        if outputs is None:
            return np.full(len(names), np.nan)
        return arguments.sample(outputs, names, "outputs")

    def _wishes(self, wanted: Sets) -> tuple[Array, Array]:
        """One row for each of a plan's, and the radii of its ranges."""
        shape, ranges = self._predictor.dimensions, None
        if isinstance(wanted, Zonotope):
            ranges = np.atleast_2d(finite(wanted.radius, "wanted"))
            wanted = wanted.center
        given = arguments.numbers(labelled.plan(wanted, self._predictor.layout), "wanted inputs")
        wishes = np.atleast_2d(finite(given, "wanted"))
        if wishes.shape[1:] != (shape.n_u,) or not len(wishes):
            raise InputError(
                f"wanted must have the shape ({shape.n_u},) or (rows, {shape.n_u}); "
                f"got {given.shape}."
            )
        rows = np.minimum(np.arange(self.lookahead + (not self.feedthrough)), len(wishes) - 1)
        if ranges is None:
            return wishes[rows], np.zeros((len(rows), shape.n_u))
        return wishes[rows], arguments.forecast_ranges(ranges, self._predictor)[rows]

    def _previous_input(self, applied: ArrayLike | None) -> Array | None:
        if applied is not None:
            return arguments.input_sample(applied, self._predictor.layout, "applied inputs")
        if self.feedthrough and self._applied is None and len(self._observer.history):
            raise InputError(
                "With feedthrough, the first step after logged rows needs applied=, the input "
                "under which its outputs were measured."
            )
        unsure = self._last is not None and self._last.judge.situation.first_doubt.any()
        if unsure and self._require != "calibrated":
            raise InputError(
                "With feedthrough the last step had only a forecast of the disturbances, and the "
                "envelope needs a true history. Give their measured values in applied=."
            )
        return self._applied

    def _logged_rows(
        self, outputs: ArrayLike | None, inputs: ArrayLike | None
    ) -> list[tuple[Array, Array]]:
        """The outputs and inputs of each row. Only those that the history holds must be finite."""
        shape = self._predictor.dimensions
        outputs, inputs = labelled.history(outputs, inputs, self._predictor.layout, shape.order)
        seen, applied = arguments.numbers(outputs, "outputs"), arguments.numbers(inputs, "inputs")
        if (seen.shape[1:], applied.shape) != ((shape.n_y,), (*seen.shape[:1], shape.n_u)):
            raise InputError(
                f"A history needs outputs (rows, {shape.n_y}) and inputs (rows, {shape.n_u}); "
                f"got {seen.shape} and {applied.shape}."
            )
        finite(applied[-self._observer.history.capacity :], "inputs")
        return list(zip(seen, applied, strict=True))


def _check_exact_inputs(predictor: Predictor, offset: Array) -> None:
    """An input that is off puts a false row into every later history."""
    layout = predictor.layout
    for name, size in zip(layout.inputs, offset, strict=True):
        if size and name not in layout.disturbances:
            raise InputError(
                f'A filter\'s envelope needs the true inputs, so "{name}" cannot have an offset. '
                'Leave that out, or use require="calibrated".'
            )

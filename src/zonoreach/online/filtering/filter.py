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
from zonoreach.online.problem.actuators import Actuators
from zonoreach.online.problem.holds import Previous
from zonoreach.online.problem.input_bounds import Bounds, Levels, PerInput
from zonoreach.online.problem.situation import Situation
from zonoreach.predictor import Predictor
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope

_AHEAD = Claim.nothing("past the trained horizon these sets only steer the filter")


@dataclass(frozen=True, eq=False)
class FilterStep:
    """The filter's answer for one sample. Its tubes and plans are None until it has a history.

    Attributes
    ----------
    input : (n_u,)
        The input to apply.
    changed : bool
        Whether that differs from the wanted input.
    feasible : bool
        Whether it starts a plan that is inside, and has passed the check further ahead.
    guarantee : Guarantee
        What holds for the limits at the next outputs; none unless feasible.
    note : str
        What the guarantee rests on, or why there is none.
    tube : Tube or None
        From the next outputs to the trained horizon.
    plan : (rows, n_u) or None
        The inputs behind `tube`. Its first row is `input`.
    full_tube : Tube or None
        Over the whole look-ahead. It has no guarantee.
    full_plan : (rows, n_u) or None
        Over the whole look-ahead, or until a backup takes over.
    """

    input: Array
    changed: bool
    feasible: bool
    guarantee: Guarantee
    note: str
    tube: Tube | None = None
    plan: Array | None = None
    full_tube: Tube | None = None
    full_plan: Array | None = None


class SafetyFilter:
    """A predictive safety filter, which sits between a controller and the plant.

    At every sample it finds a safe plan near the wanted one, and returns its first input. The
    promise is for the next outputs alone: over time, at most δ of all steps are feasible and
    followed by a broken limit. With the envelope none is, if its bound holds. docs/guarantees.md
    has the assumptions.

    Parameters
    ----------
    predictor : Predictor
        It must have been trained on measured queries.
    limits : Limits
        On the outputs. Limits that move advance one row with each step, and keep their last.
    bounds, max_change, levels, min_hold, disturbances, offset, backup, require
        As in `nearest_plan`.
    lookahead : int, optional
        The steps that are checked. By default about twice those that the plant takes to settle.
    calm : float
        0 or more. More moves the inputs less, and keeps further from a limit.
    rate : float
        How fast the tube's size adapts, as in `Monitor`.

    Attributes
    ----------
    feedthrough : bool
        If true, a step's input belongs to the row after its outputs, and else to the same row.
    lookahead : int
        The look-ahead in use. The filter warns if that is too short for the plant.

    Raises
    ------
    InputError
        If an argument cannot be used, or the inputs' constraints contradict each other.

    Examples
    --------
    >>> import pandas as pd
    >>> import zonoreach
    >>> history = pd.read_csv("examples/heater/history.csv")
    >>> limits = zonoreach.Limits.box(None, {"T1": 46})
    >>> guard = zonoreach.SafetyFilter(zonoreach.load("outputs/heater"), limits, bounds=(0, 100))
    >>> guard.restart(history[:-1], history[:-1])
    >>> step = guard.step(history.iloc[-1], wanted={"Q1": 100, "Q2": 40})
    >>> print(step.input.shape, step.feasible, step.guarantee)
    (2,) True long_run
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
        predictor = arguments.for_planning(predictor, disturbances, require)
        self._limits = arguments.limits(limits, predictor)
        self._limits_row = 0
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
        self._decision: Decision | None = None  # of the step before, if it had a plan
        self._applied: Array | None = None  # the latest input
        self._previous: Previous | None = None  # the input before that, and its holds

    @property
    def factor(self) -> float:
        """The width of the next tube over that of the predictor's joint tube; at least 1."""
        return self._observer.factor

    def restart(self, outputs: ArrayLike | None = None, inputs: ArrayLike | None = None) -> None:
        """Forget the history, or replace it by logged rows. What was learnt about the scale stays.

        Parameters
        ----------
        outputs, inputs : (rows, n_y) and (rows, n_u), optional
            Rows that end just before the outputs of the next `step`.

        Raises
        ------
        InputError
            If the shapes do not match, or a recent input is not finite.
        """
        rows = [] if outputs is None and inputs is None else self._logged_rows(outputs, inputs)
        self._observer.restart(rows[-self._observer.history.capacity :])
        self._decision = self._applied = None
        earlier = [applied for _, applied in rows]
        if earlier and not self.feedthrough:
            self._applied = earlier.pop()
        self._previous = self._actuators.holds.after(np.array(earlier)) if earlier else None

    @np.errstate(over="ignore", invalid="ignore")  # outputs that overflow count as a miss
    def step(
        self,
        outputs: ArrayLike | None,
        wanted: Sets,
        *,
        applied: ArrayLike | None = None,
        limits: Limits | None = None,
    ) -> FilterStep:
        """Take in the latest outputs, and choose the input to apply.

        Parameters
        ----------
        outputs : (n_y,) or None
            By position or by name. None or NaN marks missing readings.
        wanted : (n_u,) or (rows, n_u)
            The wanted input, and later ones if they are known; the last row is held. The column
            of a disturbance holds its measured value, and then its forecast.
        applied : (n_u,), optional
            The input that the plant got, if it is not the one that the last step returned.
        limits : Limits, optional
            New limits, which start at the next outputs.

        Returns
        -------
        FilterStep
            It always has an input to apply, and a guarantee only if it is `feasible`.

        Raises
        ------
        InputError
            If an argument cannot be used. The sample then counts as lost.
        """
        self._limits_row += 1  # limits that move go on, whatever becomes of this sample
        try:
            if limits is not None:
                self._limits = arguments.limits(limits, self._predictor)
                self._limits_row = 1
            readings, (wanted_plan, ranges) = self._readings(outputs), self._wanted_plan(wanted)
            latest = self._previous_input(applied)
        except InputError:
            self._observer.history.lose_sample()  # no claim may span it
            self._decision = self._previous = None
            raise
        expected, earned = None, False
        if self._decision is not None:
            earned = self._decision.safe_plan.tube.guarantee != Guarantee.NONE
            if latest is not None:
                expected = self._decision.next_set(latest)
        dropped = self._observer.take_in(readings, latest, expected, earned=earned)
        previous = None
        if latest is not None:
            self._previous = self._actuators.holds.advanced(self._previous, latest)
            previous = self._actuators.within_reach(self._previous)
        if len(self._observer.history) < self._predictor.order:
            step = self._blind_step(wanted_plan, previous, dropped)
        else:
            step = self._planned_step(wanted_plan, ranges, previous, dropped)
        self._applied = step.input.copy()
        if not self.feedthrough:
            self._observer.history.set_last_input(self._applied)
        return step

    def _blind_step(
        self, wanted_plan: Array, previous: Previous | None, dropped: str
    ) -> FilterStep:
        """Pass the wanted input through the actuators' constraints, for want of a history."""
        chosen = self._actuators.clipped(wanted_plan[:1], previous)[0]
        rows = f"{len(self._observer.history)} of {self._predictor.order} rows"
        note = Claim.nothing(dropped, f"no history yet: it has {rows}").note
        self._decision = None
        return FilterStep(
            chosen, bool((chosen != wanted_plan[0]).any()), False, Guarantee.NONE, note
        )

    def _planned_step(
        self, wanted_plan: Array, ranges: Array, previous: Previous | None, dropped: str
    ) -> FilterStep:
        observer = self._observer
        lead = int(not self.feedthrough)
        recent = observer.history.last(self._predictor.order)
        inputs = recent.inputs[: len(recent.inputs) - lead]
        judge = self._receding.judge(
            observer.predictor,
            self._limits.held(self.lookahead, self._limits_row - 1),
            Situation(recent.outputs, inputs, ranges[lead:], self._offset),
            wanted_plan,
            self._decision,
            self.factor,
            observer.objection(dropped),
        )
        self._decision = self._receding(judge, wanted_plan, previous, self._decision)
        safe_plan = self._decision.safe_plan

        claim = Claim.nothing(judge.objection or safe_plan.cause)
        if safe_plan.feasible:
            claim = judge.required(safe_plan.tube).get("envelope", safe_plan.tube).claim
        plan = safe_plan.plan.copy()
        judged_rows = lead + judge.steps
        return FilterStep(
            input=plan[0].copy(),
            changed=bool((plan[0] != wanted_plan[0]).any()),
            feasible=safe_plan.feasible,
            guarantee=claim.guarantee,
            note=claim.note,
            tube=safe_plan.tube,
            plan=plan[:judged_rows],
            full_tube=Tube.of(self._decision.sets, _AHEAD),
            full_plan=plan[:judged_rows] if self._has_backup else plan,
        )

    def _readings(self, outputs: ArrayLike | None) -> Array:
        names = self._predictor.layout.outputs
        if outputs is None:
            return np.full(len(names), np.nan)
        return arguments.sample(outputs, names, "outputs")

    def _wanted_plan(self, wanted: Sets) -> tuple[Array, Array]:
        """Return the wanted inputs over the whole look-ahead, and the radii of their ranges."""
        shape = self._predictor.dimensions
        ranges = None
        if isinstance(wanted, Zonotope):
            ranges = np.atleast_2d(finite(wanted.radius, "wanted"))
            wanted = wanted.center
        given = arguments.numbers(labelled.plan(wanted, self._predictor.layout), "wanted inputs")
        wanted_plan = np.atleast_2d(finite(given, "wanted"))
        if wanted_plan.shape[1:] != (shape.n_u,) or not len(wanted_plan):
            raise InputError(
                f"wanted must have the shape ({shape.n_u},) or (rows, {shape.n_u}); "
                f"got {given.shape}."
            )
        lead = int(not self.feedthrough)
        rows = np.minimum(np.arange(lead + self.lookahead), len(wanted_plan) - 1)
        if ranges is None:
            return wanted_plan[rows], np.zeros((len(rows), shape.n_u))
        return wanted_plan[rows], arguments.forecast_ranges(ranges, self._predictor)[rows]

    def _previous_input(self, applied: ArrayLike | None) -> Array | None:
        if applied is not None:
            return arguments.input_sample(applied, self._predictor.layout, "applied inputs")
        if self.feedthrough and self._applied is None and len(self._observer.history):
            raise InputError(
                "With feedthrough, the first step after logged rows needs applied=, the input "
                "under which its outputs were measured."
            )
        decision = self._decision
        was_forecast = decision is not None and decision.judge.situation.first_row_radius.any()
        if was_forecast and self._require != "calibrated":
            raise InputError(
                "With feedthrough the last step had only a forecast of the disturbances, and the "
                "envelope needs a true history. Give their measured values in applied=."
            )
        return self._applied

    def _logged_rows(
        self, outputs: ArrayLike | None, inputs: ArrayLike | None
    ) -> list[tuple[Array, Array]]:
        """Return the outputs and inputs of each row. The inputs that are kept must be finite."""
        shape = self._predictor.dimensions
        outputs, inputs = labelled.history(outputs, inputs, self._predictor.layout, shape.order)
        measured = arguments.numbers(outputs, "outputs")
        applied = arguments.numbers(inputs, "inputs")
        if (measured.shape[1:], applied.shape) != ((shape.n_y,), (*measured.shape[:1], shape.n_u)):
            raise InputError(
                f"A history needs outputs (rows, {shape.n_y}) and inputs (rows, {shape.n_u}); "
                f"got {measured.shape} and {applied.shape}."
            )
        finite(applied[-self._observer.history.capacity :], "inputs")
        return list(zip(measured, applied, strict=True))


def _check_exact_inputs(predictor: Predictor, offset: Array) -> None:
    """Refuse an offset on a chosen input, which would put false rows into later histories."""
    layout = predictor.layout
    for name, size in zip(layout.inputs, offset, strict=True):
        if size and name not in layout.disturbances:
            raise InputError(
                f'A filter\'s envelope needs the true inputs, so "{name}" cannot have an offset. '
                'Leave that out, or use require="calibrated".'
            )

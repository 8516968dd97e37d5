"""Keeping a running system within limits, one sample at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.conformal.adaptive import RATE
from zonoreach.errors import InputError
from zonoreach.online.actuators import Bounds, PerInput
from zonoreach.online.history import History
from zonoreach.online.judge import Judge
from zonoreach.online.planner import Planner
from zonoreach.online.search import Manner
from zonoreach.predictor import Predictor
from zonoreach.reach.bounding import NoEnvelope
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import Tube

_QUICK = Manner(rounds=3, gain=0.3, insistence=1.0, reserve=0.5)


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
        if require == "calibrated":  # the envelope would take most of a step's time
            predictor = replace(
                predictor, envelope=NoEnvelope('a filter needs require="both" to compute it')
            )
        self._predictor, self._limits, self._require = predictor, limits, require
        self.feedthrough = predictor.feedthrough
        self._history = History(predictor, rate)
        self._last: FilterStep | None = None
        self._applied: Array | None = None

    @property
    def factor(self) -> float:
        """How much wider than the predictor's joint tube the next one is."""
        return self._history.factor

    def restart(self, outputs: ArrayLike | None = None, inputs: ArrayLike | None = None) -> None:
        """Forget the history, or replace it by logged rows. What was learnt about the scale stays.

        The rows are (rows, n_y) and (rows, n_u), and end just before the next call's outputs.
        """
        shape, rows = self._predictor.dimensions, []
        if outputs is not None or inputs is not None:
            seen, applied = finite(outputs, "outputs"), finite(inputs, "inputs")  # type: ignore[arg-type]
            if (seen.shape[1:], applied.shape) != ((shape.n_y,), (*seen.shape[:1], shape.n_u)):
                raise InputError(
                    f"A history needs outputs (rows, {shape.n_y}) and inputs (rows, {shape.n_u}); "
                    f"got {seen.shape} and {applied.shape}."
                )
            rows = list(zip(seen.copy(), applied.copy(), strict=True))[-shape.order :]
        self._history.clear()
        self._last = self._applied = None
        for row in rows:
            self._history.add(*row)
        if rows and not self.feedthrough:
            self._applied = rows[-1][1]

    @np.errstate(over="ignore", invalid="ignore")  # outputs that overflow count as a miss
    def step(
        self, outputs: ArrayLike | None, wanted: ArrayLike, *, applied: ArrayLike | None = None
    ) -> FilterStep:
        """The input to apply after the latest `outputs`, (n_y,); None or NaN if they are missing.

        `wanted` is (n_u,), or (rows, n_u) if later wishes are known; its last row is held. Give
        `applied` if the plant got another input than the last step returned.
        """
        history, pending = self._history, not self.feedthrough
        try:
            seen, wishes, other = self._checked(outputs, wanted, applied)
        except InputError:
            history.intact, self._last = 0, None  # a sample is lost, and no claim may span it
            raise
        self._take_in(seen, other)
        previous = self._applied
        missing = self._predictor.order - history.intact
        if len(history.outputs) < self._predictor.order:
            chosen = self._planner.actuators.clipped(wishes[:1], previous)[0]
            note = f"no history yet: it has {history.intact} of {self._predictor.order} rows"
            step = FilterStep(
                chosen, bool((chosen != wishes[0]).any()), False, Guarantee.NONE, note
            )
        else:
            recent = history.recent(pending)
            judge = Judge(
                self._predictor, self._limits, self._require, "plan", *recent, history.factor
            )
            step = self._planned(judge, wishes, previous)
            if missing > 0:
                step = _unearned(
                    step, f"a measurement is missing from the history, for {missing} more steps"
                )
            history.issue(earned=step.tube is not None and step.tube.guarantee != Guarantee.NONE)
        self._last, self._applied = step, step.input.copy()
        if pending and history.inputs:
            history.inputs[-1] = self._applied
        return step

    def _planned(self, judge: Judge, wishes: Array, previous: Array | None) -> FilterStep:
        last = None if self._last is None else self._last.plan
        start = None if last is None else np.concatenate([last[1:], last[-1:]])
        found = self._planner(judge, wishes, previous, start)
        tube, chosen = found.tube, found.plan[0].copy()
        claim = tube if self._require == "calibrated" or tube.envelope is None else tube.envelope
        said = (claim.guarantee, claim.note) if found else (Guarantee.NONE, found.cause)
        changed = bool((chosen != wishes[0]).any())
        return FilterStep(chosen, changed, found.feasible, *said, tube, found.plan)

    def _take_in(self, seen: Array, other: Array | None) -> None:
        """Add a row, and adapt to it. `other` is an input that was applied against advice."""
        history, last = self._history, self._last
        applied = self._applied if other is None else other
        followed = applied is self._applied or bool(np.all(applied == self._applied))
        measured, self._applied = np.isfinite(seen), applied
        if not measured.all() and history.outputs:  # the best guess keeps the filter at work
            expected = history.outputs[-1] if not last or not last.tube else last.tube.center[0]
            seen = np.where(measured, seen, np.nan_to_num(expected))
        if np.isnan(seen).any() or (self.feedthrough and applied is None):
            history.clear()
            return
        if followed and measured.all() and last and last.tube:
            outcome = history.continued(np.stack([history.outputs[-1], seen]), 0)[1]
            history.score_next(last.tube.sets[0], outcome)
            self._watch_envelope(last.tube, outcome)
        if applied is None:  # a stand-in: without feedthrough an input cannot act on its own row
            applied = self._planner.actuators.low
        elif not self.feedthrough and history.inputs:
            history.inputs[-1] = applied
        history.add(seen, applied, measured=bool(measured.all()))

    def _watch_envelope(self, tube: Tube, seen: Array) -> None:
        """One output outside the envelope shows that its residual bound is false."""
        envelope, issued = self._predictor.envelope, tube.envelope
        if issued is None:
            return
        if issued.guarantee != Guarantee.NONE and not issued.sets[0].contains(seen):
            cause = "a filtered output left the envelope, so its residual bound is false"
            self._predictor = replace(self._predictor, envelope=envelope.refuted(cause))

    def _checked(
        self, outputs: ArrayLike | None, wanted: ArrayLike, applied: ArrayLike | None
    ) -> tuple[Array, Array, Array | None]:
        """The outputs with NaN where they are missing, a row of `wanted` a step, and `applied`."""
        shape = self._predictor.dimensions
        try:
            seen = np.array([None] * shape.n_y if outputs is None else outputs, float).ravel()
        except (TypeError, ValueError):
            raise InputError("outputs must be numbers, with NaN for a missing one.") from None
        if len(seen) != shape.n_y:
            raise InputError(f"A sample has {shape.n_y} outputs; got {len(seen)}.")
        wishes = np.atleast_2d(finite(wanted, "wanted"))
        if wishes.shape[1:] != (shape.n_u,) or not len(wishes):
            raise InputError(
                f"wanted must have the shape ({shape.n_u},) or (rows, {shape.n_u}); "
                f"got {np.shape(wanted)}."
            )
        other = None if applied is None else finite(applied, "applied").flatten()
        if other is not None and len(other) != shape.n_u:
            raise InputError(f"applied needs {shape.n_u} inputs; got {len(other)}.")
        if self.feedthrough and other is None and self._applied is None and self._history.inputs:
            raise InputError(
                "With feedthrough, the first step after logged rows needs applied=, the input "
                "under which its outputs were measured."
            )
        rows = np.minimum(np.arange(shape.horizon + (not self.feedthrough)), len(wishes) - 1)
        return np.where(np.isfinite(seen), seen, np.nan), wishes[rows], other


def _unearned(step: FilterStep, cause: str) -> FilterStep:
    assert step.tube is not None and step.tube.envelope is not None
    tube = replace(step.tube.unearned(cause), envelope=step.tube.envelope.unearned(cause))
    return replace(step, feasible=False, guarantee=Guarantee.NONE, note=cause, tube=tube)

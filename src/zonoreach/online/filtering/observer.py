"""What a filter learns from its readings: the history, the size of its sets, and what to doubt."""

from __future__ import annotations

from collections import deque

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.adaptive import AdaptiveScale
from zonoreach.data.query import Query
from zonoreach.online import model
from zonoreach.online.filtering.faults import Screen, Screened
from zonoreach.online.history import History
from zonoreach.predictor import Predictor
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.sets import Zonotope

_RUNS = 4  # scored in each horizon. More follow slow errors sooner, and each costs a prediction
_KNOWN = np.array([True])


class Observer:
    def __init__(self, predictor: Predictor, rate: float) -> None:
        self.predictor = predictor  # it loses its envelope's guarantee if an output refutes that
        self.history, self.adaptation = History(predictor), Adaptation(predictor, rate)
        self._screen, self._stand_in = Screen(predictor), model.logged_range(predictor)[0]

    def restart(self, rows: list[tuple[Array, Array]]) -> None:
        """With these outputs and inputs as the history."""
        self.history.clear()
        self._screen.restart()
        self.adaptation.restart()
        for readings, applied in rows:
            self._add_row(readings, self._screen(readings, None), None, applied)

    def take_in(self, readings: Array, applied: Array | None, expected: Zonotope | None) -> str:
        """Add a row, and adapt to how the `expected` set held it. Says what was dropped."""
        screened, feedthrough = self._screen(readings, expected), self.predictor.feedthrough
        if expected is not None and not screened.absent.any():
            believed = not screened.impossible.any()
            self.adaptation.score_next(expected, screened.outputs, believed=believed)
        if applied is None and feedthrough:  # the row's own input is unknown
            return screened.note
        if applied is None:  # without feedthrough an input cannot act on its own row
            applied = self._stand_in
        elif not feedthrough:
            self.history.set_last_input(applied)
        self._add_row(readings, screened, expected, applied)
        self.adaptation.score_run(self.history)
        if self._refutes_envelope(screened, predicted=expected is not None):
            self.predictor = model.refuted(self.predictor, "a filtered output")
        return screened.note

    def objection(self, dropped: str) -> str:
        """Why no plan has a guarantee after the present history, or ""."""
        if (steps := self.predictor.order - self.history.intact) > 0:
            missing = f"a measurement is missing from the history, for {steps} more steps"
            return Claim.nothing(dropped, missing).note
        return self.history.frozen_sensor(self.predictor)

    def _add_row(
        self, readings: Array, screened: Screened, expected: Zonotope | None, inputs: Array
    ) -> None:
        """The best guess of a missing output keeps the filter at work."""
        if screened.missing.any():
            if not len(self.history):
                return
            guess = self.history.last(1).outputs[0] if expected is None else expected.center
            readings = np.where(screened.missing, guess, readings)
        self.history.add(readings, inputs, screened.missing)

    def _refutes_envelope(self, screened: Screened, *, predicted: bool) -> bool:
        """Whether the newest row lies outside the envelope from the last measured history.

        So a jump refutes the bound once it is believed, although its first readings were dropped.
        """
        predictor, measured = self.predictor, self.history.measured
        if not model.envelope_stands(predictor) or screened.missing.any():
            return False
        order = predictor.order
        for steps in range(1, min(predictor.horizon, len(measured) - order) + 1):
            if measured[-order - steps : -steps].all():
                run = self.history.last(order + steps, anchor=order - 1)
                envelope = predictor(Query.measured(run, order)).envelope
                assert envelope is not None
                held = model.closed_sets(envelope)[-1].contains(run.outputs[-1])
                return envelope.guarantee != Guarantee.NONE and not held
        return screened.jumped and predicted


class Adaptation:
    """How much wider than the predictor's joint tube a filter's sets must be.

    One factor follows the misses of the next outputs, and one those of whole runs.
    """

    def __init__(self, predictor: Predictor, rate: float) -> None:
        self._predictor, steps = predictor, predictor.horizon
        self._issued: deque[float | None] = deque(maxlen=steps)  # the latest samples' factors
        self._next = AdaptiveScale(1, predictor.delta, rate)
        # Runs that overlap share their misses, so only some are scored, and they count less.
        self._stride = max(steps // _RUNS, 1)
        self._runs = AdaptiveScale(1, predictor.delta, rate * self._stride / steps)
        self._rows = 0
        self.factor = 1.0  # never under one, so that a feasible plan is also inside for `predict`

    def restart(self) -> None:
        self._issued.clear()

    def issue(self, *, earned: bool) -> None:
        """Note this sample's tube. One without a guarantee says nothing about the others' size."""
        self._issued.append(self.factor if earned else None)

    def score_next(self, issued: Zonotope, outputs: Array, *, believed: bool) -> None:
        """Adapt to the outputs that the first set of the last tube was to hold.

        A reading that is not believed may still be true, so it is a miss, of unknown size.
        """
        if (factor := self._issued[-1]) is not None:
            needed = np.atleast_1d(issued.gauge(outputs) if believed else np.inf)
            self._next.update(~(needed <= 1), _KNOWN, needed * factor)
            self._follow()

    def score_run(self, history: History) -> None:
        """Adapt to the run that the newest row ends, under the inputs that were applied."""
        order, steps = self._predictor.order, self._predictor.horizon
        self._rows += 1
        if self._rows % self._stride or history.intact < order + steps:
            return
        if len(self._issued) == steps and (factor := self._issued[0]) is not None:
            run = history.last(order + steps, anchor=order - 1)
            sets = model.whole_horizon_tube(self._predictor, Query.measured(run, order)).joint.sets
            needed = sets.gauge(run.outputs[order:]).max(keepdims=True)
            self._runs.update(~(needed <= factor), _KNOWN)
            self._follow()

    def _follow(self) -> None:
        self.factor = float(max(1.0, self._next.factors[0], self._runs.factors[0]))

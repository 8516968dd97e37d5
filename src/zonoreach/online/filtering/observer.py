"""What a filter learns from its readings: the history, the sets' scale, and any failure."""

from __future__ import annotations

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


class Observer:
    """Screens each sample, adds it to the history, and adapts the scale of the sets."""

    def __init__(self, predictor: Predictor, rate: float) -> None:
        self.predictor = predictor  # it loses its envelope's guarantee if an output refutes that
        self.history = History(predictor)
        self._scale = AdaptiveScale(1, predictor.delta, rate)
        self.factor = 1.0  # never under one, so that a feasible plan is also inside for `predict`
        self._screen = Screen(predictor)
        self._placeholder_input = model.logged_range(predictor)[0]

    def restart(self, rows: list[tuple[Array, Array]]) -> None:
        """Start again, with these outputs and inputs as the history."""
        self.history.clear()
        self._screen.restart()
        for readings, applied in rows:
            self._add_row(readings, self._screen(readings, None), None, applied)

    def take_in(
        self, readings: Array, applied: Array | None, expected: Zonotope | None, *, earned: bool
    ) -> str:
        """Add a row, and adapt to how the `expected` set held it. Say what was dropped.

        Unless that set has `earned` a guarantee, it says nothing about the size of the others.
        """
        screened = self._screen(readings, expected)
        feedthrough = self.predictor.feedthrough
        if expected is not None and earned and not screened.absent.any():
            self._adapt(expected, screened)
        if applied is None and feedthrough:  # the row's own input is unknown
            return screened.note
        if applied is None:  # without feedthrough an input cannot act on its own row
            applied = self._placeholder_input
        elif not feedthrough:
            self.history.set_last_input(applied)
        self._add_row(readings, screened, expected, applied)
        if self._refutes_envelope(screened, predicted=expected is not None):
            self.predictor = model.refuted(self.predictor, "a filtered output")
        return screened.note

    def objection(self, dropped: str) -> str:
        """Return why no plan has a guarantee after the present history, or ""."""
        steps = self.predictor.order - self.history.intact
        if steps > 0:
            missing = f"a measurement is missing from the history, for {steps} more steps"
            return Claim.nothing(dropped, missing).note
        return self.history.frozen_sensor(self.predictor)

    def _adapt(self, issued: Zonotope, screened: Screened) -> None:
        """Update the scale. A dropped reading may still be true, so it counts as a miss."""
        score = np.inf if screened.impossible.any() else issued.gauge(screened.outputs)
        scores = np.atleast_1d(score)
        self._scale.update(~(scores <= 1), np.array([True]), scores * self.factor)
        self.factor = max(1.0, float(self._scale.factors[0]))

    def _add_row(
        self, readings: Array, screened: Screened, expected: Zonotope | None, inputs: Array
    ) -> None:
        """Add a row, with the prediction or the last value in place of a missing output."""
        if screened.missing.any():
            if not len(self.history):
                return
            guess = self.history.last(1).outputs[0] if expected is None else expected.center
            readings = np.where(screened.missing, guess, readings)
        self.history.add(readings, inputs, screened.missing)

    def _refutes_envelope(self, screened: Screened, *, predicted: bool) -> bool:
        """Return whether the newest row lies outside the envelope from the last measured history.

        So a jump refutes the bound once it is believed, although its first readings were dropped.
        """
        predictor, measured = self.predictor, self.history.measured
        if not model.envelope_has_guarantee(predictor) or screened.missing.any():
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

"""How much wider than the predictor's joint tube a filter's sets must be."""

from __future__ import annotations

from collections import deque

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.adaptive import AdaptiveScale
from zonoreach.data.query import Query
from zonoreach.online.history import History
from zonoreach.predictor import Predictor
from zonoreach.sets import Zonotope

_RUNS = 4  # scored in each horizon. More follow slow errors sooner, and each costs a prediction
_KNOWN = np.array([True])


class Adaptation:
    """One factor follows the misses of the next outputs, and one those of whole runs."""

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
            sets = self._predictor.transformer_tube(Query.measured(run, order)).joint.sets
            needed = sets.gauge(run.outputs[order:]).max(keepdims=True)
            self._runs.update(~(needed <= factor), _KNOWN)
            self._follow()

    def _follow(self) -> None:
        self.factor = float(max(1.0, self._next.factors[0], self._runs.factors[0]))

"""What a filter remembers: the latest rows, and how much wider its sets must be."""

from __future__ import annotations

from collections import deque

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.adaptive import AdaptiveScale
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.data.sensors import unwrapped
from zonoreach.predictor import Predictor
from zonoreach.sets import Zonotope

_RUNS = 4
_KNOWN = np.array([True])


class History:
    """Rows of outputs, and the inputs of the same samples. The newest input may be a stand-in."""

    def __init__(self, predictor: Predictor, rate: float) -> None:
        self._predictor, steps = predictor, predictor.horizon
        self.outputs: deque[Array] = deque(maxlen=predictor.order + steps)
        self.inputs: deque[Array] = deque(maxlen=predictor.order + steps)
        self.intact = 0  # how many of the newest rows were measured, one after another
        self._issued: deque[float | None] = deque(maxlen=steps)  # the latest samples' factors
        self._next = AdaptiveScale(1, predictor.delta, rate)
        # Runs that overlap share their misses, so a few a horizon are scored, and they count less.
        self._stride = max(steps // _RUNS, 1)
        self._runs = AdaptiveScale(1, predictor.delta, rate * self._stride / steps)

    @property
    def factor(self) -> float:
        """Never under one, so that a feasible plan is also inside for `predict`."""
        return float(max(1.0, self._next.factors[0], self._runs.factors[0]))

    def clear(self) -> None:
        self.outputs.clear()
        self.inputs.clear()
        self._issued.clear()
        self.intact = 0

    def add(self, outputs: Array, inputs: Array, *, measured: bool = True) -> None:
        """Add a row, and adapt to the run that it ends, under the inputs that were applied."""
        order, steps = self._predictor.order, self._predictor.horizon
        self.outputs.append(outputs)
        self.inputs.append(inputs)
        self.intact = self.intact + 1 if measured else 0
        spare = self.intact - order - steps
        factor = self._issued[0] if len(self._issued) == steps else None
        if spare >= 0 and spare % self._stride == 0 and factor is not None:
            run = Runs(np.array(self.inputs), self.continued(np.array(self.outputs), order - 1))
            sets = self._predictor.transformer_tube(Query.measured(run, order)).joint.sets
            needed = sets.gauge(run.outputs[order:]).max(keepdims=True)
            self._runs.update(~(needed <= factor), _KNOWN)

    def continued(self, outputs: Array, anchor: int) -> Array:
        """The rows with their angles continued from row `anchor`, as in a tube issued there."""
        turns = self._predictor.turns
        return outputs if turns is None else unwrapped(outputs, turns, anchor)

    def recent(self, pending: bool) -> tuple[Array, Array]:
        """A query's outputs and inputs; with `pending`, without the newest row's input."""
        order = self._predictor.order
        outputs, inputs = (np.array(list(rows)[-order:]) for rows in (self.outputs, self.inputs))
        return outputs, inputs[: order - pending]

    def issue(self, *, earned: bool) -> None:
        """Note this sample's tube. One without a guarantee says nothing about the others' size."""
        self._issued.append(self.factor if earned else None)

    def score_next(self, issued: Zonotope, outputs: Array) -> None:
        """Adapt to the outputs that the first set of the last tube was to hold."""
        if (factor := self._issued[-1]) is not None:
            needed = np.atleast_1d(issued.gauge(outputs))
            self._next.update(~(needed <= 1), _KNOWN, needed * factor)

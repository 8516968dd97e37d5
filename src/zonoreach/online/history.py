"""The latest rows of a running system, as the monitor and the filter remember them."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data import Runs
from zonoreach.data.sensors import unwrapped
from zonoreach.online import model
from zonoreach.predictor import Predictor


class History:
    """Outputs and the inputs of the same samples, oldest first, in arrays of a fixed size."""

    def __init__(self, predictor: Predictor) -> None:
        shape = predictor.dimensions
        self.capacity = model.rows_for_frozen_sensor(predictor)
        self._turns = predictor.turns
        self._outputs = np.zeros((self.capacity, shape.n_y))
        self._inputs = np.zeros((self.capacity, shape.n_u))
        # The outputs with the last reading in place of a guess, which would hide a frozen sensor.
        self._readings = np.zeros((self.capacity, shape.n_y))
        self._measured = np.zeros(self.capacity, dtype=bool)
        self._count = self._intact = 0

    def __len__(self) -> int:
        return self._count

    @property
    def measured(self) -> Mask:
        """Which rows hold no guess, (rows,)."""
        return self._measured[self.capacity - self._count :]

    @property
    def intact(self) -> int:
        """How many of the newest rows were measured, one after another."""
        return self._intact

    def clear(self) -> None:
        self._count = self._intact = 0

    def lose_sample(self) -> None:
        """Mark all rows as guesses, since they no longer lead up to the next one."""
        self._measured[:] = False
        self._intact = 0

    def add(self, outputs: Array, inputs: Array, guessed: Mask | None = None) -> None:
        """Add a row, of whose outputs those that are `guessed` were not measured."""
        guessed = np.zeros(len(outputs), dtype=bool) if guessed is None else guessed
        readings = np.where(guessed, self._readings[-1], outputs)
        for rows in (self._outputs, self._inputs, self._readings, self._measured):
            rows[:-1] = rows[1:]
        self._outputs[-1] = outputs
        self._inputs[-1] = inputs
        self._readings[-1] = readings
        self._measured[-1] = not guessed.any()
        self._count = min(self._count + 1, self.capacity)
        self._intact = min(self._intact + 1, self._count) if self._measured[-1] else 0

    def set_last_input(self, inputs: Array) -> None:
        """Set the newest row's input, which without feedthrough is chosen after its outputs."""
        self._inputs[-1] = inputs

    def last(self, rows: int, anchor: int = -1) -> Runs:
        """Copy up to `rows` of the newest rows, with angles unwrapped from their row `anchor`."""
        first = self.capacity - min(rows, self._count)
        outputs: Array = self._outputs[first:].copy()
        if self._turns is not None:
            outputs = unwrapped(outputs, self._turns, anchor)
        return Runs(self._inputs[first:].copy(), outputs)

    def frozen_sensor(self, predictor: Predictor) -> str:
        """Return why a sensor seems frozen, or ""."""
        if (self._readings[-1] != self._readings[-2]).all():
            return ""
        first = self.capacity - self._count
        return model.frozen_sensor(predictor, self._readings[first:], self._inputs[first:])

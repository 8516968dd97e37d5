"""What a fault looks like, and when it began: the explanation of best penalised likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zonoreach.arrays import Array

_ONSETS = 24  # that are tried. More date a fault closer, and take longer
_PARAMETER = 3.0  # the log likelihood that each must gain. Less gives noise a cause more often
_GONE = (0.7, 1.5)  # of an input's linearised effect: with so much of it missing, it has none


class Fault(NamedTuple):
    kind: str  # stuck, biased or noisier; for an input, dead, changed or unlogged
    input: int | None  # None: it is the output's
    rows: int  # how many it has lasted


class Signatures(NamedTuple):
    """How faults show in one output's errors."""

    sensor_step: Array  # (rows,): the errors after a step of its sensor
    weights: Array  # (lags, n_u): of the inputs in its prediction, from age 0 on
    logged: Array  # (2, n_u): the range of each input, beyond which the model may be wrong

    def isolate(self, errors: Array, inputs: Array, deviation: float) -> Fault:
        """From the latest errors (rows,), in this deviation, and their inputs (rows, n_u)."""
        gains = []
        for rows in np.unique(np.geomspace(1, len(errors), _ONSETS).round().astype(int)).tolist():
            recent, before = errors[-rows:], inputs[max(len(inputs) - rows - 1, 0)]
            for kind, index, left, parameters in self._explanations(
                deviation * recent, inputs[-rows:], before
            ):
                squares = np.square(left / deviation).sum()
                variance = max(squares / rows, 1.0)  # any fault may come with more noise
                gain = (recent @ recent - squares / variance - rows * np.log(variance)) / 2
                gains.append((gain - _PARAMETER * parameters, Fault(kind, index, rows)))
        return max(gains, key=lambda pair: pair[0])[1]

    def _explanations(
        self, errors: Array, inputs: Array, before: Array
    ) -> Iterator[tuple[str, int | None, Array, float]]:
        """Each kind of fault, its input, the errors that it leaves, and its parameters.

        Of those that fit alike, as all do on one row, the tenths let the plainest win.
        """
        rows = len(errors)
        yield "noisier", None, errors, 0.5
        yield "biased", None, _regressed(errors, self.sensor_step[:rows])[1], 1
        yield "biased", None, _regressed(errors, np.ones(rows), np.linspace(0, 1, rows))[1], 2
        beyond = inputs - inputs.clip(*self.logged)
        for index, weights in enumerate(self.weights.T):
            signals = np.ones(rows), inputs[:, index] - before[index], beyond[:, index]
            of_level, of_moves, of_beyond = (np.convolve(own, weights)[:rows] for own in signals)
            yield "unlogged", index, _regressed(errors, of_beyond)[1], 1.2
            for lost in (of_moves, of_moves + before[index] * of_level):  # it stays, or is off
                share = np.clip(-_regressed(errors, lost)[0][0], *_GONE)
                yield "dead", index, errors + share * lost, 1.1
            (gain, _), left = _regressed(errors, of_moves, of_level)
            yield "dead" if -gain >= _GONE[0] else "changed", index, left, 3


def _regressed(errors: Array, *columns: Array) -> tuple[Array, Array]:
    """The coefficients of least squares, and what they leave."""
    table = np.column_stack(columns)
    coefficients = np.linalg.lstsq(table, errors)[0]
    return coefficients, errors - table @ coefficients

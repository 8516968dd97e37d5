"""What a fault looks like, and when it began: the explanation of best penalised likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zonoreach.arrays import Array

_ONSETS = 24  # starts of a fault that are tried. More date it closer, and take longer
_PARAMETER = 3.0  # the log likelihood that a parameter must gain. Less explains noise more often
_GONE = (0.7, 1.5)  # an input counts as dead if this share of its linearised effect is missing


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
        """Choose the likeliest fault and onset for the latest errors, (rows,).

        The errors are in units of `deviation`, and `inputs`, (rows, n_u), are of the same rows.
        """
        gains = []
        for rows in np.unique(np.geomspace(1, len(errors), _ONSETS).round().astype(int)).tolist():
            recent = errors[-rows:]
            before = inputs[max(len(inputs) - rows - 1, 0)]
            explanations = self._explanations(deviation * recent, inputs[-rows:], before)
            for kind, index, residuals, parameters in explanations:
                squares = np.square(residuals / deviation).sum()
                variance = max(squares / rows, 1.0)  # any fault may come with more noise
                gain = (recent @ recent - squares / variance - rows * np.log(variance)) / 2
                gains.append((gain - _PARAMETER * parameters, Fault(kind, index, rows)))
        return max(gains, key=lambda pair: pair[0])[1]

    def _explanations(
        self, errors: Array, inputs: Array, before: Array
    ) -> Iterator[tuple[str, int | None, Array, float]]:
        """Yield each kind of fault, its input, its residuals, and its count of parameters.

        The counts' fractions break ties, as on a single row, in favour of the plainest fault.
        """
        rows = len(errors)
        yield "noisier", None, errors, 0.5
        yield "biased", None, _least_squares(errors, self.sensor_step[:rows])[1], 1
        yield "biased", None, _least_squares(errors, np.ones(rows), np.linspace(0, 1, rows))[1], 2
        beyond = inputs - inputs.clip(*self.logged)
        for index, weights in enumerate(self.weights.T):
            signals = np.ones(rows), inputs[:, index] - before[index], beyond[:, index]
            effects = [np.convolve(signal, weights)[:rows] for signal in signals]
            of_level, of_moves, of_beyond = effects
            yield "unlogged", index, _least_squares(errors, of_beyond)[1], 1.2
            for lost in (of_moves, of_moves + before[index] * of_level):  # it stays, or is off
                share = np.clip(-_least_squares(errors, lost)[0][0], *_GONE)
                yield "dead", index, errors + share * lost, 1.1
            (gain, _), residuals = _least_squares(errors, of_moves, of_level)
            yield "dead" if -gain >= _GONE[0] else "changed", index, residuals, 3


def _least_squares(errors: Array, *columns: Array) -> tuple[Array, Array]:
    """Regress the errors on the columns, and return the coefficients and the residuals."""
    table = np.column_stack(columns)
    coefficients = np.linalg.lstsq(table, errors)[0]
    return coefficients, errors - table @ coefficients

"""The checks of system identification on held-out rows: a free run, and residual correlations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import Runs
from zonoreach.data.parts import Part
from zonoreach.data.runs import Windows
from zonoreach.data.sensors import unwrapped
from zonoreach.predictor import Predictor

LAGS = 25  # at most, on each side
_CORRELATION_ROWS = 5000  # more take longer, and show correlations too small to matter
_BAND = 2.576  # standard deviations, which hold 99%


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def fit_percent(truth: Array, modelled: Array) -> Array:
    """Return the NRMSE fit of each column, 100 (1 − ‖truth − modelled‖ / ‖truth − its mean‖)."""
    error = np.linalg.norm(truth - modelled, axis=0)
    spread = np.linalg.norm(truth - truth.mean(axis=0), axis=0)
    return np.asarray(100 * (1 - error / spread))


@dataclass(frozen=True, eq=False)
class Validation:
    """A free run and one-step residuals. Stretches are joined, each without its history."""

    measured: Array  # (rows, n_y)
    simulated: Array  # (rows, n_y): each stretch is run freely from its first rows
    runs: int  # those stretches
    residuals: Array  # (at most rows, n_y): the errors one step ahead
    inputs: Array  # (as many, n_u)

    @classmethod
    def of(cls, predictor: Predictor, part: Part, most_rows: int) -> Validation:
        """Validate on the first `most_rows` rows of `part` that follow a history."""
        order = predictor.order
        measured, simulated, stretches = [], [], []
        for segment in part.segments:
            rows = slice(order + most_rows)
            inputs, outputs = segment.inputs[rows], segment.outputs[rows]
            if len(outputs) > order:
                outputs = unwrapped(outputs, predictor.whole_turns)
                stretches.append(Runs(inputs, outputs))
                measured.append(outputs[order:])
                simulated.append(
                    predictor.simulate(outputs[:order], inputs[:order], inputs[order:])
                )
                most_rows -= len(outputs) - order
        windows = Windows(stretches, order + 1).take(slice(_CORRELATION_ROWS))
        outputs, inputs = windows.outputs, windows.inputs
        predicted = predictor.simulate(outputs[:, :-1], inputs[:, :-1], inputs[:, -1:])
        residuals = outputs[:, -1:] - predicted
        return cls(
            np.vstack(measured),
            np.vstack(simulated),
            len(stretches),
            residuals[:, 0],
            inputs[:, -1],
        )

    @np.errstate(over="ignore", invalid="ignore")  # as an unstable plant does
    def entry(self) -> dict[str, Any]:
        """Return the `simulation` entry of metrics.json."""
        return {
            "rmse": np.sqrt(np.square(self.measured - self.simulated).mean(axis=0)),
            "fit": fit_percent(self.measured, self.simulated),
            "rows": len(self.measured),
            "runs": self.runs,
        }

    def autocorrelation(self, output: int) -> tuple[Array, float]:
        """Return the residuals' autocorrelation from lag 1, and the 99% band of white noise."""
        errors = self.residuals[:, output]
        return _correlation(errors, errors)[LAGS + 1 :], _BAND / np.sqrt(len(errors))

    def cross_correlation(self, output: int, index: int) -> tuple[Array, float]:
        """Return the residuals' correlation with input `index`, and Bartlett's 99% band.

        The lags run from -LAGS to LAGS. At a positive lag, the input comes first.
        """
        errors, applied = self.residuals[:, output], self.inputs[:, index]
        overlap = _correlation(errors, errors) @ _correlation(applied, applied)
        variance = np.abs(overlap) / len(errors)
        return _correlation(errors, applied), _BAND * float(np.sqrt(variance))


def _correlation(later: Array, earlier: Array) -> Array:
    """Return the correlation at the lags -LAGS to LAGS, or 0 if a signal never moves."""
    later, earlier = later - later.mean(), earlier - earlier.mean()
    size = np.linalg.norm(later) * np.linalg.norm(earlier)
    return np.asarray(np.correlate(np.pad(later, LAGS), earlier) / (size or 1.0))

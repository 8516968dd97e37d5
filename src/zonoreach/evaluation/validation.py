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
_CORRELATED = 5000  # rows. More take longer, and show correlations too small to matter
_BAND = 2.576  # standard deviations, which hold 99%


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def fit_percent(truth: Array, modelled: Array) -> Array:
    """100 (1 - |truth - modelled| / |truth - its mean|), for each column."""
    errors, spread = (np.linalg.norm(truth - own, axis=0) for own in (modelled, truth.mean(axis=0)))
    return np.asarray(100 * (1 - errors / spread))


@dataclass(frozen=True, eq=False)
class Validation:
    """The rows of all stretches follow each other, without the history of each."""

    measured: Array  # (rows, n_y)
    simulated: Array  # (rows, n_y): each stretch is run freely from its first rows
    runs: int  # those stretches
    residuals: Array  # (at most rows, n_y): the errors one step ahead
    inputs: Array  # (as many, n_u)

    @classmethod
    def of(cls, predictor: Predictor, part: Part, most_rows: int) -> Validation:
        """On the first `most_rows` rows after a history."""
        order, measured, simulated, stretches = predictor.order, [], [], []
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
        windows = Windows(stretches, order + 1).take(slice(_CORRELATED))
        outputs, inputs = windows.outputs, windows.inputs
        residuals = outputs[:, -1:] - predictor.simulate(
            outputs[:, :-1], inputs[:, :-1], inputs[:, -1:]
        )
        return cls(
            np.vstack(measured),
            np.vstack(simulated),
            len(stretches),
            residuals[:, 0],
            inputs[:, -1],
        )

    @np.errstate(over="ignore", invalid="ignore")  # as an unstable plant does
    def entry(self) -> dict[str, Any]:
        """That of `simulation` in metrics.json."""
        return {
            "rmse": np.sqrt(np.square(self.measured - self.simulated).mean(axis=0)),
            "fit": fit_percent(self.measured, self.simulated),
            "rows": len(self.measured),
            "runs": self.runs,
        }

    def autocorrelation(self, output: int) -> tuple[Array, float]:
        """Of an output's residuals at the lags from 1 on, and the band of white ones."""
        own = self.residuals[:, output]
        return _correlation(own, own)[LAGS + 1 :], _BAND / np.sqrt(len(own))

    def cross_correlation(self, output: int, index: int) -> tuple[Array, float]:
        """With an input so many rows before, from -LAGS on, and Bartlett's band for none."""
        own, moved = self.residuals[:, output], self.inputs[:, index]
        variance = np.abs(_correlation(own, own) @ _correlation(moved, moved)) / len(own)
        return _correlation(own, moved), _BAND * float(np.sqrt(variance))


def _correlation(later: Array, earlier: Array) -> Array:
    """At the lags -LAGS to LAGS. It is 0 for a signal that never moves."""
    later, earlier = later - later.mean(), earlier - earlier.mean()
    size = np.linalg.norm(later) * np.linalg.norm(earlier)
    return np.asarray(np.correlate(np.pad(later, LAGS), earlier) / (size or 1.0))

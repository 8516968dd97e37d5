"""The first-order lag with dead time that best fits a step response."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array

_QUICKEST, _SLOWEST = 0.1, 100.0  # time constants: in rows, and in lengths of the response


@dataclass(frozen=True)
class FirstOrder:
    """A first-order lag with dead time (FOPDT), with times in rows.

    Its step response is gain · (1 − exp(−(row − dead_time) / time_constant)) after the dead time.
    So without a dead time, it first moves in the row after the step.
    """

    gain: float
    time_constant: float
    dead_time: float

    @classmethod
    def fit(cls, path: Array) -> FirstOrder:
        """Fit a step response (steps,) by least squares, with the gain set to match its end.

        Row k has the weight 1 / (1 + k), so each decade of time counts alike. Otherwise a slow tail
        would decide the dead time too.
        """
        from scipy.optimize import least_squares

        steps = len(path)
        weights = 1 / np.sqrt(1 + np.arange(steps)) / (np.abs(path).max() or 1.0)

        def candidate(times: Array) -> FirstOrder:
            time_constant, dead_time = np.exp(times[0]), times[1]
            share = -np.expm1((dead_time + 1 - steps) / time_constant)
            return cls(path[-1] / share, time_constant, dead_time)

        # Start from Smith's two points: a lag rises by 28% and 63% in 1/3 and 1 time constant.
        early, late = (
            np.argmax(path * path[-1] >= share * path[-1] ** 2) for share in (0.28, 0.63)
        )
        time_constant = max(1.5 * (late - early), 1.0)
        earliest = -1 if path[0] else 0  # with feedthrough, it has moved in the step's own row
        bounds = [np.log(_QUICKEST), earliest], [np.log(_SLOWEST * steps), steps - 1.5]
        start = np.clip([np.log(time_constant), late - time_constant], *bounds)
        best = least_squares(
            lambda x: (candidate(x).response(steps) - path) * weights, start, bounds=bounds
        )
        return candidate(best.x)

    def response(self, steps: int) -> Array:
        elapsed = np.maximum(np.arange(steps) - self.dead_time, 0)
        return np.asarray(-self.gain * np.expm1(-elapsed / self.time_constant))

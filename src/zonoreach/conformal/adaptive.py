"""Adaptive conformal calibration, for data that drift."""

import math
from collections import deque

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.errors import InputError

RATE = 0.1
_LEAST = math.log(0.85)  # a quiet stretch says nothing of what follows it
PATIENCE = 10
_MOST = math.log(1e100)


class AdaptiveScale:
    """One scale factor a step, which grows after a miss and shrinks a little after a hit.

    The logarithm of the factor moves by rate · (miss - δ). Summing that shows that the miss rate
    over T outcomes exceeds δ by at most log(factor) / (rate · T), whatever the data do. Tracking
    the factor, not a quantile level, needs no store of scores, and keeps the sets finite for as
    long as the scores are.

    Two rules only ever raise the factor, so they keep that bound. It stays near the calibrated
    size or above, which makes work after a rest safe. And after `patience` misses in a row it
    becomes large enough for the least of them, so that sets of next to no size recover at once.
    """

    def __init__(
        self, steps: int, delta: float, rate: float = RATE, patience: int = PATIENCE
    ) -> None:
        if not 0 < delta < 1:
            raise InputError(f"delta must lie strictly between 0 and 1; got {delta}.")
        if not 0 < rate <= 1:
            raise InputError(f"The adaptation rate must lie in (0, 1]; got {rate}.")
        self.delta, self.rate = delta, rate
        self._steps = [_Factor(delta, rate, patience) for _ in range(steps)]

    @property
    def factors(self) -> Array:
        return np.array([step.value for step in self._steps])

    def update(self, missed: Mask, known: Mask, scores: Array | None = None) -> None:
        """Take in the outcomes of the steps marked `known`, and the factors that they needed."""
        needed = [math.inf] * len(self._steps) if scores is None else scores.tolist()
        columns = (missed.tolist(), known.tolist(), needed)
        for step, miss, due, score in zip(self._steps, *columns, strict=True):
            if due:
                step.update(miss, score)

    def replay(self, scores: Array) -> Array:
        """The factor in force for each of one segment's consecutive windows, (windows, steps).

        Step h of a window, from 0, is scored only h + 1 windows later, as it would be live.
        """
        count, found = len(scores), np.empty(scores.shape)
        scores = np.where(np.isnan(scores), np.inf, scores)  # only the whole space holds these
        for ahead, step in enumerate(self._steps):
            used = [step.value] * (ahead + 1)
            for issued, score in enumerate(scores[:, ahead].tolist()):
                step.update(score > used[issued], score)
                used.append(step.value)
            found[:, ahead] = used[:count]
        return found


class _Factor:
    """One step's factor. Each update needs the last, which plain floats do faster than arrays."""

    def __init__(self, delta: float, rate: float, patience: int) -> None:
        self.value, self._log, self._delta, self._rate = 1.0, 0.0, delta, rate
        self._misses = deque[float](maxlen=patience)  # the scores of the latest misses in a row

    def update(self, missed: bool, score: float) -> None:
        log = max(self._log + self._rate * (missed - self._delta), _LEAST)
        if missed and 0 < score < math.inf:
            self._misses.append(score)
            if len(self._misses) == self._misses.maxlen:
                log = max(log, math.log(min(self._misses)))
        else:
            self._misses.clear()
        self._log, self.value = log, math.inf if log > _MOST else math.exp(log)

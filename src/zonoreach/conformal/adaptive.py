"""Adaptive conformal calibration, for data that drift."""

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.errors import InputError

RATE = 0.1
_LEAST = np.log(0.85)  # a quiet stretch says nothing of what follows it
PATIENCE = 10
_MOST = np.log(1e100)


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
        self._log = np.zeros(steps)
        self._recent = np.zeros((patience, steps))  # the scores of the latest misses, 0 for a hit

    @property
    def factors(self) -> Array:
        return np.where(self._log > _MOST, np.inf, np.exp(np.minimum(self._log, _MOST)))

    def update(self, missed: Mask, known: Mask, scores: Array | None = None) -> None:
        """Take in the outcomes of the steps marked `known`, and the factors that they needed."""
        self._log = np.maximum(self._log + self.rate * (missed - self.delta) * known, _LEAST)
        if scores is not None:
            newest = np.where(missed & np.isfinite(scores), scores, 0.0)
            self._recent = np.where(known, np.vstack([self._recent[1:], newest]), self._recent)
            needed = np.log(np.maximum(self._recent.min(axis=0), 1e-300))
            self._log = np.maximum(self._log, needed)

    def replay(self, scores: Array) -> Array:
        """The factor in force for each of one segment's consecutive windows, (windows, steps).

        Step h of a window, from 0, is scored only h + 1 windows later, as it would be live.
        """
        count, steps = scores.shape
        used, ahead = np.empty(scores.shape), np.arange(steps)
        if not count:
            return used
        scores = np.where(np.isnan(scores), np.inf, scores)  # only the whole space holds these
        for now in range(count + steps - 1):
            if now < count:
                used[now] = self.factors
            issued = now - ahead
            known = (issued >= 0) & (issued < count)
            issued = np.where(known, issued, 0)
            due = scores[issued, ahead]
            self.update(due > used[issued, ahead], known, due)
        return used

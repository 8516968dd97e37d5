"""Adaptive conformal calibration, for data that drift."""

import math
from collections import deque

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.errors import InputError

RATE = 0.1
PATIENCE = 10
_LEAST_LOG = math.log(0.85)  # of a factor: a quiet stretch says nothing of what follows it
_LARGEST_LOG = math.log(1e100)  # beyond this a factor is infinite


class AdaptiveScale:
    """One scale factor a step, which grows after a miss and shrinks a little after a hit.

    The logarithm of the factor moves by rate · (miss - δ). Summing that shows that the miss rate
    over T outcomes exceeds δ by at most log(factor) / (rate · T), whatever the data do. Tracking
    the factor, not a quantile level, needs no store of scores, and keeps the sets finite for as
    long as the scores are.

    Two rules only ever raise the factor, so they keep that bound. It stays near the calibrated
    size or above, which makes work after a rest safe. And after `patience` misses in a row it
    becomes large enough for the least of them, so that sets of next to no size recover at once.

    Parameters
    ----------
    steps : int
        The horizon. Each step's factor starts at 1.
    delta : float
        The miss rate δ to aim at, strictly between 0 and 1.
    rate : float, default 0.1
        How far one outcome moves the logarithm of a factor, in (0, 1].
    patience : int, default 10
        How many misses in a row make a factor jump.

    Raises
    ------
    InputError
        If `delta` or `rate` is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.conformal import AdaptiveScale
    >>> scale = AdaptiveScale(steps=2, delta=0.05)
    >>> scale.update(missed=np.array([True, False]), known=np.array([True, True]))
    >>> scale.factors.round(3)
    array([1.1  , 0.995])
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
        """The present factor on each step's calibrated set, (steps,)."""
        return np.array([step.value for step in self._steps])

    def update(self, missed: Mask, known: Mask, scores: Array | None = None) -> None:
        """Take in one outcome for each step that has one.

        Parameters
        ----------
        missed : (steps,) of bool
            Whether the outcome lay outside its scaled set.
        known : (steps,) of bool
            Whether the step has an outcome. The others are left as they are.
        scores : (steps,), optional
            The factor that each outcome needed. Without them no factor jumps.
        """
        needed = [math.inf] * len(self._steps) if scores is None else scores.tolist()
        columns = (missed.tolist(), known.tolist(), needed)
        for step, miss, due, score in zip(self._steps, *columns, strict=True):
            if due:
                step.update(miss, score)

    def replay(self, scores: Array) -> Array:
        """Take in the consecutive windows of one segment, as they would arrive live.

        Step h of a window, from 0, is scored only h + 1 windows later.

        Parameters
        ----------
        scores : (windows, steps)
            The factor that each outcome needed. NaN counts as infinity.

        Returns
        -------
        (windows, steps)
            The factor in force for each window.
        """
        count = len(scores)
        factors = np.empty(scores.shape)
        scores = np.where(np.isnan(scores), np.inf, scores)  # only the whole space holds these
        for ahead, step in enumerate(self._steps):
            used = [step.value] * (ahead + 1)
            for issued, score in enumerate(scores[:, ahead].tolist()):
                step.update(score > used[issued], score)
                used.append(step.value)
            factors[:, ahead] = used[:count]
        return factors


class _Factor:
    """One step's factor. Each update needs the last, which plain floats do faster than arrays."""

    def __init__(self, delta: float, rate: float, patience: int) -> None:
        self._delta, self._rate = delta, rate
        self._log = 0.0
        self.value = 1.0
        self._misses = deque[float](maxlen=patience)  # the scores of the latest misses in a row

    def update(self, missed: bool, score: float) -> None:
        log = max(self._log + self._rate * (missed - self._delta), _LEAST_LOG)
        if missed and 0 < score < math.inf:
            self._misses.append(score)
            if len(self._misses) == self._misses.maxlen:
                log = max(log, math.log(min(self._misses)))
        else:
            self._misses.clear()
        self._log = log
        self.value = math.inf if log > _LARGEST_LOG else math.exp(log)

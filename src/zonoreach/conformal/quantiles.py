"""Which order statistic of the calibration scores earns which guarantee."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.own import OwnScore
from zonoreach.conformal.scores import SCORES, Score
from zonoreach.errors import InputError

MODES = ("per_step", "joint", "pac")


@dataclass(frozen=True)
class Rule:
    """What to calibrate for: a miss rate δ at each step, over all steps, or with confidence.

    Attributes
    ----------
    delta : float, default 0.05
        The miss rate δ, strictly between 0 and 1.
    mode : {"per_step", "joint", "pac"}, default "per_step"
        "per_step" bounds each step's miss rate, and "joint" that of whole runs, both on average
        over calibration data. "pac" bounds each step's for the data at hand, with `confidence`.
    confidence : float, default 0.95
        Strictly between 0 and 1. Only "pac" uses it.
    score : {"scale", "inflation"} or OwnScore, default "scale"
        Whether a set is scaled about its centre, or has a cube added, or a score of your own.

    Raises
    ------
    InputError
        If any of these is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.conformal import Rule
    >>> rule = Rule(delta=0.1)
    >>> rule.needed, rule.rank(99)
    (9, 90)
    >>> rule.thresholds(np.arange(1.0, 100.0)[:, None])
    array([90.])
    """

    delta: float = 0.05
    mode: str = "per_step"
    confidence: float = 0.95
    score: str | OwnScore = "scale"

    def __post_init__(self) -> None:
        for name, value in (("delta", self.delta), ("confidence", self.confidence)):
            if not 0 < value < 1:
                raise InputError(f"{name} must lie strictly between 0 and 1; got {value}.")
        choices = (("calibration", self.mode, MODES), ("score", self.score, SCORES))
        for name, word, options in choices:
            if word not in options and not isinstance(word, OwnScore):
                raise InputError(f'{name} must be one of {", ".join(options)}; got "{word}".')

    def make_score(self, floor: Array | None) -> Score:
        """Build the score, for sets at least `floor` thick, (n_y,). None suits solid sets."""
        make = SCORES[self.score] if isinstance(self.score, str) else self.score
        return make(floor)

    @cached_property
    def needed(self) -> int:
        """The fewest calibration scores that give a finite threshold."""
        if self.mode == "pac":
            return max(math.ceil(math.log1p(-self.confidence) / math.log1p(-self.delta)), 1)
        return math.ceil(1 / self._exact_delta) - 1

    def require(self, count: int, unit: str = "runs", remedy: str = "Give more data") -> None:
        """Raise an `InputError` that names the `unit` and `remedy`, if `count` is too few."""
        if count < self.needed:
            raise InputError(
                f"calibration={self.mode} at delta={self.delta} needs at least {self.needed} "
                f"calibration {unit}, but there are {count}. {remedy}, or raise delta."
            )

    def rank(self, count: int, cases: int | None = None) -> int:
        """Return the rank of the score that serves as the threshold.

        It is ⌈(count + 1)(1 - δ)⌉. For "pac" it is the least k for which
        P(Binomial(count, 1 - δ) < k) reaches `confidence`.

        Parameters
        ----------
        count : int
            The number of calibration scores.
        cases : int, optional
            How many independent ones they are worth, if fewer. "pac" then finds k among so many,
            and scales it to `count`. With fewer cases than `needed` it takes the largest score.

        Returns
        -------
        int
            The rank, from 1.

        Raises
        ------
        InputError
            If `count` is under `needed`.
        """
        self.require(count)
        if self.mode != "pac":
            return math.ceil((count + 1) * (1 - self._exact_delta))
        from scipy.special import bdtr

        # The k-th smallest score covers 1 - δ with probability P(Binomial(n, 1 - δ) < k).
        cases = cases or count
        confident = bdtr(np.arange(cases), cases, 1 - self.delta) >= self.confidence
        among_cases = int(np.argmax(confident)) + 1 if confident.any() else cases
        return math.ceil(Fraction(among_cases * count, cases))

    def miss_rate(self, rank: int, count: int, cases: int | None = None) -> Fraction | float:
        """Return the miss rate that the score of this `rank` earns; the inverse of `rank`."""
        cases = cases or count
        among_cases = Fraction(rank * cases, count)
        if self.mode != "pac" or not rank:
            return 1 - among_cases / (cases + 1)
        from scipy.special import betaincinv

        return float(
            betaincinv(float(cases + 1 - among_cases), float(among_cases), self.confidence)
        )

    def describe(self, *, whole: bool = False, cases: int | None = None) -> str:
        """State in words what the thresholds claim, or with `whole`, those for whole runs."""
        whole = whole or self.mode == "joint"
        scope = "over all steps at once" if whole else "at each step"
        text = f"coverage of {100 * (1 - self.delta):.10g}% {scope}"
        if self.mode != "pac":
            return text
        text += ", with" if whole else ", each with"
        if cases is None or cases >= self.needed:
            return f"{text} {100 * self.confidence:.10g}% confidence"
        earned = math.floor(100 * (1 - (1 - self.delta) ** cases))
        return (
            f"{text} only {earned}% confidence, since the data are worth {cases} independent "
            f"windows and {100 * self.confidence:.10g}% takes {self.needed}"
        )

    def thresholds(self, scores: Array, cases: int | None = None) -> Array:
        """Return the score at `rank` for each step. "joint" ranks each run's largest score.

        Parameters
        ----------
        scores : (count, steps)
            The calibration scores. NaN counts as infinity.
        cases : int, optional
            As for `rank`.

        Returns
        -------
        (steps,)
            The thresholds.

        Raises
        ------
        InputError
            If there are fewer scores than `needed`.
        """
        steps = scores.shape[1]
        scores = np.where(np.isnan(scores), np.inf, scores)
        if self.mode == "joint":
            scores = scores.max(axis=1, keepdims=True)
        index = self.rank(len(scores), cases) - 1
        return np.broadcast_to(np.partition(scores, index, axis=0)[index], steps).copy()

    @cached_property
    def _exact_delta(self) -> Fraction:
        return Fraction(str(self.delta))  # 0.05 means 1/20, not the float beside it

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
    """What to calibrate for: a miss rate δ at each step, over all steps, or with confidence."""

    delta: float = 0.05
    mode: str = "per_step"
    confidence: float = 0.95  # used by `pac` alone
    score: str | OwnScore = "scale"

    def __post_init__(self) -> None:
        for name, value in (("delta", self.delta), ("confidence", self.confidence)):
            if not 0 < value < 1:
                raise InputError(f"{name} must lie strictly between 0 and 1; got {value}.")
        for name, word, known in (("calibration", self.mode, MODES), ("score", self.score, SCORES)):
            if word not in known and not isinstance(word, OwnScore):
                raise InputError(f'{name} must be one of {", ".join(known)}; got "{word}".')

    def make_score(self, floor: Array | None) -> Score:
        """`floor` is the least thickness of a set, (n_y,), or None for sets that are solid."""
        return (SCORES[self.score] if isinstance(self.score, str) else self.score)(floor)

    @cached_property
    def needed(self) -> int:
        """The fewest scores whose largest is still good enough."""
        if self.mode == "pac":
            return max(math.ceil(math.log1p(-self.confidence) / math.log1p(-self.delta)), 1)
        return math.ceil(1 / self._exact_delta) - 1

    def require(self, count: int, unit: str = "runs", remedy: str = "Give more data") -> None:
        if count < self.needed:
            raise InputError(
                f"calibration={self.mode} at delta={self.delta} needs at least {self.needed} "
                f"calibration {unit}, but there are {count}. {remedy}, or raise delta."
            )

    def rank(self, count: int, cases: int | None = None) -> int:
        """The rank, from 1, of the score that serves as the threshold.

        Dependent scores are worth only `cases` independent ones, which lowers any confidence.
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
        """The least δ for which the score of this rank, from 1, is threshold enough."""
        cases = cases or count
        among_cases = Fraction(rank * cases, count)
        if self.mode != "pac" or not rank:
            return 1 - among_cases / (cases + 1)
        from scipy.special import betaincinv

        return float(
            betaincinv(float(cases + 1 - among_cases), float(among_cases), self.confidence)
        )

    def describe(self, *, whole: bool = False, cases: int | None = None) -> str:
        """What the thresholds claim, or with `whole`, those for whole runs."""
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
        """One threshold a step from scores (count, steps)."""
        steps = scores.shape[1]
        scores = np.where(np.isnan(scores), np.inf, scores)
        if self.mode == "joint":
            scores = scores.max(axis=1, keepdims=True)
        index = self.rank(len(scores), cases) - 1
        return np.broadcast_to(np.partition(scores, index, axis=0)[index], steps).copy()

    @cached_property
    def _exact_delta(self) -> Fraction:
        return Fraction(str(self.delta))  # 0.05 means 1/20, not the float beside it

"""Thresholds that hold whole runs, at δ and at every other level that the scores allow."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.quantiles import Rule


@dataclass(frozen=True, eq=False)
class JointLevels:
    """Nested tubes that hold whole runs, one for each rank of the calibration scores.

    Build one with `of_runs` or `of_steps`.

    Attributes
    ----------
    rule : Rule
        Gives δ, and the confidence under "pac".
    ladder : (count, steps)
        The thresholds of each rank, rising.
    parts : int
        Among how many events a union bound divides δ; 1 if there is none.
    cases : int or None
        How many independent cases the scores are worth. None if they are independent.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.conformal import JointLevels, Rule
    >>> scores = np.arange(1.0, 100.0)[:, None] * [0.5, 1.0]  # 99 runs of 2 steps
    >>> levels = JointLevels.of_runs(Rule(delta=0.1), scores)
    >>> levels.thresholds
    array([90., 90.])
    >>> levels.risk(lambda thresholds: thresholds.max() <= 97)
    0.03
    """

    rule: Rule
    ladder: Array
    parts: int
    cases: int | None = None

    @classmethod
    def of_runs(cls, rule: Rule, scores: Array, cases: int | None = None) -> JointLevels:
        """Rank scores (count, steps) that have one run a row, by each run's largest."""
        ladder = np.broadcast_to(_sorted(scores.max(axis=1))[:, None], scores.shape)
        return cls(rule, ladder, 1, cases)

    @classmethod
    def of_steps(cls, rule: Rule, scores: Array, cases: int | None = None) -> JointLevels:
        """Rank scores (count, steps) whose columns come from different runs, for δ / steps each."""
        return cls(rule, _sorted(scores), scores.shape[1], cases)

    @cached_property
    def needed(self) -> int:
        """The fewest scores that give bounded sets."""
        return self._event_rule.needed

    @cached_property
    def thresholds(self) -> Array:
        """The thresholds at δ, (steps,). With too few scores they are infinite."""
        count, steps = self.ladder.shape
        if count < self.needed:
            return np.full(steps, np.inf)
        return np.array(self.ladder[self._event_rule.rank(count, self.cases) - 1])

    def risk(self, fits: Callable[[Array], bool]) -> float:
        """Return the miss rate of the widest tube that passes a test.

        Parameters
        ----------
        fits : callable
            From thresholds (steps,) to whether their tube is acceptable, as when it stays within
            limits. If it passes some thresholds, it must pass all smaller ones.

        Returns
        -------
        float
            From `least_risk`, if every tube passes, to 1, if none does.
        """
        count = len(self.ladder)
        rank = bisect_left(range(count), True, key=lambda row: not fits(self.ladder[row]))
        return self._risk(rank)

    @property
    def least_risk(self) -> float:
        """The risk of a plan that every score leaves room for. The true one may be far less."""
        return self._risk(len(self.ladder))

    def why_over_delta(self, risk: float) -> str:
        """Explain why a plan that fits the thresholds at δ has a `risk` over δ; else return ""."""
        if risk <= self.rule.delta:
            return ""
        return (
            f"the risk is over δ = {self.rule.delta:g} because it counts only separate runs of "
            f"this length, and the log has {self.cases or len(self.ladder)}; the tube aims at δ by "
            "an estimate from overlapping runs, which a longer log could confirm"
        )

    def _risk(self, rank: int) -> float:
        miss_rate = self._event_rule.miss_rate(rank, len(self.ladder), self.cases)
        return float(min(self.parts * miss_rate, 1))

    @property
    def bounded(self) -> bool:
        """Whether there are enough scores for finite thresholds at δ."""
        return len(self.ladder) >= self.needed

    def describe(self) -> str:
        """State in words what the thresholds claim, or why they are infinite."""
        text = self.rule.describe(whole=True, cases=self.cases)
        if not self.bounded:
            return (
                f"unbounded: {text} needs {self.needed:,} calibration runs for each step, "
                f"and there are {len(self.ladder):,}"
            )
        return text + (" (by a union bound)" if self.parts > 1 else "")

    @cached_property
    def _event_rule(self) -> Rule:
        """The rule for one event of the union."""
        if self.parts == 1:
            return self.rule
        exact = Fraction(str(self.rule.delta)) / self.parts
        delta = float(exact)
        if Fraction(str(delta)) > exact:  # round down, so that the parts add up to at most δ
            delta = math.nextafter(delta, 0)
        confidence = 1 - (1 - self.rule.confidence) / self.parts
        return replace(self.rule, delta=delta, confidence=confidence)


def _sorted(scores: Array) -> Array:
    return np.sort(np.where(np.isnan(scores), np.inf, scores), axis=0)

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
    """Nested tubes, one for each rank of the calibration scores."""

    rule: Rule
    ladder: Array  # (count, steps): the thresholds of each rank, rising
    parts: int  # among how many events a union bound divides δ
    cases: int | None = None  # how many independent scores they are worth, if not all

    @classmethod
    def of_runs(cls, rule: Rule, scores: Array, cases: int | None = None) -> JointLevels:
        """From scores (count, steps) with one run a row. A run's score is its largest."""
        ladder = np.broadcast_to(_sorted(scores.max(axis=1))[:, None], scores.shape)
        return cls(rule, ladder, 1, cases)

    @classmethod
    def of_steps(cls, rule: Rule, scores: Array, cases: int | None = None) -> JointLevels:
        """From scores whose columns come from different runs. Each step gets δ / steps."""
        return cls(rule, _sorted(scores), scores.shape[1], cases)

    @cached_property
    def needed(self) -> int:
        """The fewest scores that give bounded sets."""
        return self._share.needed

    @cached_property
    def thresholds(self) -> Array:
        """The thresholds at δ, (steps,). With too few scores they are infinite."""
        count, steps = self.ladder.shape
        if count < self.needed:
            return np.full(steps, np.inf)
        return np.array(self.ladder[self._share.rank(count, self.cases) - 1])

    def risk(self, fits: Callable[[Array], bool]) -> float:
        """The least δ whose thresholds pass `fits`, a test that smaller ones pass too."""
        count = len(self.ladder)
        rank = bisect_left(range(count), True, key=lambda row: not fits(self.ladder[row]))
        return self._risk(rank)

    @property
    def least_risk(self) -> float:
        """The risk of a plan that every score leaves room for. The true one may be far less."""
        return self._risk(len(self.ladder))

    def why_over_delta(self, risk: float) -> str:
        """Why a plan that fits the thresholds at δ has this risk, or "" if that is no more."""
        if risk <= self.rule.delta:
            return ""
        return (
            f"the risk is over δ = {self.rule.delta:g} because it counts only separate runs of "
            f"this length, and the log has {self.cases or len(self.ladder)}; the tube aims at δ by "
            "an estimate from overlapping runs, which a longer log could confirm"
        )

    def _risk(self, rank: int) -> float:
        return float(min(self.parts * self._share.miss_rate(rank, len(self.ladder), self.cases), 1))

    @property
    def bounded(self) -> bool:
        return len(self.ladder) >= self.needed

    def describe(self) -> str:
        text = self.rule.describe(whole=True, cases=self.cases)
        if not self.bounded:
            return (
                f"unbounded: {text} needs {self.needed:,} calibration runs for each step, "
                f"and there are {len(self.ladder):,}"
            )
        return text + (" (by a union bound)" if self.parts > 1 else "")

    @cached_property
    def _share(self) -> Rule:
        """The rule for one event of the union."""
        if self.parts == 1:
            return self.rule
        exact = Fraction(str(self.rule.delta)) / self.parts
        delta = float(exact)
        if Fraction(str(delta)) > exact:
            delta = math.nextafter(delta, 0)
        return replace(
            self.rule, delta=delta, confidence=1 - (1 - self.rule.confidence) / self.parts
        )


def _sorted(scores: Array) -> Array:
    return np.sort(np.where(np.isnan(scores), np.inf, scores), axis=0)

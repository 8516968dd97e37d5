"""Split conformal calibration of predicted sets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.dependence import independent_cases
from zonoreach.conformal.joint import JointLevels
from zonoreach.conformal.quantiles import Rule
from zonoreach.conformal.scores import AtLeast, Score
from zonoreach.conformal.slant import Slant, SlantedScore
from zonoreach.sets import Zonotope

_WHOSE = {
    False: "it",
    True: "an earlier model, fitted without the test rows and perhaps with other layers,",
    None: "the model that was tested, which may be an earlier one,",
}


@dataclass(frozen=True)
class Tested:
    """Coverage on test data: of the tube at its worst step, and of the joint tube as a whole."""

    rule: Rule  # under another the figures say nothing
    cases: tuple[float, float]  # over test cases drawn like the calibration's
    time: tuple[float, float] | None = None  # over all windows, where runs differ in length
    refitted: bool | None = None  # whether the model was made anew afterwards. None: not recorded

    def describe(self, *, whole: bool) -> str:
        place, where = int(whole), "" if whole else " at its worst step"
        covered = f"{_WHOSE[self.refitted]} covered {self.cases[place]:.1%} of the test"
        if self.time is None:
            return f"{covered} part{where}"
        return f"{covered} runs{where}, and {self.time[place]:.1%} of their logged time"


@dataclass(frozen=True, eq=False)
class Calibration:
    """The calibration scores, kept whole so that another δ needs no new data."""

    rule: Rule
    floor: Array  # (n_y,): the least thickness of a set, fixed before the scores are seen
    scores: Array  # (count, steps)
    tested: Tested | None = None
    least: Array | None = None  # (n_y,): the least radius of a calibrated set, for coarse sensors
    slant: Slant | None = None  # None: the sets keep the shape that the model gave them
    dependent: bool = False  # the scores are of consecutive windows, not of independent runs

    @classmethod
    def fit(
        cls, rule: Rule, floor: Array, sets: Zonotope, outcomes: Array, slant: Slant | None = None
    ) -> Calibration:
        """From sets (..., steps) and the outcomes (..., steps, n_y) that they were to hold."""
        scores = score_of(rule, floor, None, slant)(sets, outcomes)
        return cls(rule, floor, np.reshape(scores, (-1, outcomes.shape[-2])), slant=slant)

    def __post_init__(self) -> None:
        self.rule.require(len(self.scores))

    @cached_property
    def cases(self) -> int | None:
        """How many independent scores these are worth, if not all."""
        return independent_cases(self.scores) if self.dependent else None

    def first(self, steps: int) -> Calibration:
        """The same for a shorter horizon. The coverage that was tested is the whole one's."""
        slant = self.slant and Slant(self.slant.edges[:steps], self.slant.tied[:steps])
        return replace(self, scores=self.scores[:, :steps], slant=slant, tested=None)

    @cached_property
    def thresholds(self) -> Array:
        return self.rule.thresholds(self.scores, self.cases)

    @cached_property
    def joint(self) -> JointLevels:
        """The thresholds for whole runs, if each row of scores is one run."""
        return JointLevels.of_runs(self.rule, self.scores, self.cases)

    @cached_property
    def union(self) -> JointLevels:
        """The same if each step was scored on runs of its own."""
        return JointLevels.of_steps(self.rule, self.scores, self.cases)

    @property
    def score(self) -> Score:
        return score_of(self.rule, self.floor, self.least, self.slant)

    def apply(self, sets: Zonotope) -> Zonotope:
        """The calibrated sets, (..., steps)."""
        return self.score.resize(sets, self.thresholds)

    def describe(self) -> str:
        return self.rule.describe(cases=self.cases)


def score_of(rule: Rule, floor: Array, least: Array | None, slant: Slant | None) -> Score:
    if slant is None:
        score = rule.make_score(floor)
    elif isinstance(rule.score, str):
        return SlantedScore(rule.make_score(None), slant, floor, least)
    else:  # the user's need not keep the slant's directions, along which `least` would lengthen it
        score = SlantedScore(rule.make_score(None), slant, floor, None)
    return score if least is None else AtLeast(score, least)

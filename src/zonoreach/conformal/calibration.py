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

_TESTED_MODEL = {  # by `Tested.refitted`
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
        """State the coverage of the tube, or with `whole`, that of the joint tube."""
        index = 1 if whole else 0
        where = "" if whole else " at its worst step"
        covered = f"{_TESTED_MODEL[self.refitted]} covered {self.cases[index]:.1%} of the test"
        if self.time is None:
            return f"{covered} part{where}"
        return f"{covered} runs{where}, and {self.time[index]:.1%} of their logged time"


@dataclass(frozen=True, eq=False)
class Calibration:
    """Split conformal calibration: resize sets by an order statistic of held-out scores.

    The scores are kept whole, so that another δ needs no new data.

    Attributes
    ----------
    rule : Rule
        What to calibrate for.
    floor : (n_y,)
        The least thickness of a set, fixed before the scores are seen.
    scores : (count, steps)
        How far each set had to be resized to hold its outcome.
    tested : Tested or None
        The coverage on test data, if it was measured.
    least : (n_y,) or None
        The least radius of a calibrated set, for coarse sensors.
    slant : Slant or None
        Turns boxes into parallelotopes. With None the sets keep the model's shape.
    dependent : bool
        Whether the scores are of consecutive windows, and not of independent runs.

    Raises
    ------
    InputError
        If there are fewer scores than `rule.needed`.

    Examples
    --------
    Calibrate unit boxes on standard normal outcomes, for one step and one output.

    >>> import numpy as np
    >>> from zonoreach import Zonotope
    >>> from zonoreach.conformal import Calibration, Rule
    >>> outcomes = np.random.default_rng(0).normal(size=(5000, 1, 1))
    >>> boxes = Zonotope.box(np.zeros_like(outcomes), 1.0)
    >>> calibration = Calibration.fit(Rule(delta=0.05), np.zeros(1), boxes, outcomes)
    >>> calibration.apply(boxes[0]).radius.round()
    array([[2.]])
    >>> calibration.describe()
    'coverage of 95% at each step'
    """

    rule: Rule
    floor: Array
    scores: Array
    tested: Tested | None = None
    least: Array | None = None
    slant: Slant | None = None
    dependent: bool = False

    @classmethod
    def fit(
        cls, rule: Rule, floor: Array, sets: Zonotope, outcomes: Array, slant: Slant | None = None
    ) -> Calibration:
        """Score predicted sets against the outcomes that they were to hold.

        Parameters
        ----------
        rule, floor, slant
            As the attributes.
        sets : Zonotope, (..., steps)
            A model's answers to queries that it was not fitted to.
        outcomes : (..., steps, n_y)
            What happened.

        Returns
        -------
        Calibration
            With one row of scores for each run.
        """
        scores = score_of(rule, floor, None, slant)(sets, outcomes)
        return cls(rule, floor, np.reshape(scores, (-1, outcomes.shape[-2])), slant=slant)

    def __post_init__(self) -> None:
        self.rule.require(len(self.scores))

    @cached_property
    def cases(self) -> int | None:
        """How many independent cases dependent scores are worth. None if they are independent."""
        return independent_cases(self.scores) if self.dependent else None

    def first(self, steps: int) -> Calibration:
        """Return the calibration of the first `steps`, without the whole horizon's `tested`."""
        slant = self.slant and Slant(self.slant.edges[:steps], self.slant.tied[:steps])
        return replace(self, scores=self.scores[:, :steps], slant=slant, tested=None)

    @cached_property
    def thresholds(self) -> Array:
        """The score by which each step's set is resized, (steps,)."""
        return self.rule.thresholds(self.scores, self.cases)

    @cached_property
    def joint(self) -> JointLevels:
        """The thresholds for whole runs, if each row of scores is one run."""
        return JointLevels.of_runs(self.rule, self.scores, self.cases)

    @cached_property
    def union(self) -> JointLevels:
        """The thresholds for whole runs by a union bound, if each step had runs of its own."""
        return JointLevels.of_steps(self.rule, self.scores, self.cases)

    @property
    def score(self) -> Score:
        """The function that scores outcomes and resizes sets."""
        return score_of(self.rule, self.floor, self.least, self.slant)

    def apply(self, sets: Zonotope) -> Zonotope:
        """Resize a model's sets by the thresholds.

        Parameters
        ----------
        sets : Zonotope, (..., steps)
            Uncalibrated sets, from the model that was scored.

        Returns
        -------
        Zonotope, (..., steps)
            The calibrated sets.
        """
        return self.score.resize(sets, self.thresholds)

    def describe(self) -> str:
        """State in words what the calibrated sets claim."""
        return self.rule.describe(cases=self.cases)


def score_of(rule: Rule, floor: Array, least: Array | None, slant: Slant | None) -> Score:
    """Build the rule's score, with the `floor`, `least` and `slant` of a `Calibration`."""
    if slant is None:
        score = rule.make_score(floor)
    elif isinstance(rule.score, str):
        return SlantedScore(rule.make_score(None), slant, floor, least)
    else:  # the user's need not keep the slant's directions, along which `least` would lengthen it
        score = SlantedScore(rule.make_score(None), slant, floor, None)
    return score if least is None else AtLeast(score, least)

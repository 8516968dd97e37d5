"""A trained surrogate, and its calibration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal import Calibration, Rule
from zonoreach.conformal.scores import SCORES
from zonoreach.conformal.slant import Slant
from zonoreach.data.examples import Examples, against_outcomes
from zonoreach.data.query import Query
from zonoreach.errors import InputError
from zonoreach.models.direct import DirectCoder
from zonoreach.models.linear import RAW
from zonoreach.models.onestep.model import StepCoder
from zonoreach.models.rollout import RolloutCoder
from zonoreach.models.weights import Weights
from zonoreach.reach.tube import Guarantee, Tube
from zonoreach.sets import Zonotope

Coder = DirectCoder | RolloutCoder | StepCoder


@dataclass(frozen=True, eq=False)
class Surrogate:
    coder: Coder
    weights: Weights
    inflated_feedback: bool = False  # Algorithm 2: later steps read the calibrated earlier sets

    def __call__(self, query: Query) -> Tube:
        return Tube(self.coder.sets(self.weights, query), Guarantee.NONE, RAW)

    def calibrate(
        self, rule: Rule, floor: Array, examples: Examples, slant: Slant | None = None
    ) -> Calibration:
        if not self.inflated_feedback:
            sets = against_outcomes(self(examples.query).sets)
            return Calibration.fit(rule, floor, sets, examples.outcomes, slant)
        # A step's scores depend on the earlier thresholds, so each step needs runs of its own.
        refuse_joint_feedback(rule)
        steps = examples.outcomes.shape[-2]
        scores = np.zeros((examples.runs // steps, steps))
        for step in range(steps):
            sets = self.scored_sets(examples.query, Calibration(rule, floor, scores))[..., step]
            found = SCORES[rule.score](floor)(sets[..., None], examples.outcomes[:, :, step])
            scores[:, step] = found.ravel()[step::steps][: len(scores)]
        return Calibration(rule, floor, scores)

    def scored_sets(self, query: Query, calibration: Calibration) -> Zonotope:
        """The sets that `calibration` resizes."""
        if not self.inflated_feedback or not isinstance(self.coder, RolloutCoder):
            return self.coder.sets(self.weights, query)
        thresholds = calibration.thresholds

        def inflate(step: int, sets: Zonotope) -> Zonotope:
            return calibration.score.resize(sets, thresholds[step])

        return self.coder.sets(self.weights, query, inflate)


def refuse_joint_feedback(rule: Rule) -> None:
    if rule.mode == "joint":
        raise InputError(
            "calibration=joint needs one set of runs for all steps, which inflated feedback "
            "rules out. Use objective.feedback=raw."
        )

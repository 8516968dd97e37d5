"""From a model's errors on held-out data to its calibration.

Whatever calls for wider sets multiplies the errors before they are scored, so that it acts alike
under every score.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.conformal import Calibration, Rule
from zonoreach.conformal.dependence import Trend
from zonoreach.conformal.scores import ScaleScore
from zonoreach.conformal.shaping import SlantFit
from zonoreach.conformal.slant import Slant
from zonoreach.data.examples import Examples, against_outcomes
from zonoreach.data.parts import BLOCKS
from zonoreach.errors import InputError
from zonoreach.models.onestep.selection import HeldOut
from zonoreach.models.protocols import Feedback, Model
from zonoreach.predictor.domain import Region
from zonoreach.predictor.evidence import Evidence
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class Scoring:
    """How held-out errors are scored."""

    rule: Rule
    floor: Array  # as in Calibration, like the next two
    least: Array | None
    dependent: bool
    widening: Array  # on each step's errors, (steps,), or each example's too, (count, 1, steps)

    def evidence(
        self,
        models: tuple[Model, Model],
        slants: tuple[Slant | None, Slant | None],
        examples: Examples,
        domain: Region,
        separate_runs: bool,
    ) -> Evidence:
        """Calibrate a model and its linear baseline, on examples that neither was fitted to."""
        model, baseline = models
        slant, baseline_slant = slants
        return Evidence(
            calibration=self.of_examples(model, examples, slant, separate_runs=separate_runs),
            linear=self.of_examples(baseline, examples, baseline_slant),
            domain=domain,
            exchangeable=not self.dependent,
            query=None if examples.query.shape else examples.query,
            separate_runs=separate_runs,
        )

    def of_examples(
        self, model: Model, examples: Examples, slant: Slant | None, *, separate_runs: bool = False
    ) -> Calibration:
        """Calibrate a model by split conformal prediction.

        `separate_runs` is the paper's Algorithm 2, where later steps read calibrated earlier sets.
        """
        if separate_runs:
            return self._step_by_step(model, examples)
        sets = against_outcomes(model.sets(examples.query))
        outcomes = _stretch(examples.outcomes, sets.center, self.widening[..., None])
        return self._finished(Calibration.fit(self.rule, self.floor, sets, outcomes, slant))

    def of_blocks(self, held_out: HeldOut, slants: SlantFit) -> tuple[Calibration, Array]:
        """Calibrate on the pooled errors of a log's blocks. Also return the factors for drift."""
        by_scale = replace(self.rule, score="scale")
        unwidened = slants.calibration(by_scale, self.floor, held_out.errors, held_out.radii)
        drift = newest_block_factors(unwidened.scores, self.rule.delta, held_out.windows)
        errors = held_out.errors * (drift * self.widening)[:, None]
        calibration = slants.calibration(self.rule, self.floor, errors, held_out.radii)
        return self._finished(calibration), drift

    def _step_by_step(self, model: Model, examples: Examples) -> Calibration:
        """Score each step on runs of its own, since its scores depend on the earlier thresholds."""
        refuse_joint_feedback(self.rule)
        steps = examples.outcomes.shape[-2]
        score = self.rule.make_score(self.floor)
        scores = np.zeros((examples.runs // steps, steps))
        for step in range(steps):
            feedback = inflation(Calibration(self.rule, self.floor, scores))
            sets = model.sets(examples.query, feedback)[..., step][..., None]
            outcomes = examples.outcomes[:, :, step]
            outcomes = _stretch(outcomes, sets.center, self.widening[..., step, None])
            scores[:, step] = score(sets, outcomes).ravel()[step::steps][: len(scores)]
        return self._finished(Calibration(self.rule, self.floor, scores))

    def _finished(self, calibration: Calibration) -> Calibration:
        return replace(calibration, least=self.least, dependent=self.dependent)


def _stretch(outcomes: Array, center: Array, factors: Array) -> Array:
    """Move the outcomes to `factors` times their distance from the centre."""
    return outcomes + (factors - 1) * (outcomes - center)


def inflation(calibration: Calibration) -> Feedback:
    """Return the feedback of Algorithm 2: later steps read each step's calibrated sets."""

    def inflate(step: int, sets: Zonotope) -> Zonotope:
        return calibration.score.resize(sets, calibration.thresholds[step])

    return inflate


def width_at_coverage(
    model: Model, examples: Examples, rule: Rule, floor: Array, *, separate_runs: bool = False
) -> float:
    """Return the mean width of the sets, resized by the rule's score to hold 1 - δ of examples."""
    score = rule.make_score(floor)
    steps = examples.outcomes.shape[-2]
    thresholds = np.zeros(steps)

    def feedback(step: int, sets: Zonotope) -> Zonotope:
        return score.resize(sets, thresholds[step])

    # Where sets are fed back, each pass settles one more step's threshold.
    passes = [slice(step, step + 1) for step in range(steps)] if separate_runs else [slice(None)]
    for scored in passes:
        sets = model.sets(examples.query, feedback if separate_runs else None)
        scores = score(against_outcomes(sets[..., scored]), examples.outcomes[:, :, scored])
        thresholds[scored] = np.quantile(scores, 1 - rule.delta, axis=(0, 1))
    return float(2 * score.resize(sets, thresholds).radius.mean())


def refuse_joint_feedback(rule: Rule) -> None:
    if rule.mode == "joint":
        raise InputError(
            "calibration=joint needs one set of runs for all steps, which inflated feedback "
            "rules out. Use objective.feedback=raw."
        )


def newest_block_factors(scores: Array, delta: float, windows: int) -> Array:
    """Return a factor a step with which the sets hold the newest block too.

    It is 1 unless that block's miss rate passes δ by more than a binomial standard error. The other
    blocks are scored by models that have seen later rows, so only this one shows drift as the
    future will. The scale `scores` are those of some of the log's `windows`.
    """
    newest = np.array_split(scores, BLOCKS)[-1]
    usual = np.quantile(scores, 1 - delta, axis=0)
    cases = len(newest) * windows / scores.size
    if (newest > usual).mean() <= delta + np.sqrt(delta * (1 - delta) / cases):
        return np.ones_like(usual)
    needed = np.quantile(newest, 1 - delta, axis=0)
    return np.maximum(np.divide(needed, usual, out=np.ones_like(usual), where=usual > 0), 1)


def trend_of(model: Model, floor: Array, examples: Examples, runs: Indices) -> Trend | None:
    """Find a trend of the model's errors in the order of recording. `runs` numbers the examples."""
    boxes = model.sets(examples.query).interval_hull()
    sizes = ScaleScore(floor)(boxes, examples.outcomes[:, 0]).mean(axis=1)
    numbers, places = np.unique(runs, return_inverse=True)
    mean_by_run = np.bincount(places, sizes) / np.bincount(places)
    return Trend.find(numbers, mean_by_run)

"""What calibration found, and the claims that follow from it."""

from __future__ import annotations

from dataclasses import dataclass

from zonoreach.arrays import Array
from zonoreach.conformal import Calibration, JointLevels
from zonoreach.conformal.scores import Score
from zonoreach.data.query import Query
from zonoreach.models.protocols import Enclosure
from zonoreach.predictor.domain import Region
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.tube import JointSets, Tube
from zonoreach.sets import Zonotope

ROUNDING = 1 + 1e-9  # on the sets around ranges, so that they hold a corner's own to the last digit
_RANGES = "for the one plan within the ranges that is applied"
_SEARCHED = "a search found the extreme plans within them, and may have missed one"
_AGEING = "the runs change in the order of their recording, so the sets are sized for the newest"
_FLEET = "this is an average over plants like those that calibrated it, and no claim for each"
_UNSEEN = "this assumes that the network's earlier training saw none of the calibration rows"
_FEEDBACK = (
    "the data may be under feedback, so this assumes that they hold everything that the controller "
    "reacted to"
)


@dataclass(frozen=True, eq=False)
class Resizer:
    """The function from thresholds to a model's answer, resized by a score."""

    answer: Enclosure
    score: Score

    def __call__(self, thresholds: Array) -> Zonotope:
        sets = self.unswept(thresholds)
        return sets + self.answer.sweep if self.answer.sweep.count else sets

    def unswept(self, thresholds: Array) -> Zonotope:
        """Return the sets of one plan, before they are swept over the query's ranges."""
        sets = self.score.resize(self.answer.sets, thresholds)
        # A slanted set that is stretched along one output loses part of itself. Its hull does not.
        return sets.interval_hull() if self.answer.sizes_vary else sets


@dataclass(frozen=True, eq=False)
class Evidence:
    """What calibration found, and on what kind of data."""

    calibration: Calibration  # of the model that answers
    linear: Calibration  # of the linear model, for comparison
    domain: Region
    exchangeable: bool  # each example was a run of its own
    retained: bool = False  # only runs that start inside the query's sets were kept
    query: Query | None = None  # the ensemble query, if all examples shared one
    remark: str = ""  # what else a reader must know of the calibration runs
    separate_runs: bool = False  # for each step, since later steps read earlier calibrated sets
    ageing: bool = False  # the runs' errors follow the order of their recording
    loop: str = "open"  # or closed; or auto, if nobody has said and the data show no feedback
    fleet: bool = False  # the runs may be of different plants
    pretrained: bool = False  # the network began with the weights from a log that may overlap

    @property
    def transformer(self) -> Calibration:
        """The name of `calibration` in earlier releases."""
        return self.calibration

    @property
    def claim(self) -> Claim:
        """The claim of calibrated sets, on data like the calibration's."""
        return self._claim(self.calibration, self.calibration.describe(), whole=False)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What keeps even independent runs from a proof."""
        assumptions = []
        if self.ageing:
            assumptions.append(_AGEING)
        if self.loop == "closed":
            assumptions.append(_FEEDBACK)
        if self.pretrained:
            assumptions.append(_UNSEEN)
        return tuple(assumptions)

    def tube(
        self, answer: Enclosure, calibration: Calibration, *, separate_runs: bool = False
    ) -> Tube:
        """Resize a model's answer to the calibrated tube, which also holds the joint tube.

        If each step was calibrated on `separate_runs`, the joint tube rests on a union bound.
        """
        levels = calibration.union if separate_runs else calibration.joint
        sets_at = Resizer(answer, calibration.score)
        claim = self._claim(calibration, calibration.describe(), whole=False)
        joint = JointSets(sets_at, levels.thresholds, self._joint_note(calibration, levels), levels)
        tube = Tube.of(sets_at(calibration.thresholds), claim, joint)
        return for_ranges(tube, proven=answer.proven) if answer.sweep.count else tube

    def _joint_note(self, calibration: Calibration, levels: JointLevels) -> str:
        if not levels.bounded:
            return levels.describe()
        return self._claim(calibration, levels.describe(), whole=True).note

    def _claim(self, calibration: Calibration, level: str, *, whole: bool) -> Claim:
        if self.exchangeable:
            condition = " that start inside the query's sets" if self.retained else ""
            aim = "aims at " if self.assumptions else ""
            basis = f"{aim}{level}, over runs like the calibration runs{condition}"
            guarantee = Guarantee.PAC if calibration.rule.mode == "pac" else Guarantee.CONFORMAL
            claim = Claim.of(guarantee, basis, self.remark)
        else:
            basis = f"aims at {level}, if the plant goes on as it did in the log"
            claim = Claim.of(Guarantee.APPROXIMATE, basis, self.remark)
        if self.fleet:
            claim = claim.also(_FLEET)
        for assumption in self.assumptions:
            claim = claim.unproven(assumption)
        if not self.remark and self.query is not None and self.query.plan.generators.any():
            claim = claim.also("a held input is covered only if they held theirs")
        tested = calibration.tested
        if tested is not None and tested.rule == calibration.rule:
            claim = claim.also(tested.describe(whole=whole or tested.rule.mode == "joint"))
        return claim


def for_ranges(tube: Tube, *, proven: bool) -> Tube:
    """Restate a claim as one about ranges. Unless the extremes are `proven`, it is approximate."""
    tube = tube.restated(lambda claim: claim.also(_RANGES))
    return tube if proven else tube.restated(lambda claim: claim.unproven(_SEARCHED))

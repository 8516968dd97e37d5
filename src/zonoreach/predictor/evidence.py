"""What calibration found, and the claims that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal import Calibration, JointLevels, Rule
from zonoreach.conformal.slant import Slant
from zonoreach.data.examples import Examples, against_outcomes
from zonoreach.data.query import Query
from zonoreach.models.linear import LinearModel
from zonoreach.models.protocols import Surrogate
from zonoreach.predictor.log_domain import LogDomain
from zonoreach.predictor.window_domain import Domain
from zonoreach.reach.tube import Guarantee, JointSets, Tube
from zonoreach.sets import Zonotope

PER_RUN = "the claim is per run, and long runs count no more than short ones"
_SWEPT = "; the linear tube, swept over the ranges, for the one plan in them that is applied"


@dataclass(frozen=True, eq=False)
class Evidence:
    """What calibration found, and on what kind of data."""

    transformer: Calibration
    linear: Calibration
    domain: Domain | LogDomain
    exchangeable: bool  # the examples were independent runs
    retained: bool  # only runs that start inside the query's sets were kept
    query: Query | None  # the ensemble query, if all examples shared one
    remark: str = ""  # what else a reader must know of the calibration runs

    @classmethod
    def gather(
        cls,
        surrogate: Surrogate,
        linear: LinearModel,
        rule: Rule,
        examples: Examples,
        *,
        exchangeable: bool,
        retained: bool,
        domain: Domain | LogDomain | None = None,
        least: Array | None = None,
        slants: tuple[Slant | None, Slant | None] = (None, None),
    ) -> Evidence:
        """A `domain` of a log is kept, but for its ranges.

        `least` is as in Calibration, and so are the `slants` of the surrogate and the linear model.
        """
        query = examples.query
        boxes = against_outcomes(linear(query).sets)
        return cls(
            surrogate.calibrate(rule, linear.floor, examples, slants[0]),
            Calibration.fit(rule, linear.floor, boxes, examples.outcomes, slants[1]),
            domain.over(examples) if isinstance(domain, LogDomain) else Domain.fit(query),
            exchangeable,
            retained,
            None if query.shape else query,
        ).widened(least)

    def widened(self, least: Array | None) -> Evidence:
        """With room for what scores cannot show: a sensor's next tick, and a plant left alone."""
        factors = self.domain.widening if isinstance(self.domain, LogDomain) else 1.0
        transformer, linear = (
            replace(c, scores=np.maximum(c.scores, c.scores * factors), least=least)
            for c in (self.transformer, self.linear)
        )
        return replace(self, transformer=transformer, linear=linear)

    @property
    def claim(self) -> tuple[Guarantee, str]:
        """The guarantee and note of calibrated sets, on data like the calibration's."""
        return self._guarantee, self._note(self.transformer)

    def tube(
        self,
        raw: Zonotope,
        calibration: Calibration,
        *,
        apart: bool = False,
        sweep: Zonotope | None = None,
    ) -> Tube:
        """The calibrated tube around `raw` sets; `apart` if each step had runs of its own."""
        levels = calibration.union if apart else calibration.joint
        sets, tail = calibration.apply(raw), ""
        if sweep is not None:
            sets, tail = sets + sweep, _SWEPT
        whole = JointSets(
            raw, calibration.score, levels, self._note(calibration, levels) + tail, sweep
        )
        return Tube(sets, self._guarantee, self._note(calibration) + tail, whole=whole)

    @property
    def _guarantee(self) -> Guarantee:
        if not self.exchangeable:
            return Guarantee.APPROXIMATE
        return Guarantee.PAC if self.transformer.rule.mode == "pac" else Guarantee.CONFORMAL

    def _note(self, calibration: Calibration, joint: JointLevels | None = None) -> str:
        level = (joint or calibration).describe()
        if level.startswith("unbounded"):
            return level
        condition = " that start inside the query's sets" if self.retained else ""
        parts = [f"{level}, over runs like the calibration runs{condition}", self.remark]
        if not self.exchangeable:
            parts[0] = (
                f"aims at {level}; calibrated on windows of a log, which are not exchangeable"
            )
        if not self.remark and self.query is not None and self.query.plan.generators.any():
            parts.append("a held input is covered only if they held theirs")
        if (tested := calibration.tested) is not None and tested.rule == calibration.rule:
            parts.append(tested.describe(whole=joint is not None or tested.rule.mode == "joint"))
        return "; ".join(filter(None, parts))

"""What a command answers: tubes as ranges of named signals, and their verdicts in words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from zonoreach.arrays import Array
from zonoreach.cli.rounding import risk_text
from zonoreach.reach import Guarantee, Tube, Verdict
from zonoreach.reach.combinations import NamedLimits, half_spaces, weights_of
from zonoreach.sets import Zonotope

if TYPE_CHECKING:
    from zonoreach.predictor import Predictor
    from zonoreach.predictor.tuning.figures import Figure
    from zonoreach.predictor.tuning.review import Outcome, Review

_SCOPE = (
    "each scenario is judged by itself. Within one, the limits on outputs share one δ, those on "
    "inputs another, and each limit on a change has its own"
)
BEHAVIOURS = {
    "unsettled": "the loop has not settled by the last step",
    "saturated": "an input ends stuck at a bound",
    "oscillating": "the loop keeps oscillating",
    "unstable": "the loop is unstable",
}


@dataclass(frozen=True, eq=False)
class Ends:
    """The ranges of some signals, each (steps, signals). Either end may be infinite."""

    center: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, tube: Tube) -> Ends:
        return cls(tube.center, tube.lower, tube.upper)

    @property
    def radius(self) -> Array:
        """The distance from the centre to the nearer end."""
        with np.errstate(invalid="ignore"):
            return np.asarray(np.minimum(self.center - self.lower, self.upper - self.center))

    def beside(self, other: Ends) -> Ends:
        """Append the signals of `other` as further columns."""
        return Ends(
            np.hstack([self.center, other.center]),
            np.hstack([self.lower, other.lower]),
            np.hstack([self.upper, other.upper]),
        )


class Answer:
    """The tubes of a plan or a loop, with their verdicts if there are limits.

    `names` are those of the outputs, and `inputs` those of the inputs. `estimated` says that the
    envelope's bound was estimated, not given. With requirements, the verdicts that count are those
    of `scenario`, and `limits` holds only its limits on outputs.
    """

    def __init__(
        self,
        tube: Tube,
        names: Sequence[str],
        limits: NamedLimits,
        scope: str = "plan",
        *,
        estimated: bool = False,
        inputs: Sequence[str] = (),
        plan: Zonotope | None = None,
        figures: Sequence[Figure] = (),
        scenario: Outcome | None = None,
    ) -> None:
        self.names = names
        self.input_names = inputs
        self.limits = limits
        self.scope = scope
        self.estimated = estimated
        self.plan = plan
        self.figures = figures
        self.scenario = scenario
        self.behaviour = tube.behaviour
        self.inputs = tube.inputs  # the tube of a loop's inputs; None for a plan

        self.tubes = {"calibrated": tube}
        self.bands = {"calibrated": tube}  # what is shown: the tubes, and any other that was judged
        if (limits or scenario) and _differ(tube, tube.band(scope)):
            self.bands["whole plan" if tube.inputs is None else "whole run"] = tube.band(scope)
        if tube.envelope is not None and tube.inputs is None:  # a loop's is the whole space
            self.tubes["envelope"] = self.bands["envelope"] = tube.envelope
        self.combinations = {key: weights_of(key, names) for key in limits if key not in names}
        self.verdicts: dict[str, Verdict] = {}
        self.tightest: dict[str, str] = {}  # the output or combination with the least margin
        self.tightest_row: dict[str, int] = {}  # and the row of the tube where it has it
        if limits:
            for label in self.tubes:
                self._judge(label)

    @np.errstate(over="ignore", invalid="ignore")  # a tube that overflowed is not shown inside
    def _judge(self, label: str) -> None:
        tube = self.tubes[label]
        spaces, limited = half_spaces(self.limits, self.names)
        lengths = np.hypot.reduce(np.abs(spaces.normals), axis=1)
        margins = tube.band(self.scope).margins(spaces) * lengths  # in the units of each limit
        row, limit = np.unravel_index(margins.argmin(), margins.shape)
        verdict = tube.check(spaces, self.scope)
        self.verdicts[label] = replace(verdict, margin=float(margins[row, limit]))
        self.tightest[label] = limited[limit]
        self.tightest_row[label] = int(row)

    @classmethod
    def of_each(cls, review: Review, predictor: Predictor) -> list[Answer]:
        """Return one answer for each scenario of a review."""
        outputs, inputs = predictor.layout.outputs, predictor.layout.inputs
        return [
            cls(
                scenario.tube,
                outputs,
                scenario.on_outputs,
                estimated=not predictor.envelope.status.given,
                inputs=inputs,
                plan=scenario.plan,
                figures=scenario.figures,
                scenario=scenario,
            )
            for scenario in review.scenarios
        ]

    @property
    def name(self) -> str:
        return self.scenario.name if self.scenario else ""

    @property
    def meets_requirements(self) -> bool:
        if self.scenario is None:
            return False
        return all(finding.verdict for finding in self.scenario.findings)

    def lines(self) -> list[tuple[str, Verdict, str]]:
        """Return (label, verdict, sentence) for each requirement, or else for each judged tube."""
        if self.scenario is None:
            return [(label, self.verdicts[label], self.sentence(label)) for label in self.verdicts]
        return [
            (finding.requirement, finding.verdict, _in_words(finding.verdict, timed=finding.timed))
            for finding in self.scenario.findings
        ]

    def claims(self) -> list[tuple[str, Guarantee, str]]:
        """Return (label, guarantee, note) for each requirement, or else for each band."""
        if self.scenario is None:
            return [(label, tube.guarantee, tube.note) for label, tube in self.bands.items()]
        findings = self.scenario.findings
        return [
            (finding.requirement, finding.verdict.guarantee, finding.note) for finding in findings
        ]

    @property
    def signals(self) -> list[str]:
        """The outputs, and then the combinations that have limits."""
        return [*self.names, *self.combinations]

    @property
    def input_bands(self) -> dict[str, Tube]:
        """The tubes of a loop's inputs, under the labels of `bands`."""
        if self.inputs is None:
            return {}
        return dict(zip(self.bands, (self.inputs, self.inputs.band(self.scope)), strict=False))

    def past(self, history: Array) -> Array:
        """Return the values of the `signals` for past outputs (rows, n_y)."""
        return np.column_stack([history, *(history @ w for w in self.combinations.values())])

    @np.errstate(over="ignore", invalid="ignore")
    def ends(self, tube: Tube) -> Ends:
        """Return the range of each of the `signals` over a tube.

        A combination is open on a side only if an output that it weighs is open towards that side.
        """
        weights = np.reshape(list(self.combinations.values()), (-1, len(self.names)))
        sets = tube.sets if tube.closed is None else tube.closed
        about_zero = Zonotope(np.zeros_like(sets.center), sets.generators)
        combined = Zonotope.box(sets.center @ weights.T, about_zero[:, None].support(weights))

        open_below, open_above = np.isinf(tube.lower), np.isinf(tube.upper)
        adds, subtracts = weights.T > 0, weights.T < 0
        lower = np.where(open_below @ adds | open_above @ subtracts, -np.inf, combined.lower)
        upper = np.where(open_above @ adds | open_below @ subtracts, np.inf, combined.upper)
        return Ends.of(tube).beside(Ends(combined.center, lower, upper))

    def sentence(self, label: str) -> str:
        """Put the verdict on one tube into words. Steps count rows ahead, from 1."""
        verdict = self.verdicts[label]
        conditional = label == "envelope" and self.estimated
        condition = ", if the estimated bound holds" if conditional else ""
        text = _in_words(verdict, self.tightest[label], condition)
        if self.behaviour in BEHAVIOURS:
            text += f"; {BEHAVIOURS[self.behaviour]}"
        if verdict.risk_note:
            text += f"; {verdict.risk_note}"
        return text


def _in_words(verdict: Verdict, signal: str = "", condition: str = "", timed: bool = True) -> str:
    margin = f"margin {verdict.margin:.3g}" + (f" on {signal}" if signal else "")
    if not math.isfinite(verdict.margin):
        margin = f"{signal or 'it'} is unbounded"
    if verdict.risk is not None:
        margin += f", {risk_text(verdict.risk, is_bound=verdict.risk_is_bound)}"

    if verdict.first_step is not None:
        where = f"first past a limit at step {verdict.first_step + 1}, " if timed else ""
        return f"{verdict}: {where}{margin}"
    if verdict.guarantee == Guarantee.NONE:
        return f"{verdict}: within the limits ({margin}), but without a guarantee"
    by_step = verdict.scope == "step" and verdict.guarantee != Guarantee.DETERMINISTIC
    extent = " at each step by itself" if by_step else ""
    return f"{verdict}{extent}, {margin} ({verdict.guarantee}{condition})"


def grounds(answers: Sequence[Answer]) -> list[tuple[str, str]]:
    """List the distinct guarantees behind the verdicts on requirements, their risks and scope."""
    # Notes with the same guarantee and the same first clause are merged.
    merged: dict[tuple[str, str], list[str]] = {}
    for answer in answers:
        for _, guarantee, note in answer.claims():
            clauses = note.split("; ")
            merged.setdefault((guarantee, clauses[0]), []).extend(clauses)
    claims = [
        (str(guarantee), "; ".join(dict.fromkeys(clauses)))
        for (guarantee, _), clauses in merged.items()
    ]
    risks = {verdict.risk_note for answer in answers for _, verdict, _ in answer.lines()} - {""}
    return [*claims, *(("risk", note) for note in sorted(risks)), ("scope", _SCOPE)]


def _differ(tube: Tube, other: Tube) -> bool:
    same_size = np.array_equal(tube.sets.radius, other.sets.radius, equal_nan=True)
    return tube.note != other.note or not same_size

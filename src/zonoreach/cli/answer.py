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
    """The ranges of some signals, each (steps, signals). One end may be infinite by itself."""

    center: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, tube: Tube) -> Ends:
        return cls(tube.center, tube.lower, tube.upper)

    @property
    def radius(self) -> Array:
        """To the nearer end."""
        with np.errstate(invalid="ignore"):
            return np.asarray(np.minimum(self.center - self.lower, self.upper - self.center))

    def beside(self, other: Ends) -> Ends:
        return Ends(
            np.hstack([self.center, other.center]),
            np.hstack([self.lower, other.lower]),
            np.hstack([self.upper, other.upper]),
        )


class Answer:
    """The tubes of a plan or a loop, with their verdicts if there are limits.

    `estimated` says that the envelope's bound was not given. `inputs` names those. With
    requirements, `scenario` has the verdicts that count, and `limits` those on its outputs.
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
        self.plan, self.figures, self.scenario = plan, figures, scenario
        self.names, self.input_names, self.limits, self.scope = names, inputs, limits, scope
        self.estimated, self.behaviour, self.inputs = estimated, tube.behaviour, tube.inputs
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
        tube, (spaces, limited) = self.tubes[label], half_spaces(self.limits, self.names)
        lengths = np.hypot.reduce(np.abs(spaces.normals), axis=1)
        margins = tube.band(self.scope).margins(spaces) * lengths  # in the units of each limit
        row, limit = np.unravel_index(margins.argmin(), margins.shape)
        verdict = tube.check(spaces, self.scope)
        self.verdicts[label] = replace(verdict, margin=float(margins[row, limit]))
        self.tightest[label], self.tightest_row[label] = limited[limit], int(row)

    @classmethod
    def of_each(cls, review: Review, predictor: Predictor) -> list[Answer]:
        """One for each scenario."""
        outputs, inputs = predictor.layout.outputs, predictor.layout.inputs
        return [
            cls(
                own.tube,
                outputs,
                own.on_outputs,
                estimated=not predictor.envelope.status.given,
                inputs=inputs,
                plan=own.plan,
                figures=own.figures,
                scenario=own,
            )
            for own in review.scenarios
        ]

    @property
    def name(self) -> str:
        return self.scenario.name if self.scenario else ""

    @property
    def meets_requirements(self) -> bool:
        return self.scenario is not None and all(own.verdict for own in self.scenario.findings)

    def lines(self) -> list[tuple[str, Verdict, str]]:
        """What was judged, its verdict, and that in words: for each requirement, or each tube."""
        if self.scenario is None:
            return [(label, own, self.sentence(label)) for label, own in self.verdicts.items()]
        return [
            (own.requirement, own.verdict, _in_words(own.verdict, timed=own.timed))
            for own in self.scenario.findings
        ]

    def claims(self) -> list[tuple[str, Guarantee, str]]:
        """The guarantee of each band or each requirement, and what it rests on."""
        if self.scenario is None:
            return [(label, tube.guarantee, tube.note) for label, tube in self.bands.items()]
        findings = self.scenario.findings
        return [(own.requirement, own.verdict.guarantee, own.note) for own in findings]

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
        """The values of the `signals` for outputs (rows, n_y)."""
        return np.column_stack([history, *(history @ w for w in self.combinations.values())])

    @np.errstate(over="ignore", invalid="ignore")
    def ends(self, tube: Tube) -> Ends:
        """The range of each of the `signals`, with each side open only where the tube is."""
        combined = self._combined(tube.sets if tube.closed is None else tube.closed)
        below, above = np.isinf(tube.lower), np.isinf(tube.upper)
        adds, subtracts = self._weights.T > 0, self._weights.T < 0
        lower = np.where(below @ adds | above @ subtracts, -np.inf, combined.lower)
        upper = np.where(above @ adds | below @ subtracts, np.inf, combined.upper)
        return Ends.of(tube).beside(Ends(combined.center, lower, upper))

    @property
    def _weights(self) -> Array:
        return np.reshape(list(self.combinations.values()), (-1, len(self.names)))

    def _combined(self, sets: Zonotope) -> Zonotope:
        """The range of each combination, as boxes."""
        about_zero = Zonotope(np.zeros_like(sets.center), sets.generators)
        radius = about_zero[:, None].support(self._weights)
        return Zonotope.box(sets.center @ self._weights.T, radius)

    def sentence(self, label: str) -> str:
        """The verdict on one tube, in words. Steps count rows ahead, from 1."""
        verdict, rests = self.verdicts[label], label == "envelope" and self.estimated
        text = _in_words(verdict, self.tightest[label], ", if the estimated bound holds" * rests)
        if self.behaviour in BEHAVIOURS:
            text += f"; {BEHAVIOURS[self.behaviour]}"
        if verdict.risk_note:
            text += f"; {verdict.risk_note}"
        return text


def _in_words(verdict: Verdict, signal: str = "", condition: str = "", timed: bool = True) -> str:
    margin = f"margin {verdict.margin:.3g}" + f" on {signal}" * bool(signal)
    if not math.isfinite(verdict.margin):
        margin = f"{signal or 'it'} is unbounded"
    if verdict.risk is not None:
        margin += f", {risk_text(verdict.risk, is_bound=verdict.risk_is_bound)}"

    if verdict.first_step is not None:
        where = f"first past a limit at step {verdict.first_step + 1}, " * timed
        return f"{verdict}: {where}{margin}"
    if verdict.guarantee == Guarantee.NONE:
        return f"{verdict}: within the limits ({margin}), but without a guarantee"
    by_step = verdict.scope == "step" and verdict.guarantee != Guarantee.DETERMINISTIC
    reach = " at each step by itself" if by_step else ""
    return f"{verdict}{reach}, {margin} ({verdict.guarantee}{condition})"


def grounds(answers: Sequence[Answer]) -> list[tuple[str, str]]:
    """Each guarantee behind the verdicts on requirements once, and what else they rest on."""
    causes: dict[tuple[str, str], list[str]] = {}  # notes that start alike are merged
    for answer in answers:
        for _, kind, note in answer.claims():
            causes.setdefault((kind, note.partition("; ")[0]), []).extend(note.split("; "))
    claims = [(str(kind), "; ".join(dict.fromkeys(own))) for (kind, _), own in causes.items()]
    risks = {verdict.risk_note for answer in answers for _, verdict, _ in answer.lines()} - {""}
    return [*claims, *(("risk", note) for note in sorted(risks)), ("scope", _SCOPE)]


def _differ(tube: Tube, other: Tube) -> bool:
    same_size = np.array_equal(tube.sets.radius, other.sets.radius, equal_nan=True)
    return tube.note != other.note or not same_size

"""The verdict on each requirement. Each is `Tube.check` of `Limits`, on the tube that it limits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs.names import listed, matching, quoted
from zonoreach.errors import InputError
from zonoreach.predictor.loop import Loop
from zonoreach.predictor.predictor import Predictor
from zonoreach.predictor.tuning.figures import Figure, figures
from zonoreach.predictor.tuning.margins import Margins
from zonoreach.predictor.tuning.scenario import Limit
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.combinations import outputs_named, weights_of
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import JointSets, Tube, Verdict
from zonoreach.sets import Zonotope

_ROUNDING = 1e-9  # of a limit on an input, which may sit right at it
_PLANNED = Claim.of(Guarantee.DETERMINISTIC, "the plan's own values")
_LINEARISED = (
    "the largest peak of any plausible model, linearised where the run rests, with one loop broken "
    "at a time; bounds, rate limits and play are left out"
)


@dataclass(frozen=True)
class Finding:
    """The verdict on one requirement in one scenario. Its margin is in the limit's own unit."""

    requirement: str
    verdict: Verdict
    note: str  # what the guarantee rests on, or why there is none
    scale: float  # the size against which `tune` sets the margin
    timed: bool = True  # whether the verdict's `first_step` means anything


@dataclass(frozen=True, eq=False)
class Outcome:
    """One scenario's tube, and what was found on it."""

    name: str
    tube: Tube
    findings: list[Finding] = field(default_factory=list)
    levels: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # the limits, by signal
    loop: Loop | None = None
    plan: Zonotope | None = None  # with its ranges and offsets

    @cached_property
    def figures(self) -> list[Figure]:
        return [] if self.loop is None else figures(self.loop)


@dataclass(frozen=True, eq=False)
class Review:
    """True if every requirement is shown inside in every scenario."""

    scenarios: list[Outcome]

    @property
    def findings(self) -> list[Finding]:
        return [finding for outcome in self.scenarios for finding in outcome.findings]

    def __bool__(self) -> bool:
        return all(finding.verdict for finding in self.findings)

    def __str__(self) -> str:
        return "\n".join(
            f"{outcome.name}: {own.requirement}: {own.verdict}, margin {own.verdict.margin:.3g}"
            for outcome in self.scenarios
            for own in outcome.findings
        )


def of_loop(name: str, loop: Loop, limits: Sequence[Limit], most: float | None) -> Outcome:
    """`most` is the limit on the peak sensitivity."""
    predictor, tube = loop.replayer.predictor, loop.tube
    assert isinstance(predictor, Predictor) and tube.inputs is not None
    n_y, unsure = predictor.dimensions.n_y, loop.wiring.ranges
    known = _planned_changes(
        Zonotope.box(loop.wiring.forecast, unsure),
        loop.wiring.offset,
        loop.replayer.history[-1, n_y:],
    )

    def changes(weights: Array) -> Tube:
        forecast = weights[n_y:].any() and not weights[n_y:][loop.wiring.driven].any()
        return known(weights[n_y:]) if forecast else loop.changes(weights)

    outcome = _judged(Outcome(name, tube, loop=loop), predictor, limits, tube.inputs, changes)
    if most is not None:
        outcome.findings.extend(_sensitivities(loop, most))
    return outcome


def of_plan(
    name: str,
    predictor: Predictor,
    tube: Tube,
    plan: Zonotope,
    offset: Array,
    last: tuple[Array, Array],
    limits: Sequence[Limit],
) -> Outcome:
    """`last` is the history's last outputs and inputs."""
    n_y, applied = predictor.dimensions.n_y, plan + Zonotope.box(0, offset)

    def changes(weights: Array) -> Tube:
        if weights[n_y:].any():
            return _planned_changes(plan, offset, last[1])(weights[n_y:])
        levels = tube.joint.sets.map(weights[None, :n_y])
        return _whole(_differences(levels, last[0] @ weights[:n_y]), tube.joint.claim)

    inputs = _whole(applied, _PLANNED)
    return _judged(Outcome(name, tube, plan=applied), predictor, limits, inputs, changes)


def signal_of(text: str, predictor: Predictor) -> tuple[str, Array]:
    """Its name, and its weight on each output and input."""
    outputs, inputs = predictor.layout.outputs, predictor.layout.inputs
    if len(found := matching(text, inputs)) == 1 and text not in outputs:
        return inputs[found[0]], np.eye(len(predictor.names))[len(outputs) + found[0]]
    try:
        weights = weights_of(text, outputs)
    except InputError:
        raise InputError(
            f"The signal {quoted(text)} must be one of {listed(predictor.names)}, or one "
            "combination of outputs such as A-B or 0.5*A+0.5*B."
        ) from None
    name = outputs[found[0]] if (found := outputs_named(text, outputs)) else text
    return name, np.append(weights, np.zeros(len(inputs)))


def _judged(
    outcome: Outcome,
    predictor: Predictor,
    limits: Sequence[Limit],
    inputs: Tube,
    changes: Callable[[Array], Tube],
) -> Outcome:
    n_y, steps = predictor.dimensions.n_y, len(outcome.tube.center)
    ranges = np.ptp(predictor.evidence.domain.ends, axis=0)
    for limit in limits:
        name, weights = signal_of(limit.signal, predictor)
        span = f", steps {limit.first} to {limit.until or steps}"
        span *= (limit.first, limit.until or steps) != (1, steps)
        on_input = bool(weights[n_y:].any())
        if limit.min is not None or limit.max is not None:
            lower, upper = limit.ends(limit.min, limit.max, steps)
            tube, own = (inputs, weights[n_y:]) if on_input else (outcome.tube, weights[:n_y])
            text = " ≤ ".join(
                part if isinstance(part, str) else f"{part:.12g}"
                for part in (limit.min, name, limit.max)
                if part is not None
            )
            scale = float(np.abs(weights) @ ranges) / 4 or 1.0
            verdict = _verdict(tube, own, lower, upper, on_input)
            outcome.findings.append(Finding(text + span, verdict, tube.joint.note, scale))
            low, high = outcome.levels.get(name, (lower, upper))
            outcome.levels[name] = np.maximum(low, lower), np.minimum(high, upper)
        if (most := limit.max_change) is not None:
            tube, text = changes(weights), f"|change of {name}| ≤ {most:.12g}"
            verdict = _verdict(tube, np.ones(1), *limit.ends(-most, most, steps), on_input)
            outcome.findings.append(Finding(text + span, verdict, tube.joint.note, most))
    return outcome


@np.errstate(over="ignore", invalid="ignore")  # a tube that overflowed is not shown inside
def _verdict(tube: Tube, weights: Array, lower: Array, upper: Array, on_input: bool) -> Verdict:
    offsets = np.column_stack([upper, -lower])
    sides = np.isfinite(offsets).any(axis=0)
    slack = on_input * _ROUNDING * np.abs(offsets[np.isfinite(offsets)]).max()
    slack += on_input * _ROUNDING * np.nan_to_num(np.abs(tube.center @ weights).min(), posinf=0)
    verdict = tube.check(Limits(np.array([weights, -weights])[sides], offsets[:, sides] + slack))
    margin = np.nan_to_num(verdict.margin * np.linalg.norm(weights), nan=-np.inf, neginf=-np.inf)
    return replace(verdict, margin=0.0 if 0 <= margin <= 2 * slack else float(margin))


def _sensitivities(loop: Loop, most: float) -> Iterator[Finding]:
    """A peak means nothing unless the loop is stable, so each has the tube's guarantee."""
    if (margins := Margins.of(loop)) is None:
        raise InputError("max_sensitivity is for PIDs and linear controllers. Leave it out.")
    refused = loop.tube.guarantee == Guarantee.NONE
    claim = loop.tube.claim if refused else Claim.of(Guarantee.APPROXIMATE, _LINEARISED)
    for place, peak in zip(loop.wiring.driven, margins.peak_sensitivity.max(axis=0), strict=True):
        verdict = _whole(Zonotope.point([[peak]]), claim).check(Limits.box(None, [most]))
        text = f"peak sensitivity at {loop.wiring.names[place]} ≤ {most:.12g}"
        yield Finding(text, verdict, claim.note, most, timed=False)


def _planned_changes(plan: Zonotope, offset: Array, last: Array) -> Callable[[Array], Tube]:
    """From the weights of one input to the tube of its changes. An offset acts on the first."""

    def changes(weights: Array) -> Tube:
        sets = _differences(plan.map(weights[None]), last @ weights)
        first = np.eye(len(plan.center), 1) * (offset @ weights)
        return _whole(sets + Zonotope.box(0, first), _PLANNED)

    return changes


def _differences(levels: Zonotope, last: float) -> Zonotope:
    """Between any point of each interval, (steps,), and any of the one before."""
    before = np.vstack([[0.0], levels.radius[:-1]])
    return Zonotope.box(np.diff(levels.center, axis=0, prepend=last), levels.radius + before)


def _whole(sets: Zonotope, claim: Claim) -> Tube:
    """Sets that hold whole runs as they are."""
    return Tube.of(sets, claim, JointSets.given(sets, claim.note))

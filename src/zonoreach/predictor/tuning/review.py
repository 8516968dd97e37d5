"""The verdict on each requirement. Each is `Tube.check` of `Limits`, on the tube that it limits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs.names import listed, matching, quoted
from zonoreach.data.query import Query
from zonoreach.errors import InputError
from zonoreach.predictor.calibrated import Calibrated
from zonoreach.predictor.loop import Loop
from zonoreach.predictor.tuning.figures import Figure, figures
from zonoreach.predictor.tuning.margins import Margins
from zonoreach.predictor.tuning.scenario import Limit
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.combinations import outputs_named, weights_of
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import JointSets, Tube, Verdict
from zonoreach.sets import Zonotope

Levels = dict[str, tuple[Array, Array]]  # by signal: the tightest ends of its limits at each step
_ROUNDING = 1e-9  # of an input's size, for it may sit right at its limit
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
    findings: list[Finding]
    levels: Levels
    input_names: tuple[str, ...]
    loop: Loop | None = None
    plan: Zonotope | None = None  # with its ranges and offsets

    @property
    def on_outputs(self) -> Levels:
        """The `levels` of the outputs and their combinations."""
        return {name: ends for name, ends in self.levels.items() if name not in self.input_names}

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
    predictor, tube, wiring = loop.replayer.predictor, loop.tube, loop.wiring
    n_y = predictor.dimensions.n_y

    def changes(weights: Array) -> Tube:
        if weights[:n_y].any() or weights[n_y:][wiring.driven].any():
            return loop.changes(weights)
        forecast, last = Zonotope.box(wiring.forecast, wiring.ranges), loop.query.inputs.center[-1]
        return _planned_changes(forecast, wiring.offset, last, weights[n_y:])

    assert tube.inputs is not None
    findings, levels = _judged(predictor, limits, tube, tube.inputs, changes)
    if most is not None:
        findings += _sensitivities(loop, most)
    return Outcome(name, tube, findings, levels, wiring.names, loop=loop)


def of_plan(
    name: str,
    predictor: Calibrated,
    query: Query,
    offset: Array,
    tube: Tube,
    limits: Sequence[Limit],
) -> Outcome:
    """The plan of `query` is without the offset and without any load."""
    n_y, applied = predictor.dimensions.n_y, query.plan + Zonotope.box(0, offset)

    def changes(weights: Array) -> Tube:
        if weights[n_y:].any():
            return _planned_changes(query.plan, offset, query.inputs.center[-1], weights[n_y:])
        last = query.outputs.center[-1]
        return _whole(_differences(tube.joint.sets, weights[:n_y], last), tube.joint.claim)

    findings, levels = _judged(predictor, limits, tube, _whole(applied, _PLANNED), changes)
    return Outcome(name, tube, findings, levels, predictor.layout.inputs, plan=applied)


def signal_of(text: str, predictor: Calibrated) -> tuple[str, Array]:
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
    predictor: Calibrated,
    limits: Sequence[Limit],
    outputs: Tube,
    inputs: Tube,
    changes: Callable[[Array], Tube],
) -> tuple[list[Finding], Levels]:
    n_y, steps = predictor.dimensions.n_y, len(outputs.center)
    signals = [signal_of(limit.signal, predictor) for limit in limits]
    levels: Levels = {}
    for limit, (name, _) in zip(limits, signals, strict=True):
        lower, upper = limit.ends(limit.min, limit.max, steps)
        low, high = levels.get(name, (lower, upper))
        low, high = levels[name] = np.maximum(low, lower), np.minimum(high, upper)
        for row in np.flatnonzero(low > high)[:1]:
            raise InputError(f"The limits on {quoted(name)} leave no room at step {row + 1}.")

    findings = []
    logged = np.nan_to_num(predictor.evidence.domain.ends, posinf=0, neginf=0)  # if it is not known
    for limit, (name, weights) in zip(limits, signals, strict=True):
        slack = _ROUNDING * np.abs(logged[:, n_y:] @ weights[n_y:]).max()
        if limit.min is not None or limit.max is not None:
            tube, own = (outputs, weights[:n_y]) if weights[:n_y].any() else (inputs, weights[n_y:])
            verdict = _verdict(tube, own, *limit.ends(limit.min, limit.max, steps), slack)
            room = np.append(levels[name][1] - levels[name][0], np.ptp(logged, 0) @ abs(weights))
            scale = float(room[room > 0].min(initial=np.inf)) / 2
            text = limit.on_level(name) + limit.span(steps)
            findings.append(Finding(text, verdict, tube.joint.note, scale))
        if (most := limit.max_change) is not None:
            tube = changes(weights)
            verdict = _verdict(tube, np.ones(1), *limit.ends(-most, most, steps), slack)
            text = f"|change of {name}| ≤ {most:.10g}{limit.span(steps)}"
            findings.append(Finding(text, verdict, tube.joint.note, most))
    return findings, {name: ends for name, ends in levels.items() if np.isfinite(ends).any()}


@np.errstate(over="ignore", invalid="ignore")  # a tube that overflowed is not shown inside
def _verdict(tube: Tube, weights: Array, lower: Array, upper: Array, slack: float) -> Verdict:
    offsets = np.column_stack([upper, -lower]) + slack
    sides = np.isfinite(offsets).any(axis=0)
    verdict = tube.check(Limits(np.array([weights, -weights])[sides], offsets[:, sides]))
    margin = float(np.fmax(verdict.margin * np.linalg.norm(weights), -np.inf))
    return replace(verdict, margin=0.0 if 0 <= margin <= 2 * slack else margin)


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


def _planned_changes(plan: Zonotope, offset: Array, last: Array, weights: Array) -> Tube:
    """Those of one input, after the inputs `last`. An offset changes only the first."""
    first = Zonotope.box(0, np.eye(len(plan.center), 1) * (offset @ weights))
    return _whole(_differences(plan, weights, last) + first, _PLANNED)


def _differences(sets: Zonotope, weights: Array, last: Array) -> Zonotope:
    """Of a weighted sum, from any point of each step's set to any point of the next."""
    center = sets.center @ weights
    radius = sets.support(weights) - center
    changes, unsure = np.diff(center, prepend=last @ weights), radius + np.append(0, radius[:-1])
    return Zonotope.box(changes[:, None], unsure[:, None])


def _whole(sets: Zonotope, claim: Claim) -> Tube:
    """Sets that hold whole runs as they are."""
    return Tube.of(sets, claim, JointSets.given(sets, claim.note))

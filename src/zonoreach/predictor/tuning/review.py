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
from zonoreach.predictor.loop import Loop
from zonoreach.predictor.protocol import PredictorLike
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
    """The verdict on one requirement in one scenario.

    Attributes
    ----------
    requirement : str
        In words, such as "T1 ≤ 50".
    verdict : Verdict
        True if the requirement is shown to hold. Its margin is in the limit's own unit.
    note : str
        What the guarantee rests on, or why there is none.
    scale : float
        The size by which `tune` divides the margin.
    timed : bool
        Whether the verdict's `first_step` means anything. For a sensitivity it does not.
    """

    requirement: str
    verdict: Verdict
    note: str
    scale: float
    timed: bool = True


@dataclass(frozen=True, eq=False)
class Outcome:
    """One scenario's tube, and the findings on it.

    Attributes
    ----------
    name : str
        The scenario's name.
    tube : Tube
        The tube of the outputs.
    findings : list of Finding
    levels : dict
        By signal, the tightest lower and upper limit at each step, each (steps,).
    input_names : tuple of str
    loop : Loop or None
        For a controller, the loop that was run.
    plan : Zonotope or None
        For a plan, its inputs with their ranges and offsets, (steps, n_u).
    """

    name: str
    tube: Tube
    findings: list[Finding]
    levels: Levels
    input_names: tuple[str, ...]
    loop: Loop | None = None
    plan: Zonotope | None = None

    @property
    def on_outputs(self) -> Levels:
        """The `levels` of the outputs and their combinations."""
        return {name: ends for name, ends in self.levels.items() if name not in self.input_names}

    @cached_property
    def figures(self) -> list[Figure]:
        """A loop's overshoot, settling time, margins and the like. A plan has none."""
        return [] if self.loop is None else figures(self.loop)


@dataclass(frozen=True, eq=False)
class Review:
    """The result of `Requirements.check`. It is true if every requirement is shown to hold.

    Printing it gives a line for each finding.

    Attributes
    ----------
    scenarios : list of Outcome
        One for each scenario, in their order.
    """

    scenarios: list[Outcome]

    @property
    def findings(self) -> list[Finding]:
        """The findings of all scenarios."""
        return [finding for outcome in self.scenarios for finding in outcome.findings]

    def __bool__(self) -> bool:
        return all(finding.verdict for finding in self.findings)

    def __str__(self) -> str:
        return "\n".join(
            f"{outcome.name}: {finding.requirement}: {finding.verdict}, "
            f"margin {finding.verdict.margin:.3g}"
            for outcome in self.scenarios
            for finding in outcome.findings
        )


def judge_loop(
    name: str, loop: Loop, limits: Sequence[Limit], max_sensitivity: float | None
) -> Outcome:
    """Check each limit on the tubes of a loop, and the sensitivity on its linearisations."""
    tube, wiring, n_y = loop.tube, loop.wiring, loop.n_y

    def changes(weights: Array) -> Tube:
        if weights[:n_y].any() or weights[n_y:][wiring.driven].any():
            return loop.changes(weights)
        forecast = Zonotope.box(wiring.forecast, wiring.ranges)
        last = loop.query.inputs.center[-1]
        return _planned_changes(forecast, wiring.offset, last, weights[n_y:])

    assert tube.inputs is not None
    findings, levels = _judge(loop.replayer.predictor, limits, tube, tube.inputs, changes)
    if max_sensitivity is not None:
        findings += _sensitivities(loop, max_sensitivity)
    return Outcome(name, tube, findings, levels, wiring.names, loop=loop)


def judge_plan(
    name: str,
    predictor: PredictorLike,
    query: Query,
    offset: Array,
    tube: Tube,
    limits: Sequence[Limit],
) -> Outcome:
    """Check each limit on a plan and its `tube`. The plan of `query` lacks offset and load."""
    n_y = predictor.dimensions.n_y
    applied = query.plan + Zonotope.box(0, offset)

    def changes(weights: Array) -> Tube:
        if weights[n_y:].any():
            return _planned_changes(query.plan, offset, query.inputs.center[-1], weights[n_y:])
        last = query.outputs.center[-1]
        return _joint_tube(_differences(tube.joint.sets, weights[:n_y], last), tube.joint.claim)

    findings, levels = _judge(predictor, limits, tube, _joint_tube(applied, _PLANNED), changes)
    return Outcome(name, tube, findings, levels, predictor.layout.inputs, plan=applied)


def signal_of(text: str, predictor: PredictorLike) -> tuple[str, Array]:
    """Return the name of a limit's signal, and its weight on each output and input."""
    outputs, inputs = predictor.layout.outputs, predictor.layout.inputs
    places = matching(text, inputs)
    if len(places) == 1 and text not in outputs:
        return inputs[places[0]], np.eye(len(predictor.names))[len(outputs) + places[0]]
    try:
        weights = weights_of(text, outputs)
    except InputError:
        raise InputError(
            f"The signal {quoted(text)} must be one of {listed(predictor.names)}, or one "
            "combination of outputs such as A-B or 0.5*A+0.5*B."
        ) from None
    places = outputs_named(text, outputs)
    name = outputs[places[0]] if places else text
    return name, np.append(weights, np.zeros(len(inputs)))


def _judge(
    predictor: PredictorLike,
    limits: Sequence[Limit],
    outputs: Tube,
    inputs: Tube,
    changes: Callable[[Array], Tube],
) -> tuple[list[Finding], Levels]:
    """Check the limits. `changes` gives the tube of the change a step of a signal, by weights."""
    n_y = predictor.dimensions.n_y
    steps = len(outputs.center)
    signals = [signal_of(limit.signal, predictor) for limit in limits]
    levels = _tightest_levels(limits, [name for name, _ in signals], steps)
    logged = np.nan_to_num(predictor.evidence.domain.ends, posinf=0, neginf=0)  # if it is not known

    findings = []
    for limit, (name, weights) in zip(limits, signals, strict=True):
        slack = _ROUNDING * np.abs(logged[:, n_y:] @ weights[n_y:]).max()
        if limit.min is not None or limit.max is not None:
            if weights[:n_y].any():
                tube, direction = outputs, weights[:n_y]
            else:
                tube, direction = inputs, weights[n_y:]
            verdict = _verdict(tube, direction, *limit.ends(limit.min, limit.max, steps), slack)
            lower, upper = levels[name]
            widths = np.append(upper - lower, np.ptp(logged, axis=0) @ abs(weights))
            scale = float(widths[widths > 0].min(initial=np.inf)) / 2
            text = limit.on_level(name) + limit.span(steps)
            findings.append(Finding(text, verdict, tube.joint.note, scale))
        if (most := limit.max_change) is not None:
            tube = changes(weights)
            verdict = _verdict(tube, np.ones(1), *limit.ends(-most, most, steps), slack)
            text = f"|change of {name}| ≤ {most:.10g}{limit.span(steps)}"
            findings.append(Finding(text, verdict, tube.joint.note, most))
    return findings, {name: ends for name, ends in levels.items() if np.isfinite(ends).any()}


def _tightest_levels(limits: Sequence[Limit], names: Sequence[str], steps: int) -> Levels:
    """Intersect the limits on each signal. `names` holds the signal of each limit."""
    levels: Levels = {}
    for limit, name in zip(limits, names, strict=True):
        lower, upper = limit.ends(limit.min, limit.max, steps)
        if name in levels:
            lower = np.maximum(levels[name][0], lower)
            upper = np.minimum(levels[name][1], upper)
        if (lower > upper).any():
            step = np.argmax(lower > upper) + 1
            raise InputError(f"The limits on {quoted(name)} leave no room at step {step}.")
        levels[name] = lower, upper
    return levels


@np.errstate(over="ignore", invalid="ignore")  # a tube that overflowed is not shown inside
def _verdict(tube: Tube, weights: Array, lower: Array, upper: Array, slack: float) -> Verdict:
    """Check lower ≤ weights · signals ≤ upper to within `slack`, with a margin in that unit."""
    offsets = np.column_stack([upper, -lower]) + slack
    sides = np.isfinite(offsets).any(axis=0)
    verdict = tube.check(Limits(np.array([weights, -weights])[sides], offsets[:, sides]))
    margin = float(np.fmax(verdict.margin * np.linalg.norm(weights), -np.inf))  # for NaN, -inf
    return replace(verdict, margin=0.0 if 0 <= margin <= 2 * slack else margin)


def _sensitivities(loop: Loop, most: float) -> Iterator[Finding]:
    """Check the peak sensitivity at each driven input.

    A peak means nothing unless the loop is stable, so it is refused whenever the tube is.
    """
    margins = Margins.of(loop)
    if margins is None:
        raise InputError("max_sensitivity is for PIDs and linear controllers. Leave it out.")
    refused = loop.tube.guarantee == Guarantee.NONE
    claim = loop.tube.claim if refused else Claim.of(Guarantee.APPROXIMATE, _LINEARISED)
    for place, peak in zip(loop.wiring.driven, margins.peak_sensitivity.max(axis=0), strict=True):
        verdict = _joint_tube(Zonotope.point([[peak]]), claim).check(Limits.box(None, [most]))
        text = f"peak sensitivity at {loop.wiring.names[place]} ≤ {most:.12g}"
        yield Finding(text, verdict, claim.note, most, timed=False)


def _planned_changes(plan: Zonotope, offset: Array, last: Array, weights: Array) -> Tube:
    """Return the changes of a planned input after the inputs `last`. An offset moves the first."""
    first = Zonotope.box(0, np.eye(len(plan.center), 1) * (offset @ weights))
    return _joint_tube(_differences(plan, weights, last) + first, _PLANNED)


def _differences(sets: Zonotope, weights: Array, last: Array) -> Zonotope:
    """Bound the change of a weighted sum, from any point of each step's set to any of the next."""
    center = sets.center @ weights
    radius = sets.support(weights) - center
    change = np.diff(center, prepend=last @ weights)
    change_radius = radius + np.append(0, radius[:-1])
    return Zonotope.box(change[:, None], change_radius[:, None])


def _joint_tube(sets: Zonotope, claim: Claim) -> Tube:
    """Return the tube of sets that hold whole runs as they are."""
    return Tube.of(sets, claim, JointSets.given(sets, claim.note))

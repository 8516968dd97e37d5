"""The calibrated predictor: what is saved, loaded and asked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal import Rule
from zonoreach.data.examples import Examples
from zonoreach.data.logs.landmarks import repeats_fitted
from zonoreach.data.logs.records import Layout, Segment
from zonoreach.data.query import Dimensions, Query, Sets
from zonoreach.data.runs import Runs, Windows
from zonoreach.data.sensors import unwrapped
from zonoreach.errors import InputError
from zonoreach.models.linear import LinearModel
from zonoreach.models.protocols import Surrogate
from zonoreach.predictor import stored
from zonoreach.predictor.checks import Check, first_cause
from zonoreach.predictor.evidence import Evidence
from zonoreach.predictor.gaps import InputGaps
from zonoreach.predictor.log_domain import LogDomain
from zonoreach.reach.envelope import Envelope
from zonoreach.reach.explosion import explained_calibrated, explained_envelope
from zonoreach.reach.facing import faced
from zonoreach.reach.tube import Guarantee, Tube
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class Predictor:
    """Answers a history and a plan with a calibrated tube and an envelope."""

    dimensions: Dimensions
    layout: Layout  # the names of the inputs and outputs
    constant: dict[str, float]  # inputs that never moved
    measured: bool  # trained on measured queries, not on ensembles
    surrogate: Surrogate
    linear: LinearModel
    evidence: Evidence
    envelope: Envelope | str  # or why there is none
    gaps: InputGaps | None = None  # None: the plant is taken as linear between the logged inputs
    turns: Array | None = None  # (n_y,): a whole turn of each output that is an angle, or 0

    @property
    def order(self) -> int:
        return self.dimensions.order

    @property
    def horizon(self) -> int:
        return self.dimensions.horizon

    @property
    def delta(self) -> float:
        return self.evidence.transformer.rule.delta

    def predict(
        self,
        outputs: Sets,
        inputs: Sets | None = None,
        plan: Sets | None = None,
        *,
        tight: bool = False,
    ) -> Tube:
        """The tube for outputs (..., rows, n_y), inputs (..., rows, n_u) and a plan (..., N, n_u).

        Each may be an array or zonotopes. History is oldest first. Row i of the plan is applied at
        the step of row i of the tube. `tight` narrows the envelope by LPs, at many times the cost.
        """
        return self(Query.of(outputs, inputs, plan, self.dimensions), tight=tight)

    @np.errstate(over="ignore", invalid="ignore")  # a query that overflows gets no guarantee
    def __call__(self, query: Query, *, tight: bool = False) -> Tube:
        query.require(self.dimensions)
        query = self.unwrapped(query)
        ranges = self.measured and not query.is_measured
        tube = self._over_ranges(query) if ranges else self.transformer_tube(query)
        envelope = self._envelope_tube(query, tight)
        if objection := self.objection(query, tube.center):
            tube = tube.unearned(objection)
            # An estimated bound, too, speaks only for data like those that it has been tried on.
            estimated = isinstance(self.envelope, Envelope) and not self.envelope.status.given
            if (estimated or self._in_gap(query)) and envelope.guarantee != Guarantee.NONE:
                unbounded = envelope.note.startswith("unbounded")
                cause = f"{envelope.note.partition(';')[0]}; " if unbounded else ""
                envelope = envelope.unearned(cause + objection)
        if isinstance(self.envelope, Envelope):
            envelope = explained_envelope(envelope, self._extent, self.envelope.bound)
        return replace(explained_calibrated(tube, self._extent), envelope=envelope)

    def unwrapped(self, query: Query) -> Query:
        """The query with its angles continued back from their last reading."""
        if self.turns is None:
            return query
        center = unwrapped(query.outputs.center, self.turns, anchor=-1)
        return replace(query, outputs=Zonotope(center, query.outputs.generators))

    def objection(self, query: Query, center: Array | None = None) -> str:
        """Why calibration says nothing about `query`, or "". Its tube's `center` saves time."""
        if not self.measured and query.is_measured and self.evidence.domain.has_sets:
            return (
                "this predictor answers ensemble queries; train with query=measured for histories"
            )
        gap = self._in_gap(query)
        if cause := first_cause(self._likeness(query, center)):
            return f"the query is unlike the calibrated ones: {cause}" + (gap and f"; and {gap}")
        return (first_cause(self._unlearnt(query)) or gap) if self.measured else ""

    def checks(self, query: Query, center: Array) -> Iterator[Check]:
        """The tests behind `objection`, for a predictor of measured queries."""
        yield from self._likeness(query, center)
        yield from self._unlearnt(query)
        yield from self.gap_checks(query)

    def gap_checks(self, query: Query) -> Iterator[Check]:
        """Those of them that even an envelope with a given bound needs."""
        if self.gaps is not None:
            yield from self.gaps.checks(query, self.layout.inputs)

    def transformer_tube(self, query: Query) -> Tube:
        """The calibrated tube for queries known to be like the calibration's. It checks nothing."""
        calibration = self.evidence.transformer
        raw = self.surrogate.scored_sets(self.unwrapped(query), calibration)
        return self.evidence.tube(raw, calibration, apart=self.surrogate.inflated_feedback)

    def linear_tube(self, query: Query) -> Tube:
        """The same for the least-squares baseline."""
        return self.evidence.tube(self.linear(self.unwrapped(query)).sets, self.evidence.linear)

    def rule(
        self, delta: float | None = None, mode: str | None = None, confidence: float | None = None
    ) -> Rule:
        """The calibration rule, with whatever is given changed."""
        rule = self.evidence.transformer.rule
        if confidence is not None and (mode or rule.mode) != "pac":
            raise InputError("A confidence has no effect unless the calibration is pac.")
        return Rule(
            rule.delta if delta is None else delta,
            rule.mode if mode is None else mode,
            rule.confidence if confidence is None else confidence,
            rule.score,
        )

    def recalibrate(
        self,
        windows: Runs | None = None,
        *,
        delta: float | None = None,
        mode: str | None = None,
        confidence: float | None = None,
        exchangeable: bool = False,
        query: Query | None = None,
    ) -> Predictor:
        """The same network under another rule, or calibrated on `windows` that it has never seen.

        `windows` is (count, order + horizon, ·). Set `exchangeable` only if each is from a run of
        its own. For an ensemble predictor they are runs under `query`, by default the stored one.
        """
        old, rule = self.evidence, self.rule(delta, mode, confidence)
        if query is not None and (windows is None or self.measured):
            raise InputError("A query has no effect without the runs of an ensemble under it.")
        if windows is None:
            if self.surrogate.inflated_feedback:
                raise InputError("With inflated feedback the scores depend on δ. Give new windows.")
            unit = "runs" if old.exchangeable else "windows"
            rule.require(len(old.transformer.scores), unit, "Recalibrate on more data")
            transformer, linear = (replace(c, rule=rule) for c in (old.transformer, old.linear))
            return replace(self, evidence=replace(old, transformer=transformer, linear=linear))
        examples = self._examples(windows, query or old.query)
        rows = windows.stitched()
        if repeats_fitted(self.layout, [Segment(rows.inputs, rows.outputs, 0)]):
            raise InputError(
                "These windows hold rows that the predictor was trained on, which would make its "
                "tubes too narrow. Give only data recorded since."
            )
        if exchangeable and _overlap(windows):
            raise InputError("These windows overlap, so they are not exchangeable. Give one a run.")
        evidence = Evidence.gather(
            self.surrogate,
            self.linear,
            rule,
            examples,
            exchangeable=exchangeable,
            retained=old.retained,
            domain=old.domain,
            least=old.transformer.least,
            slants=(old.transformer.slant, old.linear.slant),
        )
        gaps = self.gaps and self.gaps.joined(InputGaps.fit(rows.inputs))
        return replace(self, evidence=evidence, gaps=gaps).checked(windows)

    def checked(self, windows: Runs | Windows) -> Predictor:
        """The same predictor, without the envelope's guarantee if `windows` contradict it."""
        if not isinstance(envelope := self.envelope, Envelope):
            return self
        stream = windows if isinstance(windows, Windows) else Windows.of(windows)
        stream = stream if self.turns is None else stream.unwrapped(self.turns)
        return replace(self, envelope=faced(envelope, stream, envelope.windows))

    def save(self, folder: str | Path) -> None:
        """Write the predictor into `folder`, atomically."""
        stored.write(folder, self)

    def _examples(self, windows: Runs, query: Query | None) -> Examples:
        shape = self.dimensions
        rows = shape.order + shape.horizon
        if (windows.outputs.shape[1:], windows.inputs.shape[-1]) != ((rows, shape.n_y), shape.n_u):
            raise InputError(
                f"Recalibration needs outputs (count, {rows}, {shape.n_y}) and inputs (count, "
                f"{rows}, {shape.n_u}); got {windows.outputs.shape} and {windows.inputs.shape}."
            )
        if self.turns is not None:
            windows = Runs(windows.inputs, unwrapped(windows.outputs, self.turns, shape.order - 1))
        if self.measured:
            return Examples.measured(windows, shape.order)
        if query is None or query.shape:
            raise InputError("An ensemble predictor needs the one query that the runs share.")
        query.require(shape)
        kept = windows[query.admits(windows)] if self.evidence.retained else windows
        return Examples.shared(query, kept)

    @cached_property
    def _extent(self) -> Array:
        """The range of each output over the calibrated queries, (n_y,)."""
        domain, n_y = self.evidence.domain, self.dimensions.n_y
        if isinstance(domain, LogDomain):
            return np.asarray(domain.allowed[1] - domain.allowed[0])[:n_y]
        return np.asarray(domain.upper[0] - domain.lower[0] + 2 * domain.upper[1])[:n_y]

    def _likeness(self, query: Query, center: Array | None) -> Iterator[Check]:
        """Whether the query is like the calibrated ones."""
        domain, names = self.evidence.domain, (*self.layout.outputs, *self.layout.inputs)
        ranges = self.measured and not query.is_measured
        if not isinstance(domain, LogDomain):
            yield from domain.checks(query, names, ranges=ranges)
            return
        query = self.unwrapped(query)
        if center is None:
            center = (self.linear if ranges else self.surrogate)(query).center
        yield from domain.checks(query, names, center)
        if ranges and (cause := self._at_corners(query, domain, names)):
            yield Check(np.array(False), lambda: cause)

    def _at_corners(self, query: Query, domain: LogDomain, names: Sequence[str]) -> str:
        """A log's objection to the held and the alternating plans at the ends of the ranges.

        The inputs move together, and then each against the others.
        """
        n_u = self.dimensions.n_u
        together = np.ones((1, n_u))
        sides = np.vstack([together, together - 2 * np.eye(n_u)]) if n_u > 1 else together
        for side, swing, sign in product(sides, (1.0, -1.0), (1.0, -1.0)):
            signs = sign * side * swing ** np.arange(self.horizon)[:, None]
            plan = Zonotope.point(query.plan.center + signs * query.plan.radius)
            corner = replace(query.centers(), plan=plan)
            if cause := domain.objection(corner, names, self.linear.moments(corner)[0]):
                return f"within its ranges, {cause}"
        return ""

    def _in_gap(self, query: Query) -> str:
        return first_cause(self.gap_checks(query))

    def _unlearnt(self, query: Query) -> Iterator[Check]:
        """Whether the query holds each input that moved in calibration but not in fitting."""
        linear, domain, n_y = self.linear, self.evidence.domain, self.dimensions.n_y
        if isinstance(domain, LogDomain):  # which knows what the fitting data determine
            return
        channels = np.array(self.dimensions.regressor_channels(self.order))
        learnt = channels[linear.weights.any(axis=(0, 1))]
        for index, name in enumerate(self.layout.inputs):
            if not learnt.size or n_y + index in learnt:
                continue
            place = int(np.argmax(channels == n_y + index))
            lower, upper, rest = domain.lower[0, place], domain.upper[0, place], linear.mean[place]
            if upper - lower > (rounding := 1e-11 * max(abs(lower), abs(upper))):
                cause = (
                    f'"{name}" stayed at {rest:.6g} in the fitting data, so its effect is unknown'
                )
                for sets in (query.inputs, query.plan):
                    moves = (abs(sets.center - rest) + sets.radius)[..., index]
                    yield Check(moves <= rounding, partial(str, cause))

    def _over_ranges(self, query: Query) -> Tube:
        """A tube around the calibrated linear tubes of all measured queries within the sets."""
        raw = self.linear(query.centers()).sets
        return self.evidence.tube(raw, self.evidence.linear, sweep=self.linear.sweep(query))

    def _envelope_tube(self, query: Query, tight: bool) -> Tube:
        if isinstance(self.envelope, Envelope):
            return self.envelope(query, tight=tight)
        everything = Zonotope.box(self.linear.moments(query)[0], np.inf)
        return Tube(everything, Guarantee.NONE, f"unbounded: {self.envelope}")


def _overlap(windows: Runs) -> bool:
    """Whether most windows are the one before them, moved on by a row."""
    shifted = (windows.outputs[1:, :-1] == windows.outputs[:-1, 1:]).all(axis=(1, 2))
    return bool(
        2 * (shifted & np.ptp(windows.outputs[1:], axis=1).any(axis=1)).sum() > len(shifted)
    )


def load(folder: str | Path) -> Predictor:
    """The predictor in `folder`, which may also be the run folder around it."""
    return stored.read(folder, Predictor)

"""Plans against limits after one history, through the calls that `predict` makes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.online import model
from zonoreach.predictor import Predictor
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.limits import Limits
from zonoreach.reach.readings import Readings
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope

TUBES = {
    "calibrated": ("calibrated",),
    "envelope": ("envelope",),
    "both": ("calibrated", "envelope"),
}
_SHARE = "the share of next outputs that leave the tube"
# A reading at its sensor's end hides how far the plant has gone, so a search aims this share of the
# logged range back from the end. More brings the plant back sooner, and overshoots further.
_RETREAT = 0.2
SEARCHED = (
    "a search chose this plan because its tube fits, so it is not like the calibration runs and "
    "may be missed more often"
)


@dataclass(frozen=True, eq=False)
class Judge:
    """A plan is (rows, n_u): the inputs that the history still lacks, and then those ahead."""

    predictor: Predictor
    limits: Limits  # by position
    require: str
    scope: str
    outputs: Array  # (order, n_y)
    inputs: Array  # (order, n_u), or one row less if the plan starts at the last output's sample
    factor: float | None = None  # a filter's adaptive scale
    objection: str = ""  # why no plan has a guarantee after this history
    keep_domain: bool = False  # the margins include the room to the domain's edge
    _margins: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)
    _answers: dict[bytes, Tube] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def affine(self) -> bool:
        """Whether the margins are affine in the plan. The room on a circle is not."""
        on_angle = self.limits.normals[:, self._readings.turns > 0].any()
        plain = self.require == "calibrated" and not self.keep_domain and not on_angle
        return plain and self.predictor.model.affine

    @property
    def faces_sensor_end(self) -> bool:
        """Whether some limit is on the side of an output where its sensor ends."""
        return len(self._limits_and_sensor_ends.offsets) > len(self.limits.offsets)

    def query(self, plans: Array) -> Query:
        batch, order = plans.shape[:-2], self.predictor.order
        past, outputs = self.inputs, self.outputs
        if batch:
            past, outputs = (np.broadcast_to(v, (*batch, *v.shape)) for v in (past, outputs))
        inputs = np.concatenate([past, plans], axis=-2)
        parts = (outputs, inputs[..., :order, :], inputs[..., order:, :])
        return Query(*(Zonotope.point(part) for part in parts))

    def answer(self, plan: Array) -> Tube:
        """What `predict` answers."""
        if (key := plan.tobytes()) not in self._answers:
            tube = self.predictor(self.query(plan))
            self._answers[key] = unearned(tube, self.objection) if self.objection else tube
        return self._answers[key]

    def margins(self, plan: Array) -> Array:
        """The same as `measure`, for one plan that may be asked about again."""
        if (key := plan.tobytes()) not in self._margins:
            # A curved model costs more than the rest of an answer, which the verdict can then use.
            self._margins[key] = self.measure(plan, None if self.affine else self.answer(plan))
        return self._margins[key]

    def measure(self, plans: Array, answer: Tube | None = None) -> Array:
        """The room of each tube and step to each limit, (..., count), earned or not.

        Where a verdict sees an open side, this is the finite distance past the sensor's end, which
        shows a search the way back.
        """
        query, limits = self.query(plans), self._limits_and_sensor_ends
        if answer is None:
            envelope = self.require != "calibrated"
            answer = model.unchecked_tube(self.predictor, query, envelope=envelope)
        parts = [
            self._readings.around_the_circle(limits, limits.margins(sets), sets)
            for sets in self._required_sets(answer)
        ]
        if self.keep_domain:
            # A filter keeps the whole tube in the domain, since the next history will lie in it.
            path = Zonotope.point(answer.center) if self.factor is None else self._band(answer)
            parts.append(model.domain_room(self.predictor, query, path, plans))
        return np.concatenate([part.reshape(*query.shape, -1) for part in parts], axis=-1)

    def radii(self, plan: Array) -> Array:
        """How far each set reaches from its centre toward each limit, (tubes, steps, limits)."""
        margins = self._limits_and_sensor_ends.margins
        tubes = self._required_sets(self.answer(plan))
        return np.stack([margins(Zonotope.point(sets.center)) - margins(sets) for sets in tubes])

    def tube(self, plan: Array, *, searched: bool = False) -> Tube:
        """The answer of `predict`, with what a filter or the result of a search may claim of it."""
        tube = self.answer(plan)
        if self.factor is None:
            return _without_proof(tube) if searched else tube
        # The long-run rate holds however the plans are chosen.
        claim = Claim.long_run(self.predictor.delta, _SHARE)
        if tube.guarantee == Guarantee.NONE:
            claim = tube.claim
        adapted = Tube.of(self._band(tube), claim).read_as(self._readings)
        return replace(adapted, envelope=tube.envelope)

    def required(self, tube: Tube) -> dict[str, Tube]:
        """Which of a tube and its envelope must be inside, by name."""
        assert tube.envelope is not None
        tubes = {"calibrated": tube, "envelope": tube.envelope}
        return {name: tubes[name] for name in TUBES[self.require]}

    @cached_property
    def _readings(self) -> Readings:
        no_inputs = Zonotope.point(self.inputs[:0])
        return self.predictor.readings(Query(Zonotope.point(self.outputs), no_inputs, no_inputs))

    @cached_property
    def _limits_and_sensor_ends(self) -> Limits:
        """A tube that touches a sensor's end breaks every limit on that side, however far."""
        normals, offsets = list(self.limits.normals), list(self.limits.offsets)
        axes = np.eye(self.predictor.dimensions.n_y)
        low, high = model.output_range(self.predictor)
        retreat = _RETREAT * np.nan_to_num(high - low, posinf=0.0)
        for sign, ends in zip((-1, 1), self._readings.ends, strict=True):
            limited = (sign * self.limits.normals > 0).any(axis=0)
            for output in np.flatnonzero(limited & np.isfinite(ends)):
                normals.append(sign * axes[output])
                at_end = sign * self.outputs[-1, output] >= sign * ends[output]
                offsets.append(sign * ends[output] - (retreat[output] if at_end else 0.0))
        return Limits(normals, offsets)

    def _required_sets(self, answer: Tube) -> list[Zonotope]:
        found = [] if self.require == "envelope" else [self._band(answer)]
        if self.require != "calibrated":
            assert answer.envelope is not None
            found.append(model.closed_sets(answer.envelope))
        return found

    def _band(self, tube: Tube) -> Zonotope:
        sets = model.closed_sets(tube.band(self.scope))
        return sets if self.factor in (None, 1.0) else sets.scaled(self.factor)


def unearned(tube: Tube, cause: str) -> Tube:
    """The tube and its envelope, both without a guarantee."""
    assert tube.envelope is not None
    return replace(tube.unearned(cause), envelope=tube.envelope.unearned(cause))


def _without_proof(tube: Tube) -> Tube:
    """Approximate at most, and without the ranks that give a risk. The envelope stays."""
    tube = tube.restated(lambda claim: claim.unproven(SEARCHED))
    return tube if tube.whole is None else replace(tube, whole=replace(tube.whole, levels=None))

"""Plans against limits in one situation, through the calls that `predict` makes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from zonoreach.arrays import Array
from zonoreach.online import model
from zonoreach.online.problem.situation import Situation
from zonoreach.online.problem.terminal import Drift, Terminal
from zonoreach.predictor import Predictor
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.limits import Limits
from zonoreach.reach.readings import Readings
from zonoreach.reach.tube import Tube, Verdict
from zonoreach.sets import Zonotope

TUBES = {
    "calibrated": ("calibrated",),
    "envelope": ("envelope",),
    "both": ("calibrated", "envelope"),
}
SEARCHED = (
    "a search chose this plan because its tube fits, so it is not like the calibration runs and "
    "may be missed more often"
)
# A reading at its sensor's end hides how far the plant has gone, so a search aims this share of the
# logged range back from the end. More brings the plant back sooner, and overshoots further.
_RETREAT = 0.2


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a search needs to know of a plan. Nothing in it is checked for a guarantee."""

    margins: Array  # (count,): those of `Judge.spans`, and then any to the domain's edge
    answer: model.Enclosure | None  # the model's, for the steps that are judged
    sets: Zonotope  # (steps, n_y): as far ahead as the plan is followed
    objection: str  # why those show nothing past the steps that are judged, or ""


@dataclass(frozen=True, eq=False)
class Judge:
    """Measures plans against the limits in one situation: margins for a search, and verdicts."""

    predictor: Predictor
    limits: Limits  # by position; if they move, with a row for every step that is followed
    situation: Situation
    steps: int  # that the verdict judges
    require: str
    scope: str = "plan"
    terminal: Terminal | None = None  # how the plan is followed further
    drift: Drift | None = None  # and further still
    factor: float | None = None  # a filter's adaptive scale
    objection: str = ""  # why no plan has a guarantee after this history
    keep_domain: bool = False  # the margins include the room to the domain's edge
    _outlooks: dict[bytes, Outlook] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def cheap(self) -> bool:
        """Whether no plan takes a replay."""
        later = self.terminal is None or self.terminal.cheap
        return later and self.steps <= self.predictor.horizon

    @property
    def curved(self) -> bool:
        """Whether some margins do not just follow the centres of the sets."""
        return self.require != "calibrated" or self.keep_domain

    @cached_property
    def affine(self) -> bool:
        """Whether the margins have the same slopes at any plan. The sets' sizes may still vary."""
        far = model.far_model(self.predictor) if self.terminal else None
        linear = model.affine(self.predictor) and (far is None or far.linear)
        return self.cheap and not self.curved and linear

    @cached_property
    def spans(self) -> list[range]:
        """The steps of each tube that is held against the `guards`: any later one comes first."""
        spans = [range(self.steps)] * len(TUBES[self.require])
        if self.terminal is None:
            return spans
        end = len(self.situation.ranges) + (1 if self.drift else 0)
        return [range(self.terminal.first, end), *spans]

    @cached_property
    def guards(self) -> Limits:
        """The half-spaces that a search keeps to: the limits, and those that `guards` adds."""
        lasting = bool(self.terminal or self.factor) or self.steps > self.predictor.horizon
        return guards(self.predictor, self.limits, self.readings, lasting=lasting)

    @cached_property
    def readings(self) -> Readings:
        return self.predictor.readings_after(self.situation.outputs[-1])

    def outlook(self, plan: Array) -> Outlook:
        """Return the plan's margins and sets. They are computed once for each plan."""
        key = plan.tobytes()
        if key not in self._outlooks:
            self._outlooks[key] = self._compute_outlook(plan)
        return self._outlooks[key]

    def estimate(self, plan: Array) -> Array:
        """Return the margins of the plan that a search starts from. They may be a little off."""
        return self.outlook(plan).margins

    def near_margins(self, plans: Array) -> Array:
        """Return a batch's margins within the trained horizon, at the forecast's middle."""
        query = self.situation.nominal_query(plans, min(self.steps, self.predictor.horizon))
        tube = model.unchecked_tube(self.predictor, query, envelope=self.require != "calibrated")
        margins = [self.guards.margins(sets) for sets in self._required_sets(tube)]
        return self._flat(plans, [*margins, *self._domain_room(plans, tube)])

    def continued(self, centers: Array) -> Array:
        """Append to centres (steps, ...) the row where the drift leads, if there is one."""
        return centers if self.drift is None else self.drift.continued(centers)

    def tube(self, plan: Array, *, searched: bool = False) -> Tube:
        """Return the tube of `predict`, with what a filter or a search may claim of it."""
        query = self.situation.query(plan, self.steps)
        answer = self.outlook(plan).answer
        tube = model.checked_tube(self.predictor, query, answer)
        tube = unearned(tube, self.objection) if self.objection else tube
        if self.factor is None:
            return tube.unproven(SEARCHED) if searched else tube
        claim = filter_claim(self.predictor.delta)
        if tube.guarantee == Guarantee.NONE:
            claim = tube.claim
        adapted = Tube.of(self._band(tube), claim).read_as(self.readings)
        return replace(adapted, envelope=tube.envelope)

    def verdict(self, tube: Tube, plan: Array) -> Verdict:
        """Judge one of the required tubes of `plan`."""
        return tube.check(self.limits, self.scope)

    def required(self, tube: Tube) -> dict[str, Tube]:
        """Return by name those of a tube and its envelope that must be inside."""
        assert tube.envelope is not None
        tubes = {"calibrated": tube, "envelope": tube.envelope}
        return {name: tubes[name] for name in TUBES[self.require]}

    def why_unsafe_afterwards(self, plan: Array, first: int | None = None) -> str:
        """Say why the plant cannot stay where the plan leaves it, from step `first` on, or ""."""
        outlook = self.outlook(plan)
        objection = self.objection or outlook.objection
        if self.terminal is None or (not objection and (outlook.margins >= 0).all()):
            return ""
        first = first or self.terminal.first
        sets = self._with_drift(outlook.sets)
        margins = self.readings.margins(self.limits.held(sets.shape[0]), sets)[first:]
        how = self.terminal.phrase
        broken = first + np.flatnonzero(~(margins >= 0).all(axis=1))
        if len(broken):
            if broken[0] == outlook.sets.shape[0]:
                return f"{how}, the outputs are still heading for a limit at step {broken[0]}"
            return f"{how}, the tube is past a limit at step {broken[0] + 1}"
        return f"{how}, the tube has no guarantee: {objection}" if objection else ""

    def _compute_outlook(self, plan: Array) -> Outlook:
        """Measure a plan by its closed sets.

        Where a verdict sees an open side, the margin here is the finite distance past the sensor's
        end, which shows a search the way back.
        """
        predictor = self.predictor
        answer = None
        objection = ""
        query = self.situation.query(plan, self.steps)
        if self.steps > predictor.horizon:
            tube = predictor(query)
        else:
            answer = model.answer(predictor, query)
            envelope = self.require != "calibrated"
            tube = model.unchecked_tube(predictor, query, envelope=envelope, known=answer)
        required = self._required_sets(tube)
        margins = [self.guards.margins(tube_sets) for tube_sets in required]
        sets = required[-1]
        if self.terminal is not None:
            sets, objection = self.terminal.sets(self.situation, plan, sets)
            later = self._with_drift(sets)
            room = self.guards.held(later.shape[-1]).margins(later)
            margins.insert(0, room[self.terminal.first :])
        margins += self._domain_room(plan, tube)
        return Outlook(self._flat(plan, margins), answer, sets, objection)

    def _with_drift(self, sets: Zonotope) -> Zonotope:
        if not self.drift:
            return sets
        generators = np.vstack([sets.generators, sets.generators[-1:]])
        return Zonotope(self.continued(sets.center), generators)

    def _domain_room(self, plans: Array, tube: Tube) -> list[Array]:
        if not self.keep_domain:
            return []
        steps = min(self.steps, self.predictor.horizon)
        chosen = plans[..., : self.situation.lead + steps, :]
        path = tube.center[..., :steps, :]
        query = self.situation.nominal_query(plans, steps)
        return [model.domain_room(self.predictor, query, path, chosen)]

    def _required_sets(self, tube: Tube) -> list[Zonotope]:
        required = [] if self.require == "envelope" else [self._band(tube)]
        if self.require != "calibrated":
            assert tube.envelope is not None
            required.append(model.closed_sets(tube.envelope))
        return required

    def _band(self, tube: Tube) -> Zonotope:
        sets = model.closed_sets(tube.band(self.scope))
        return sets if self.factor in (None, 1.0) else sets.scaled(self.factor)

    @staticmethod
    def _flat(plans: Array, parts: list[Array]) -> Array:
        return np.concatenate([part.reshape(*plans.shape[:-2], -1) for part in parts], axis=-1)


def guards(predictor: Predictor, limits: Limits, readings: Readings, *, lasting: bool) -> Limits:
    """Return the half-spaces that a search holds closed sets to, with angles unwrapped.

    A tube that touches a sensor's end breaks every limit on that side, however far. And if a plan
    is to be `lasting`, a later history will lie in its tube, which must stay within the data.
    """
    if readings.turns.any():
        limits = readings.without_turns(limits)[0]
    axes = np.vstack([-np.eye(len(readings.last)), np.eye(len(readings.last))])
    ends = (readings.ends * [[-1], [1]]).ravel()
    span = np.nan_to_num(np.ptp(model.output_range(predictor), axis=0), posinf=0.0)
    ends = ends - _RETREAT * np.tile(span, 2) * (axes @ readings.last >= ends)
    ends[~(axes @ limits.normals.T > 0).any(axis=1)] = np.inf
    if lasting:
        ends = np.minimum(ends, (model.allowed_outputs(predictor) * [[-1], [1]]).ravel())
    return limits.within(axes, ends)


@cache
def filter_claim(delta: float) -> Claim:
    """Return a filter's claim: a long-run rate, which holds however the plans are chosen."""
    return Claim.long_run(delta, "the share of next outputs that leave the tube")


def unearned(tube: Tube, cause: str) -> Tube:
    """Take the guarantee from a tube and from its envelope."""
    assert tube.envelope is not None
    return replace(tube.unearned(cause), envelope=tube.envelope.unearned(cause))

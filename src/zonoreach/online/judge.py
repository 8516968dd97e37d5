"""Plans against limits after one history, through the calls that `predict` makes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.online import model
from zonoreach.predictor import Predictor
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import Tube, Verdict
from zonoreach.sets import Zonotope

TUBES = {
    "calibrated": ("calibrated",),
    "envelope": ("envelope",),
    "both": ("calibrated", "envelope"),
}
_SHARE = "the share of next outputs that leave the tube"


@dataclass(frozen=True, eq=False)
class Judge:
    """A plan is (rows, n_u): the inputs that the history still lacks, and then the horizon's."""

    predictor: Predictor
    limits: Limits
    require: str
    scope: str
    outputs: Array  # (order, n_y)
    inputs: Array  # (order, n_u), or one row less if the plan starts at the last output's sample
    factor: float | None = None  # a filter's adaptive scale
    keep_domain: bool = False  # the margins include the room to the domain's edge
    _margins: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)
    _answers: dict[bytes, Tube] = field(default_factory=dict, init=False, repr=False)

    @property
    def affine(self) -> bool:
        plain = self.require == "calibrated" and not self.keep_domain
        return plain and self.predictor.model.affine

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
            self._answers[key] = self.predictor(self.query(plan))
        return self._answers[key]

    def margins(self, plan: Array) -> Array:
        """The same as `measure`, for one plan that may be asked about again."""
        if (key := plan.tobytes()) not in self._margins:
            # A curved model costs more than the rest of an answer, which the verdict can then use.
            self._margins[key] = self.measure(plan, None if self.affine else self.answer(plan))
        return self._margins[key]

    def measure(self, plans: Array, answer: Tube | None = None) -> Array:
        """The room of each tube and step to each limit, (..., count), earned or not."""
        query = self.query(plans)
        if answer is None and (self.require != "envelope" or self.keep_domain):
            answer = self.predictor.transformer_tube(query)
        parts = [self.limits.margins(sets) for sets in self._sets(query, answer)]
        if self.keep_domain:
            assert answer is not None
            # A filter keeps the whole tube in the domain, since the next history will lie in it.
            path = Zonotope.point(answer.center) if self.factor is None else self._band(answer)
            parts.append(model.domain_room(self.predictor, query, path, plans))
        return np.concatenate([part.reshape(*query.shape, -1) for part in parts], axis=-1)

    def radii(self, plan: Array) -> Array:
        """How far each set reaches from its centre toward each limit, (tubes, horizon, limits)."""
        margins, tubes = self.limits.margins, self._sets(self.query(plan), self.answer(plan))
        return np.stack([margins(Zonotope.point(sets.center)) - margins(sets) for sets in tubes])

    def verdicts(self, plan: Array) -> tuple[Tube, dict[str, Verdict]]:
        """The answer of `predict`, adapted if there is a factor, and each required verdict."""
        tube = self.answer(plan)
        assert tube.envelope is not None
        tubes = {"calibrated": tube, "envelope": tube.envelope}
        if self.factor is not None:
            claim = Claim.long_run(self.predictor.delta, _SHARE)
            if tube.guarantee == Guarantee.NONE:
                claim = tube.claim
            adapted = Tube.of(self._band(tube), claim)
            tube = tubes["calibrated"] = replace(adapted, envelope=tube.envelope)
        return tube, {n: tubes[n].check(self.limits, self.scope) for n in TUBES[self.require]}

    def _sets(self, query: Query, answer: Tube | None) -> list[Zonotope]:
        found = [self._band(answer)] if answer and self.require != "envelope" else []
        if self.require != "calibrated":
            known = answer and answer.envelope
            found.append((known or self.predictor.envelope_tube(query)).sets)
        return found

    def _band(self, tube: Tube) -> Zonotope:
        sets = tube.band(self.scope).sets
        return sets if self.factor in (None, 1.0) else sets.scaled(self.factor)

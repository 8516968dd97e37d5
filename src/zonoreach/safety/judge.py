"""Plans against limits after one history, through the calls that `predict` makes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.monitor import long_run
from zonoreach.predictor import Predictor
from zonoreach.reach.envelope import Envelope
from zonoreach.reach.query import Query
from zonoreach.reach.tube import Guarantee, Limits, Tube, Verdict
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
    _measured: dict[bytes, Array] = field(default_factory=dict, repr=False)

    @property
    def needs_domain(self) -> bool:
        """Only an envelope with a given bound holds for queries unlike the calibrated ones."""
        envelope = self.predictor.envelope
        given = isinstance(envelope, Envelope) and envelope.status.given
        return not (given and self.require == "envelope")

    def query(self, plans: Array) -> Query:
        batch, order = plans.shape[:-2], self.predictor.order
        past, outputs = self.inputs, self.outputs
        if batch:
            past, outputs = (np.broadcast_to(v, (*batch, *v.shape)) for v in (past, outputs))
        inputs = np.concatenate([past, plans], axis=-2)
        parts = (outputs, inputs[..., :order, :], inputs[..., order:, :])
        return Query(*(Zonotope.point(part) for part in parts))

    def margins(self, plan: Array) -> Array:
        """The same as `measure`, for one plan that may be asked about again."""
        if (key := plan.tobytes()) not in self._measured:
            self._measured[key] = self.measure(plan)
        return self._measured[key]

    def measure(self, plans: Array) -> Array:
        """The room to each limit, (..., tubes, horizon, limits), whether or not it is earned."""
        return np.stack([self.limits.margins(sets) for sets in self._sets(plans)], axis=-3)

    def radii(self, plan: Array) -> Array:
        """How far the first sets reach from their centres toward each limit, (tubes, 1, limits)."""
        margins, firsts = self.limits.margins, [sets[:1] for sets in self._sets(plan)]
        return np.stack([margins(Zonotope.point(z.center)) - margins(z) for z in firsts])

    def verdicts(self, plan: Array) -> tuple[Tube, dict[str, Verdict]]:
        """The answer of `predict`, adapted if there is a factor, and each required verdict."""
        tube = self.predictor(self.query(plan))
        assert tube.envelope is not None
        tubes = {"calibrated": tube, "envelope": tube.envelope}
        if self.factor is not None:
            claim = long_run(self.predictor.delta, _SHARE)
            if tube.guarantee == Guarantee.NONE:
                claim = tube.guarantee, tube.note
            adapted = Tube(self._band(tube), *claim)
            tube = tubes["calibrated"] = replace(adapted, envelope=tube.envelope)
        return tube, {n: tubes[n].check(self.limits, self.scope) for n in TUBES[self.require]}

    def _sets(self, plans: Array) -> Iterator[Zonotope]:
        query = self.query(plans)
        if self.require != "envelope":
            yield self._band(self.predictor.transformer_tube(query))
        if self.require != "calibrated":
            assert isinstance(self.predictor.envelope, Envelope)
            yield self.predictor.envelope(query).sets

    def _band(self, tube: Tube) -> Zonotope:
        sets = tube.band(self.scope).sets
        return sets if self.factor in (None, 1.0) else sets.scaled(self.factor)

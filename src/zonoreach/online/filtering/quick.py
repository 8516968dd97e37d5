"""A judge for a filter's usual step, which gives the same answers in a fraction of the time.

A log's model sizes its sets by the history alone. With a sure forecast a plan then only moves
their centres, so each plan takes one run of the dynamics and no query.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.online.problem.judge import Judge, Outlook, guards
from zonoreach.online.problem.nominal import Nominal
from zonoreach.predictor import Predictor
from zonoreach.predictor.domain import Forecast
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import Tube, Verdict
from zonoreach.sets import Zonotope


class Memory:
    """What one sample's judge hands to the next."""

    def __init__(self, predictor: Predictor, nominal: Nominal, radius: Array) -> None:
        """`radius`, (steps, n_y), is that of the sets past the trained horizon."""
        self.nominal, self.radius = nominal, radius
        self.sensors_end = bool(np.isfinite(predictor.sensors.ends).any())
        self.reads_level = self.sensors_end or predictor.turns is not None  # for its guards
        self._kept: dict[str, tuple[object, Any]] = {}

    def kept(self, name: str, key: object, make: Callable[[], Any]) -> Any:
        """What was made last under this name, unless the `key` that it depends on has changed."""
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, make()
        return self._kept[name][1]


@dataclass(frozen=True, eq=False, kw_only=True)
class QuickJudge(Judge):
    memory: Memory
    wanted: Array  # it is run beside the first other plan, which costs next to nothing
    guess: Array | None  # (steps, n_y): about where the rest of the last plan leads
    _centers: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def guards(self) -> Limits:
        key = (self.limits, self.memory.reads_level and self.readings.last.tobytes())
        make = partial(guards, self.predictor, self.limits, self.readings, lasting=True)
        found: Limits = self.memory.kept("guards", key, make)
        return found

    def estimate(self, plan: Array) -> Array:
        if self.guess is None:
            return self.outlook(plan).margins
        return self._margins(self.memory.nominal.corrected(self.situation.rows(plan), self.guess))

    def tube(self, plan: Array, *, searched: bool = False) -> Tube:
        predictor, center = self.predictor, self._center(plan)[: self.steps]
        query = self.situation.middle(plan, self.steps)
        forecast = Forecast(predictor.names, Zonotope.point(center), self.steps)
        if self.objection or any(predictor.objections(query, forecast)):
            return super().tube(plan)
        sets = Zonotope(center, self._sizes[0])
        claim = self.memory.kept("claim", None, lambda: self.claim)
        absent = self.memory.kept(
            "envelope", None, lambda: super(QuickJudge, self).tube(plan).envelope
        )
        envelope = Tube(
            Zonotope(center, absent.generators),
            absent.guarantee,
            absent.note,
            readings=self.readings,
        )
        tube = Tube(sets, claim.guarantee, claim.note, envelope, readings=self.readings)
        return tube.read_as(self.readings) if self.memory.sensors_end else tube

    def verdict(self, tube: Tube, plan: Array) -> Verdict:
        """The guards include the limits, so sets that keep to them need no second look."""
        margin = float(self.outlook(plan).margins.min())
        if margin > 0 and tube.closed is None:
            return Verdict(None, margin, tube.guarantee, scope="step")
        return super().verdict(tube, plan)

    def _look(self, plan: Array) -> Outlook:
        if self.keep_domain:
            return super()._look(plan)
        center = self._center(plan)
        return Outlook(self._margins(center), None, Zonotope(center, self._sizes[1]), "")

    def _center(self, plan: Array) -> Array:
        if (key := plan.tobytes()) not in self._centers:
            plans = [plan] if self._centers else [plan, self.wanted]
            rows, (order, n_y) = self.situation.rows(np.array(plans)), self.situation.outputs.shape
            found = self.memory.nominal(rows[:, :order], rows[:, order:, n_y:])
            self._centers.update(zip((own.tobytes() for own in plans), found, strict=True))
        return self._centers[key]

    def _margins(self, center: Array) -> Array:
        room = self._sizes[2] - self.continued(center) @ self.guards.directions.T
        return np.concatenate([room[self.steps :], room[: self.steps]]).ravel()

    @cached_property
    def _sizes(self) -> tuple[Array, Array, Array]:
        """The generators of the judged sets and of all, and the room of sets about zero."""
        raw = self.memory.nominal.radius(
            self.situation.outputs, self.situation.applied(self.wanted[:1])
        )
        key = (raw.tobytes(), self.factor, self.drift, self.guards)
        found: tuple[Array, Array, Array] = self.memory.kept(
            "sizes", key, partial(self._sized, raw)
        )
        return found

    def _sized(self, raw: Array) -> tuple[Array, Array, Array]:
        assert self.factor is not None
        calibration = self.predictor.evidence.transformer
        joint = calibration.score.resize(Zonotope.box(0, raw), calibration.joint.thresholds)
        sets = near = joint.scaled(self.factor)
        if len(later := self.factor * self.memory.radius[self.steps :]):
            sets = Zonotope.concatenate([near, Zonotope.box(0, np.maximum(later, near.radius[-1]))])
        every = self._with_drift(sets)
        return near.generators, sets.generators, self.guards.held(every.shape[0]).margins(every)

"""A judge for a filter's usual step, which gives the same answers in a fraction of the time.

A log's model sizes its sets by the history alone. With a sure forecast a plan then only moves
their centres, so each plan takes one run of the dynamics and no query.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from zonoreach.arrays import Array
from zonoreach.online.problem.judge import Judge, Outlook, filter_claim, guards
from zonoreach.online.problem.nominal import Nominal
from zonoreach.predictor import Predictor
from zonoreach.predictor.domain import Forecast
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import Tube, Verdict
from zonoreach.sets import Zonotope

_Kept = TypeVar("_Kept")


class Sizes(NamedTuple):
    """Sets about a path that stays at zero."""

    judged: Zonotope  # up to the trained horizon
    followed: Zonotope  # over the whole look-ahead
    room: Array  # (steps, guards): what they leave to the guards


class Memory:
    """What one sample's judge hands to the next."""

    def __init__(self, predictor: Predictor, nominal: Nominal, radius: Array) -> None:
        """`radius`, (steps, n_y), is that of the sets past the trained horizon."""
        self.nominal, self.radius = nominal, radius
        self.sensors_end = bool(np.isfinite(predictor.sensors.ends).any())
        self.guards_follow_readings = self.sensors_end or predictor.turns is not None
        self._kept: dict[str, tuple[object, Any]] = {}

    def kept(self, name: str, key: object, make: Callable[[], _Kept]) -> _Kept:
        """What was made last under this name, unless the `key` that it depends on has changed."""
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, make()
        found: _Kept = self._kept[name][1]
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class QuickJudge(Judge):
    memory: Memory
    wanted: Array  # it is run beside the first other plan, which costs next to nothing
    guess: Array | None  # (steps, n_y): about where the rest of the last plan leads
    _paths: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def guards(self) -> Limits:
        key = (self.limits, self.memory.guards_follow_readings and self.readings.last.tobytes())
        make = partial(guards, self.predictor, self.limits, self.readings, lasting=True)
        return self.memory.kept("guards", key, make)

    def estimate(self, plan: Array) -> Array:
        if self.guess is None:
            return self.outlook(plan).margins
        return self._margins(self.memory.nominal.corrected(self.situation.rows(plan), self.guess))

    def tube(self, plan: Array, *, searched: bool = False) -> Tube:
        predictor, path = self.predictor, Zonotope.point(self._path(plan)[: self.steps])
        query = self.situation.middle(plan, self.steps)
        forecast = Forecast(predictor.names, path, self.steps)
        if self.objection or any(predictor.objections(query, forecast)):
            return super().tube(plan)
        sets, claim = _moved(self._sizes.judged, path.center), filter_claim(predictor.delta)
        # Such a filter computes no envelope, so that is the whole space at every step.
        envelope = self.memory.kept("envelope", None, lambda: Judge.tube(self, plan).envelope)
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
        path = self._path(plan)
        return Outlook(self._margins(path), None, _moved(self._sizes.followed, path), "")

    def _path(self, plan: Array) -> Array:
        if (key := plan.tobytes()) not in self._paths:
            plans = [plan] if self._paths else [plan, self.wanted]
            rows, (order, n_y) = self.situation.rows(np.array(plans)), self.situation.outputs.shape
            found = self.memory.nominal(rows[:, :order], rows[:, order:, n_y:])
            self._paths.update(zip((own.tobytes() for own in plans), found, strict=True))
        return self._paths[key]

    def _margins(self, path: Array) -> Array:
        room = self._sizes.room - self.continued(path) @ self.guards.directions.T
        return np.concatenate([room[self.steps :], room[: self.steps]]).ravel()

    @cached_property
    def _sizes(self) -> Sizes:
        situation = self.situation
        raw = self.memory.nominal.radius(situation.outputs, situation.applied(self.wanted[:1]))
        key = (raw.tobytes(), self.factor, self.drift, self.guards)
        return self.memory.kept("sizes", key, partial(self._sized, raw))

    def _sized(self, raw: Array) -> Sizes:
        assert self.factor is not None
        calibration = self.predictor.evidence.transformer
        joint = calibration.score.resize(Zonotope.box(0, raw), calibration.joint.thresholds)
        judged = followed = joint.scaled(self.factor)
        if len(later := self.factor * self.memory.radius[self.steps :]):
            boxes = Zonotope.box(0, np.maximum(later, judged.radius[-1]))
            followed = Zonotope.concatenate([judged, boxes])
        every = self._with_drift(followed)
        return Sizes(judged, followed, self.guards.held(every.shape[0]).margins(every))


def _moved(sets: Zonotope, path: Array) -> Zonotope:
    """A user's score may have put the sets off centre."""
    return Zonotope(path + sets.center, sets.generators)

"""A judge for a filter's usual step, which gives the same answers in a fraction of the time.

With a sure forecast most plans only move the centres of the sets, so the room that sets of each
size leave to the limits is worked out once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from zonoreach.arrays import Array
from zonoreach.online import model
from zonoreach.online.problem.judge import Judge, Outlook, filter_claim, guards
from zonoreach.online.problem.nominal import Nominal
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import Tube, Verdict
from zonoreach.sets import Zonotope

_Kept = TypeVar("_Kept")


class Sizes(NamedTuple):
    """Sets about a path that stays at zero."""

    generators: Array  # of the model's sets, before they are calibrated
    judged: Zonotope  # up to the trained horizon
    followed: Zonotope  # over the whole look-ahead
    room: Array  # (steps, guards): what they leave to the guards


class Memory:
    """What one sample's judge hands to the next."""

    def __init__(self, nominal: Nominal, radius: Array) -> None:
        """`radius`, (steps, n_y), is that of the sets past the trained horizon."""
        self.nominal, self.radius = nominal, radius
        self.sizes: Sizes | None = None  # the latest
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
    _paths: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def guards(self) -> Limits:
        readings = self.readings
        follow_readings = readings.turns.any() or np.isfinite(readings.ends).any()
        key = (self.limits, follow_readings and readings.last.tobytes())
        make = partial(guards, self.predictor, self.limits, readings, lasting=True)
        return self.memory.kept("guards", key, make)

    def estimate(self, plan: Array) -> Array:
        sizes = self.memory.sizes
        if self.guess is None or sizes is None or self.keep_domain:
            return self.outlook(plan).margins
        run, (order, n_y) = self.situation.rows(plan), self.situation.outputs.shape
        run[order:, :n_y] = self.guess
        return self._margins(self.memory.nominal.corrected(run), self._sizes(sizes.generators))

    def tube(self, plan: Array, *, searched: bool = False) -> Tube:
        predictor, (centers, generators) = self.predictor, self._path(plan)
        path, query = centers[: self.steps], self.situation.middle(plan, self.steps)
        if self.objection or model.objects_to(predictor, query, path):
            return super().tube(plan)
        sets = _moved(self._sizes(generators).judged, path)
        claim = filter_claim(predictor.delta)
        # Such a filter computes no envelope, so that is the whole space at every step.
        envelope = self.memory.kept("envelope", None, lambda: Judge.tube(self, plan).envelope)
        return Tube(sets, claim.guarantee, claim.note, envelope).read_as(self.readings)

    def verdict(self, tube: Tube, plan: Array) -> Verdict:
        """The guards include the limits, so sets that keep to them need no second look."""
        margin = float(self.outlook(plan).margins.min())
        if margin > 0 and tube.closed is None:
            return Verdict(None, margin, tube.guarantee, scope="step")
        return super().verdict(tube, plan)

    def _look(self, plan: Array) -> Outlook:
        if self.keep_domain:
            return super()._look(plan)
        path, generators = self._path(plan)
        sizes = self._sizes(generators)
        return Outlook(self._margins(path, sizes), None, _moved(sizes.followed, path), "")

    def _path(self, plan: Array) -> tuple[Array, Array]:
        """The centres over the whole look-ahead, and the generators of the model's sets."""
        if (key := plan.tobytes()) not in self._paths:
            plans = np.array([plan] if self._paths else [plan, self.wanted])
            near = model.answer(self.predictor, self.situation.middle(plans, self.steps)).sets
            paths = near.center
            if len(self.situation.ranges) > self.steps:
                paths = self.memory.nominal.far(self.situation.rows(plans))
                paths[:, : self.steps] = near.center
            for own, path, generators in zip(plans, paths, near.generators, strict=True):
                self._paths[own.tobytes()] = path, generators
        return self._paths[key]

    def _margins(self, path: Array, sizes: Sizes) -> Array:
        room = sizes.room - self.continued(path) @ self.guards.directions.T
        return np.concatenate([room[self.steps :], room[: self.steps]]).ravel()

    def _sizes(self, generators: Array) -> Sizes:
        key = (generators.tobytes(), self.factor, self.drift, self.guards)
        self.memory.sizes = self.memory.kept("sizes", key, partial(self._sized, generators))
        return self.memory.sizes

    def _sized(self, generators: Array) -> Sizes:
        assert self.factor is not None
        raw = Zonotope(np.zeros(generators.shape[:-1]), generators)
        judged = followed = model.joint_sets(self.predictor, raw).scaled(self.factor)
        if len(later := self.factor * self.memory.radius[self.steps :]):
            boxes = Zonotope.box(0, np.maximum(later, judged.radius[-1]))
            followed = Zonotope.concatenate([judged, boxes])
        every = self._with_drift(followed)
        return Sizes(generators, judged, followed, self.guards.held(every.shape[0]).margins(every))


def _moved(sets: Zonotope, path: Array) -> Zonotope:
    """A user's score may have put the sets off centre."""
    return Zonotope(path + sets.center, sets.generators)

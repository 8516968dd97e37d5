"""A judge for a filter's usual step, which gives the same answers in a fraction of the time.

With a sure forecast most plans only move the centres of the sets, so the room that sets of each
size leave to the limits is worked out once.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from zonoreach.arrays import Array
from zonoreach.online import model
from zonoreach.online.problem.judge import Judge, Outlook, filter_claim, guards
from zonoreach.online.problem.nominal import Nominal
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import Tube, Verdict
from zonoreach.sets import Zonotope


class Sizes(NamedTuple):
    """Sets about a path that stays at zero."""

    generators: Array  # of the model's sets, before they are calibrated
    sets: Zonotope  # over the whole look-ahead
    room: Array  # (steps, guards): what they leave to the guards
    made_for: tuple[object, ...]  # all else that they depend on


@dataclass(eq=False)
class Memory:
    """What one sample's judge hands to the next."""

    nominal: Nominal
    radius: Array  # (steps, n_y): of the sets past the trained horizon
    sizes: Sizes | None = None  # of the last plan that got a verdict
    guards: tuple[object, Limits] | None = None  # after what they were made for
    envelope: Tube | None = None  # such a filter computes none, so it is always the whole space


@dataclass(frozen=True, eq=False, kw_only=True)
class QuickJudge(Judge):
    memory: Memory
    wanted: Array  # it is run beside the first other plan, which costs next to nothing
    guess: Array | None  # (steps, n_y): about where the rest of the last plan leads
    _paths: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, init=False, repr=False)
    _sized: dict[bytes, Sizes] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def guards(self) -> Limits:
        memory, readings = self.memory, self.readings
        follow_readings = readings.turns.any() or np.isfinite(readings.ends).any()
        made_for = (self.limits, follow_readings and readings.last.tobytes())
        if memory.guards is None or memory.guards[0] != made_for:
            memory.guards = made_for, guards(self.predictor, self.limits, readings, lasting=True)
        return memory.guards[1]

    def estimate(self, plan: Array) -> Array:
        sizes = self.memory.sizes
        if self.guess is None or sizes is None or self.keep_domain:
            return self.outlook(plan).margins
        run, (order, n_y) = self.situation.rows(plan), self.situation.outputs.shape
        run[order:, :n_y] = self.guess
        return self._margins(self.memory.nominal.corrected(run), self._sizes(sizes.generators))

    def tube(self, plan: Array, *, searched: bool = False) -> Tube:
        memory, (path, generators) = self.memory, self._path(plan)
        memory.sizes, path = self._sizes(generators), path[: self.steps]
        query = self.situation.middle(plan, self.steps)
        if self.objection or model.objects_to(self.predictor, query, path):
            return super().tube(plan)
        memory.envelope = memory.envelope or super().tube(plan).envelope
        sets = _moved(memory.sizes.sets[: self.steps], path)
        claim = filter_claim(self.predictor.delta)
        tube = Tube(sets, claim.guarantee, claim.note, memory.envelope, readings=self.readings)
        return tube if np.isinf(self.readings.ends).all() else tube.read_as(self.readings)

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
        return Outlook(self._margins(path, sizes), None, _moved(sizes.sets, path), "")

    def _path(self, plan: Array) -> tuple[Array, Array]:
        """The centres over the whole look-ahead, and the generators of the model's sets."""
        if (key := plan.tobytes()) not in self._paths:
            plans = np.array([plan] if self._paths else [plan, self.wanted])
            near = model.raw_sets(self.predictor, self.situation.middle(plans, self.steps))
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
        key, last = generators.tobytes(), self.memory.sizes
        made_for = (key, self.factor, self.drift, self.guards)
        if last is not None and last.made_for == made_for:
            return last
        if key not in self._sized:
            assert self.factor is not None
            raw = Zonotope(np.zeros(generators.shape[:-1]), generators)
            sets = model.joint_sets(self.predictor, raw).scaled(self.factor)
            later = np.maximum(self.factor * self.memory.radius[self.steps :], sets.radius[-1])
            sets = Zonotope.concatenate([sets, Zonotope.box(np.zeros(later.shape), later)])
            every = self._with_drift(sets)
            room = self.guards.held(every.shape[0]).margins(every)
            self._sized[key] = Sizes(generators, sets, room, made_for)
        return self._sized[key]


def _moved(sets: Zonotope, path: Array) -> Zonotope:
    """A user's score may have put the sets off centre."""
    return Zonotope(path + sets.center, sets.generators)

"""A judge for a filter's usual step, which gives the same answers in a fraction of the time.

With an exact forecast most plans only move the centres of the sets, so the room that sets of each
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
    """Sets that are centred on zero, and their margins."""

    generators: Array  # of the model's sets, before they are calibrated
    sets: Zonotope  # over the whole look-ahead
    room: Array  # (steps, guards): what they leave to the guards
    cache_key: tuple[object, ...]  # all else that they depend on


@dataclass(eq=False)
class JudgeCache:
    """What one sample's judge hands to the next."""

    nominal: Nominal
    radius: Array  # (steps, n_y): of the sets past the trained horizon
    sizes: Sizes | None = None  # of the last plan that got a verdict
    guards: tuple[object, Limits] | None = None  # with their cache key first
    envelope: Tube | None = None  # such a filter computes none, so it is always the whole space


@dataclass(frozen=True, eq=False, kw_only=True)
class QuickJudge(Judge):
    """A `Judge` that shifts cached sets to each plan's path, in place of a full query."""

    cache: JudgeCache
    wanted: Array  # it is run beside the first other plan, which costs next to nothing
    guess: Array | None  # (steps, n_y): about where the rest of the last plan leads
    _paths: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, init=False, repr=False)
    _sizes_by_generators: dict[bytes, Sizes] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def guards(self) -> Limits:
        cache, readings = self.cache, self.readings
        follow_readings = readings.turns.any() or np.isfinite(readings.ends).any()
        cache_key = (self.limits, readings.last.tobytes() if follow_readings else None)
        if cache.guards is None or cache.guards[0] != cache_key:
            cache.guards = cache_key, guards(self.predictor, self.limits, readings, lasting=True)
        return cache.guards[1]

    def estimate(self, plan: Array) -> Array:
        sizes = self.cache.sizes
        if self.guess is None or sizes is None or self.keep_domain:
            return self.outlook(plan).margins
        run = self.situation.rows(plan)
        order, n_y = self.situation.outputs.shape
        run[order:, :n_y] = self.guess
        return self._margins(self.cache.nominal.corrected(run), self._sizes(sizes.generators))

    def tube(self, plan: Array, *, searched: bool = False) -> Tube:
        cache = self.cache
        path, generators = self._path(plan)
        cache.sizes = self._sizes(generators)
        path = path[: self.steps]
        query = self.situation.nominal_query(plan, self.steps)
        if self.objection or model.refuses(self.predictor, query, path):
            return super().tube(plan)
        cache.envelope = cache.envelope or super().tube(plan).envelope
        sets = _moved(cache.sizes.sets[: self.steps], path)
        claim = filter_claim(self.predictor.delta)
        tube = Tube(sets, claim.guarantee, claim.note, cache.envelope, readings=self.readings)
        return tube if np.isinf(self.readings.ends).all() else tube.read_as(self.readings)

    def verdict(self, tube: Tube, plan: Array) -> Verdict:
        """Judge by the margins alone if they are positive, since the guards include the limits."""
        margin = float(self.outlook(plan).margins.min())
        if margin > 0 and tube.closed is None:
            return Verdict(None, margin, tube.guarantee, scope="step")
        return super().verdict(tube, plan)

    def _compute_outlook(self, plan: Array) -> Outlook:
        if self.keep_domain:
            return super()._compute_outlook(plan)
        path, generators = self._path(plan)
        sizes = self._sizes(generators)
        return Outlook(self._margins(path, sizes), None, _moved(sizes.sets, path), "")

    def _path(self, plan: Array) -> tuple[Array, Array]:
        """Return the centres over the whole look-ahead, and the generators of the model's sets."""
        key = plan.tobytes()
        if key not in self._paths:
            plans = np.array([plan] if self._paths else [plan, self.wanted])
            near = model.raw_sets(self.predictor, self.situation.nominal_query(plans, self.steps))
            paths = near.center
            if len(self.situation.ranges) > self.steps:
                paths = self.cache.nominal.far(self.situation.rows(plans))
                paths[:, : self.steps] = near.center
            for each_plan, path, generators in zip(plans, paths, near.generators, strict=True):
                self._paths[each_plan.tobytes()] = path, generators
        return self._paths[key]

    def _margins(self, path: Array, sizes: Sizes) -> Array:
        room = sizes.room - self.continued(path) @ self.guards.directions.T
        return np.concatenate([room[self.steps :], room[: self.steps]]).ravel()

    def _sizes(self, generators: Array) -> Sizes:
        key = generators.tobytes()
        last = self.cache.sizes
        cache_key = (key, self.factor, self.drift, self.guards)
        if last is not None and last.cache_key == cache_key:
            return last
        if key not in self._sizes_by_generators:
            assert self.factor is not None
            raw = Zonotope(np.zeros(generators.shape[:-1]), generators)
            sets = model.joint_sets(self.predictor, raw).scaled(self.factor)
            later = np.maximum(self.factor * self.cache.radius[self.steps :], sets.radius[-1])
            sets = Zonotope.concatenate([sets, Zonotope.box(np.zeros(later.shape), later)])
            with_drift = self._with_drift(sets)
            room = self.guards.held(with_drift.shape[0]).margins(with_drift)
            self._sizes_by_generators[key] = Sizes(generators, sets, room, cache_key)
        return self._sizes_by_generators[key]


def _moved(sets: Zonotope, path: Array) -> Zonotope:
    """Shift sets by `path`. A user's score may have put them off centre."""
    return Zonotope(path + sets.center, sets.generators)

"""The answer that every method gives, and what it may claim."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.joint import JointLevels
from zonoreach.data.query import Query
from zonoreach.errors import InputError
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.limits import Limits
from zonoreach.reach.readings import Readings
from zonoreach.sets import Zonotope

SCOPES = ("plan", "step")


@dataclass(frozen=True, eq=False)
class JointSets:
    """What a calibrated tube needs to hold whole runs. Nothing is computed until it is asked."""

    at: Callable[[Array], Zonotope]  # the sets for thresholds (steps,)
    thresholds: Array
    note: str
    levels: JointLevels | None = None  # None where ranks mean nothing, so that there is no risk

    @classmethod
    def given(cls, sets: Zonotope, note: str) -> JointSets:
        return cls(Fixed(sets), np.zeros(0), note)

    @cached_property
    def sets(self) -> Zonotope:
        return self.at(self.thresholds)


@dataclass(frozen=True, eq=False)
class Fixed:
    """The same sets at any threshold."""

    sets: Zonotope

    def __call__(self, thresholds: Array) -> Zonotope:
        return self.sets


@dataclass(frozen=True)
class Sources:
    """The shares of a joint tube's width, which sum to one. They are estimates."""

    noise: float  # disturbances and sensor noise, which no amount of data removes
    model: float  # what the log leaves open about the plant
    few_runs: float  # the allowance for a log that holds few runs of this length

    def explained(self) -> list[tuple[float, str]]:
        """Each share, with what more data would do about it."""
        return [
            (self.noise, "noise, which more data would not remove"),
            (self.model, "the model's own uncertainty, which more runs like this one would narrow"),
            (self.few_runs, "too few runs of this length, which a longer log would give"),
        ]

    def __str__(self) -> str:
        return "; ".join(f"{share:.0%} {meaning}" for share, meaning in self.explained())


@dataclass(frozen=True, eq=False)
class Tube:
    """One set a step, with its guarantee. In a batch that is the weakest of any query."""

    sets: Zonotope  # (..., horizon, n_y)
    guarantee: Guarantee
    note: str  # what the guarantee rests on, or why there is none
    envelope: Tube | None = None
    whole: JointSets | None = None  # None if the sets are all that there is
    inputs: Tube | None = None  # under a controller: where its inputs can be
    behaviour: str = ""  # and settled, unsettled, saturated, oscillating or unstable
    readings: Readings | None = None
    closed: Zonotope | None = None  # if a sensor's end has made `sets` unbounded: as they were
    sources: Sources | None = None  # of the width, for one query to a log's one-step model

    @classmethod
    def of(cls, sets: Zonotope, claim: Claim, whole: JointSets | None = None) -> Tube:
        return cls(sets, claim.guarantee, claim.note, whole=whole)

    @classmethod
    def stack(cls, tubes: Sequence[Tube], shape: tuple[int, ...]) -> Tube:
        """Single tubes as one batch."""

        def together(parts: Sequence[Tube]) -> Zonotope:
            sets = Zonotope.concatenate([part.sets[None] for part in parts])
            return sets[np.arange(len(parts)).reshape(shape)]

        if not tubes:
            raise InputError("The batch holds no query.")
        first, whole = tubes[0], None
        if first.whole is not None:
            joints = [tube.joint for tube in tubes]
            whole = JointSets.given(together(joints), Claim.weakest(t.claim for t in joints).note)
        found = cls.of(together(tubes), Claim.weakest(tube.claim for tube in tubes), whole)
        envelopes = [tube.envelope for tube in tubes if tube.envelope is not None]
        return replace(found, envelope=cls.stack(envelopes, shape) if envelopes else None)

    @property
    def claim(self) -> Claim:
        return Claim.of(self.guarantee, self.note)

    @cached_property
    def joint(self) -> Tube:
        """The tube that holds whole runs, which `check` judges. An envelope is its own."""
        if self.whole is None:
            return self
        note = self.note if self.guarantee == Guarantee.NONE else self.whole.note
        joint = replace(self, sets=self.whole.sets, note=note, closed=None)
        return joint if self.readings is None else joint._read(self.readings)

    @property
    def center(self) -> Array:
        return self.sets.center

    @property
    def generators(self) -> Array:
        return self.sets.generators

    @property
    def lower(self) -> Array:
        if self.closed is None or self.readings is None:
            return self.sets.lower
        return np.where(self.readings.open_sides(self.closed)[0], -np.inf, self.closed.lower)

    @property
    def upper(self) -> Array:
        if self.closed is None or self.readings is None:
            return self.sets.upper
        return np.where(self.readings.open_sides(self.closed)[1], np.inf, self.closed.upper)

    def unearned(self, reason: str) -> Tube:
        """The same sets without a guarantee."""
        return replace(self, guarantee=Guarantee.NONE, note=reason)

    def unproven(self, cause: str) -> Tube:
        """Approximate at most, and without the ranks that give a risk. The envelope stays."""
        tube = self.restated(lambda claim: claim.unproven(cause))
        return tube if tube.whole is None else replace(tube, whole=replace(tube.whole, levels=None))

    def restated(self, change: Callable[[Claim], Claim]) -> Tube:
        """The same sets, with a change to their claim and to that of the joint tube."""
        claim, whole = change(self.claim), self.whole
        if whole is not None:
            whole = replace(whole, note=change(Claim.of(self.guarantee, whole.note)).note)
        return replace(self, guarantee=claim.guarantee, note=claim.note, whole=whole)

    def read_as(self, readings: Readings) -> Tube:
        """With the outputs' names and angles, and open on the side of a sensor's end."""
        envelope = self.envelope and self.envelope.read_as(readings)
        return replace(self, envelope=envelope)._read(readings)

    def _read(self, readings: Readings) -> Tube:
        tube = self.opened(readings)
        if tube.closed is None:
            return tube
        opened = np.argwhere(np.isinf(tube.sets.radius) & np.isfinite(self.sets.radius))
        if not len(opened):
            return replace(tube, sets=self.sets, closed=None)
        name = readings.names[opened[0, -1]]
        cause = f'"{name}" reaches the end of its sensor, so the tube is open on that side'
        return replace(tube, note=tube.claim.also(cause).note)

    def opened(self, readings: Readings) -> Tube:
        """A zonotope cannot be open on one side, so `sets` are on both, and `closed` stays."""
        if np.isinf(readings.ends).all():
            return replace(self, readings=readings)
        below, above = readings.open_sides(self.sets)
        endless = Zonotope.box(np.zeros(below.shape), np.where(below | above, np.inf, 0.0))
        return replace(self, sets=self.sets + endless, closed=self.sets, readings=readings)

    def band(self, scope: str) -> Tube:
        """The tube that a verdict of this scope judges."""
        if scope not in SCOPES:
            raise InputError(f'scope must be one of {", ".join(SCOPES)}; got "{scope}".')
        return self.joint if scope == "plan" else self

    def margins(self, limits: Limits, sets: Zonotope | None = None) -> Array:
        """The distance of each set of one tube to each limit, as a verdict reads them."""
        sets = sets or self.closed or self.sets
        return (
            limits.margins(sets) if self.readings is None else self.readings.margins(limits, sets)
        )

    def check(self, limits: Limits, scope: str = "plan") -> Verdict:
        """Whether one tube stays within `limits`: over the whole plan, or step by step."""
        if not isinstance(limits, Limits):
            raise InputError("limits must be a zonoreach.Limits, such as Limits.box(lower, upper).")
        if len(self.sets.shape) != 1:
            raise InputError(
                "check() takes one tube. For a batch, use limits.margins(tube.joint.sets)."
            )
        margins = self.band(scope).margins(limits).min(axis=-1)
        broken = np.flatnonzero(~(margins >= 0))
        first = int(broken[0]) if len(broken) else None
        if self.whole is None and self.guarantee != Guarantee.DETERMINISTIC:
            scope = "step"  # nothing shows that these sets hold whole runs
        verdict = Verdict(first, float(margins.min()), self.guarantee, None, scope)
        whole = self.whole if scope == "plan" and self.guarantee != Guarantee.NONE else None
        if whole is None or whole.levels is None:
            return verdict
        risk = whole.levels.risk(lambda at: bool((self.margins(limits, whole.at(at)) >= 0).all()))
        note = whole.levels.why_over_delta(risk) if verdict.inside else ""
        is_bound = risk == whole.levels.least_risk
        return replace(verdict, risk=risk, risk_is_bound=is_bound, risk_note=note)


@dataclass(frozen=True)
class Verdict:
    """A tube against limits. "Not shown inside" does not mean that the plant will leave them."""

    first_step: int | None  # the first row of the tube that reaches past a limit, from 0
    margin: float  # the least distance to a limit; negative past it
    guarantee: Guarantee
    risk: float | None = (
        None  # the least δ that the data allow for this plan, where scores give one
    )
    scope: str = "plan"  # or "step": "inside" then speaks of each step, and not of the run
    risk_is_bound: bool = False  # the data cannot show a smaller risk, whatever the margin
    risk_note: str = ""  # why the risk is over δ although the plan is inside, if it is

    @property
    def inside(self) -> bool:
        """The sets are within the limits, and they carry a guarantee."""
        return self.first_step is None and self.guarantee != Guarantee.NONE

    def __bool__(self) -> bool:
        return self.inside

    def __str__(self) -> str:
        return "inside" if self.inside else "not shown inside"


class Method(Protocol):
    """Anything that maps a query to a tube."""

    def __call__(self, query: Query, /) -> Tube: ...

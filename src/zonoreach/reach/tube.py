"""The answer that every method gives, and what it may claim."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Protocol

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.joint import JointLevels
from zonoreach.conformal.scores import Score
from zonoreach.data.query import Query
from zonoreach.errors import InputError
from zonoreach.reach.limits import Limits
from zonoreach.sets import Zonotope

SCOPES = ("plan", "step")


class Guarantee(StrEnum):
    DETERMINISTIC = "deterministic"  # holds whenever the stated residual bound does
    CONFORMAL = "conformal"  # coverage of at least 1 - δ over exchangeable runs
    PAC = "pac"  # the same for this calibration set, with a stated confidence
    APPROXIMATE = "approximate"  # calibrated on windows of a log, which are not exchangeable
    LONG_RUN = "long_run"  # the miss rate over time tends to δ
    NONE = "none"


@dataclass(frozen=True, eq=False)
class JointSets:
    """What a calibrated tube needs to hold whole runs. Nothing is computed until it is asked."""

    raw: Zonotope  # (..., horizon, n_y): the sets as they were scored
    score: Score
    levels: JointLevels
    note: str
    sweep: Zonotope | None = None  # added after resizing, for a query with ranges
    factor: float | None = None  # a monitor's adaptive scale, under which ranks mean nothing

    @cached_property
    def sets(self) -> Zonotope:
        sets = self.at(self.levels.thresholds)
        return sets if self.factor is None else sets.scaled(self.factor)

    def at(self, thresholds: Array) -> Zonotope:
        sets = self.score.resize(self.raw, thresholds)
        return sets if self.sweep is None else sets + self.sweep

    def risk(self, limits: Limits) -> float | None:
        """The least δ at which one tube stays within `limits`."""
        if self.factor is not None:
            return None
        return self.levels.risk(lambda level: bool((limits.margins(self.at(level)) >= 0).all()))


@dataclass(frozen=True, eq=False)
class Tube:
    """One set a step, with its guarantee. In a batch that is the weakest of any query."""

    sets: Zonotope  # (..., horizon, n_y)
    guarantee: Guarantee
    note: str  # what the guarantee rests on, or why there is none
    envelope: Tube | None = None
    whole: JointSets | None = None  # None if the sets are all that there is

    @cached_property
    def joint(self) -> Tube:
        """The tube that holds whole runs, which `check` judges. An envelope is its own."""
        if self.whole is None:
            return self
        note = self.note if self.guarantee == Guarantee.NONE else self.whole.note
        return replace(self, sets=self.whole.sets, note=note)

    @property
    def center(self) -> Array:
        return self.sets.center

    @property
    def generators(self) -> Array:
        return self.sets.generators

    @property
    def lower(self) -> Array:
        return self.sets.lower

    @property
    def upper(self) -> Array:
        return self.sets.upper

    def unearned(self, reason: str) -> Tube:
        """The same sets without a guarantee."""
        return replace(self, guarantee=Guarantee.NONE, note=reason)

    def band(self, scope: str) -> Tube:
        """The tube that a verdict of this scope judges."""
        if scope not in SCOPES:
            raise InputError(f'scope must be one of {", ".join(SCOPES)}; got "{scope}".')
        return self.joint if scope == "plan" else self

    def check(self, limits: Limits, scope: str = "plan") -> Verdict:
        """Whether one tube stays within `limits`: over the whole plan, or step by step."""
        if len(self.sets.shape) != 1:
            raise InputError(
                "check() takes one tube. For a batch, use limits.margins(tube.joint.sets)."
            )
        margins = limits.margins(self.band(scope).sets).min(axis=-1)
        broken = np.flatnonzero(~(margins >= 0))
        first, risk = int(broken[0]) if len(broken) else None, None
        if self.whole is None and self.guarantee != Guarantee.DETERMINISTIC:
            scope = "step"  # nothing shows that these sets hold whole runs
        elif self.whole is not None and scope == "plan" and self.guarantee != Guarantee.NONE:
            risk = self.whole.risk(limits)
        return Verdict(first, float(margins.min()), self.guarantee, risk, scope)


@dataclass(frozen=True)
class Verdict:
    """A tube against limits. "Not shown inside" does not mean that the plant will leave them."""

    first_step: int | None  # the first row of the tube that reaches past a limit, from 0
    margin: float  # the least distance to a limit; negative past it
    guarantee: Guarantee
    risk: float | None = None  # the least δ at which the plan is inside, where scores give one
    scope: str = "plan"  # or "step": "inside" then speaks of each step, and not of the run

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

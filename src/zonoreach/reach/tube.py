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
    """How a calibrated tube is widened to hold whole runs. The sets are computed on first use."""

    at: Callable[[Array], Zonotope]  # the sets for thresholds (steps,)
    thresholds: Array
    note: str
    levels: JointLevels | None = None  # None where ranks mean nothing, so that there is no risk

    @classmethod
    def given(cls, sets: Zonotope, note: str) -> JointSets:
        """Wrap sets that are known already, and have no thresholds."""
        return cls(FixedSets(sets), np.zeros(0), note)

    @cached_property
    def sets(self) -> Zonotope:
        """The sets at the calibrated thresholds."""
        return self.at(self.thresholds)


@dataclass(frozen=True, eq=False)
class FixedSets:
    """The same sets at any threshold."""

    sets: Zonotope

    def __call__(self, thresholds: Array) -> Zonotope:
        """Return the sets."""
        return self.sets


@dataclass(frozen=True)
class Sources:
    """The shares of a joint tube's width, which sum to one. They are estimates.

    Attributes
    ----------
    noise : float
        Disturbances and sensor noise, which no amount of data removes.
    model : float
        What the log leaves open about the plant.
    few_runs : float
        The allowance for a log that holds few runs of this length.
    """

    noise: float
    model: float
    few_runs: float

    def explained(self) -> list[tuple[float, str]]:
        """List each share, with what more data would do about it."""
        return [
            (self.noise, "noise, which more data would not remove"),
            (self.model, "the model's own uncertainty, which more runs like this one would narrow"),
            (self.few_runs, "too few runs of this length, which a longer log would give"),
        ]

    def __str__(self) -> str:
        return "; ".join(f"{share:.0%} {meaning}" for share, meaning in self.explained())


@dataclass(frozen=True, eq=False)
class Tube:
    """A set of possible outputs for each step ahead, and what those sets claim.

    Attributes
    ----------
    sets : Zonotope, (..., steps, n_y)
        One set a step. `center`, `lower` and `upper` give them as arrays.
    guarantee : Guarantee
        What the sets claim. In a batch it is the weakest of any query.
    note : str
        What the guarantee rests on, or why there is none.
    envelope : Tube or None
        The wider tube that holds every run, if its residual bound holds.
    whole : JointSets or None
        What `joint` is made from. None if there are no separate sets for whole runs.
    inputs : Tube or None
        Under a controller, where its inputs can be.
    behaviour : str
        Under a controller: settled, unsettled, saturated, oscillating or unstable.
    readings : Readings or None
        The outputs' names, angles and sensor ranges, by which limits are read.
    closed : Zonotope or None
        If a sensor's end has made `sets` unbounded, the sets as they were before.
    sources : Sources or None
        Where the width comes from, for one query to a log's one-step model.

    Examples
    --------
    >>> import pandas as pd
    >>> import zonoreach
    >>> history = pd.read_csv("examples/heater/history.csv")
    >>> tube = zonoreach.load("outputs/heater").predict(history, history, [[80, 40]] * 5)
    >>> print(tube.upper.shape, tube.guarantee, tube.envelope.guarantee)
    (5, 2) approximate deterministic
    """

    sets: Zonotope
    guarantee: Guarantee
    note: str
    envelope: Tube | None = None
    whole: JointSets | None = None
    inputs: Tube | None = None
    behaviour: str = ""
    readings: Readings | None = None
    closed: Zonotope | None = None
    sources: Sources | None = None

    @classmethod
    def of(cls, sets: Zonotope, claim: Claim, whole: JointSets | None = None) -> Tube:
        """Make a tube with the guarantee and the note of `claim`."""
        return cls(sets, claim.guarantee, claim.note, whole=whole)

    @classmethod
    def stack(cls, tubes: Sequence[Tube], shape: tuple[int, ...]) -> Tube:
        """Join single tubes into a batch of `shape`, with the weakest claim of any."""

        def batched(parts: Sequence[Tube]) -> Zonotope:
            sets = Zonotope.concatenate([part.sets[None] for part in parts])
            return sets[np.arange(len(parts)).reshape(shape)]

        if not tubes:
            raise InputError("The batch holds no query.")
        whole = None
        if tubes[0].whole is not None:
            joints = [tube.joint for tube in tubes]
            note = Claim.weakest(joint.claim for joint in joints).note
            whole = JointSets.given(batched(joints), note)
        stacked = cls.of(batched(tubes), Claim.weakest(tube.claim for tube in tubes), whole)
        envelopes = [tube.envelope for tube in tubes if tube.envelope is not None]
        return replace(stacked, envelope=cls.stack(envelopes, shape) if envelopes else None)

    @property
    def claim(self) -> Claim:
        """The guarantee and the note together."""
        return Claim.of(self.guarantee, self.note)

    @cached_property
    def joint(self) -> Tube:
        """The tube that holds whole runs, which `check` judges. Without `whole`, this tube."""
        if self.whole is None:
            return self
        note = self.note if self.guarantee == Guarantee.NONE else self.whole.note
        joint = replace(self, sets=self.whole.sets, note=note, closed=None)
        return joint if self.readings is None else joint._read(self.readings)

    @property
    def center(self) -> Array:
        """The centre of each set, (..., steps, n_y)."""
        return self.sets.center

    @property
    def generators(self) -> Array:
        """The generators of each set, (..., steps, n_y, count)."""
        return self.sets.generators

    @property
    def lower(self) -> Array:
        """The least value of each output, (..., steps, n_y); -inf once its sensor may end."""
        if self.closed is None or self.readings is None:
            return self.sets.lower
        return np.where(self.readings.open_sides(self.closed)[0], -np.inf, self.closed.lower)

    @property
    def upper(self) -> Array:
        """The greatest value of each output, (..., steps, n_y); inf once its sensor may end."""
        if self.closed is None or self.readings is None:
            return self.sets.upper
        return np.where(self.readings.open_sides(self.closed)[1], np.inf, self.closed.upper)

    def unearned(self, reason: str) -> Tube:
        """Return the same sets without a guarantee, and with `reason` as their note."""
        return replace(self, guarantee=Guarantee.NONE, note=reason)

    def unproven(self, cause: str) -> Tube:
        """Lower the guarantee to approximate at most, and give no risk. The envelope stays."""
        tube = self.restated(lambda claim: claim.unproven(cause))
        return tube if tube.whole is None else replace(tube, whole=replace(tube.whole, levels=None))

    def restated(self, change: Callable[[Claim], Claim]) -> Tube:
        """Apply `change` to the claim of this tube, and to that of its joint tube."""
        claim = change(self.claim)
        whole = self.whole
        if whole is not None:
            whole = replace(whole, note=change(Claim.of(self.guarantee, whole.note)).note)
        return replace(self, guarantee=claim.guarantee, note=claim.note, whole=whole)

    def read_as(self, readings: Readings) -> Tube:
        """Attach `readings` to the tube and its envelope, and open both where a sensor ends."""
        envelope = self.envelope and self.envelope.read_as(readings)
        return replace(self, envelope=envelope)._read(readings)

    def _read(self, readings: Readings) -> Tube:
        """Do as `opened`, but name the cause, and keep the sets as they are if none opens."""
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
        """Attach `readings`, and make the sets unbounded wherever a sensor may be at its end.

        A zonotope cannot be open on one side only, so `closed` keeps the sets as they were.
        """
        if np.isinf(readings.ends).all():
            return replace(self, readings=readings)
        below, above = readings.open_sides(self.sets)
        unbounded = Zonotope.box(np.zeros(below.shape), np.where(below | above, np.inf, 0.0))
        return replace(self, sets=self.sets + unbounded, closed=self.sets, readings=readings)

    def band(self, scope: str) -> Tube:
        """Return the tube that a verdict of this scope judges: `joint` for "plan", else this."""
        if scope not in SCOPES:
            raise InputError(f'scope must be one of {", ".join(SCOPES)}; got "{scope}".')
        return self.joint if scope == "plan" else self

    def margins(self, limits: Limits, sets: Zonotope | None = None) -> Array:
        """Return the distance of each set of one tube to each limit, whatever the guarantee.

        Unlike `Limits.margins`, it knows the outputs' names, their angles and the sensors' ends.

        Parameters
        ----------
        limits : Limits
            By position or by name.
        sets : Zonotope, optional
            Sets to read in place of the tube's own.

        Returns
        -------
        (steps, limits)
            Negative past a limit. For whole runs, call it on `joint`.
        """
        sets = sets or self.closed or self.sets
        if self.readings is None:
            return limits.margins(sets)
        return self.readings.margins(limits, sets)

    def check(self, limits: Limits, scope: str = "plan") -> Verdict:
        """Judge whether the tube stays within limits.

        Parameters
        ----------
        limits : Limits
            By position or by name.
        scope : {"plan", "step"}
            "plan" judges the `joint` tube, which holds whole runs. "step" judges each step by
            itself. So does "plan", if nothing shows that the sets hold whole runs.

        Returns
        -------
        Verdict
            True only if the sets are within the limits and have a guarantee.

        Raises
        ------
        InputError
            For a batch of tubes, or limits that do not fit the outputs or the steps.

        Examples
        --------
        >>> from zonoreach import Guarantee, Limits, Tube, Zonotope
        >>> tube = Tube(Zonotope.box([[1.0], [2.0]], 0.5), Guarantee.DETERMINISTIC, "assumed")
        >>> verdict = tube.check(Limits.box([0], [2]))
        >>> verdict.inside, verdict.first_step, verdict.margin
        (False, 1, -0.5)
        """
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
        whole = self.whole
        if scope != "plan" or self.guarantee == Guarantee.NONE:
            return verdict
        if whole is None or whole.levels is None:
            return verdict

        def fits(thresholds: Array) -> bool:
            return bool((self.margins(limits, whole.at(thresholds)) >= 0).all())

        risk = whole.levels.risk(fits)
        note = whole.levels.why_over_delta(risk) if verdict.inside else ""
        is_bound = risk == whole.levels.least_risk
        return replace(verdict, risk=risk, risk_is_bound=is_bound, risk_note=note)


@dataclass(frozen=True)
class Verdict:
    """The result of `Tube.check`. Its truth value is `inside`.

    "Not shown inside" does not mean that the plant will leave the limits.

    Attributes
    ----------
    first_step : int or None
        The first step at which the tube reaches past a limit, from 0.
    margin : float
        The least distance to a limit; negative past it.
    guarantee : Guarantee
        That of the tube.
    risk : float or None
        The least δ at which the plan is still inside, if the calibration scores give one. It is a
        p-value, and not the chance that this plan breaks a limit.
    scope : {"plan", "step"}
        Whether "inside" speaks of the whole run, or of each step by itself.
    risk_is_bound : bool
        The data cannot show a smaller risk, whatever the margin.
    risk_note : str
        Why the risk is over δ although the plan is inside, if it is.
    """

    first_step: int | None
    margin: float
    guarantee: Guarantee
    risk: float | None = None
    scope: str = "plan"
    risk_is_bound: bool = False
    risk_note: str = ""

    @property
    def inside(self) -> bool:
        """Whether the sets are within the limits, and carry a guarantee."""
        return self.first_step is None and self.guarantee != Guarantee.NONE

    def __bool__(self) -> bool:
        return self.inside

    def __str__(self) -> str:
        return "inside" if self.inside else "not shown inside"


class Method(Protocol):
    """Anything that maps a query to a tube."""

    def __call__(self, query: Query, /) -> Tube:
        """Return the tube for `query`."""
        ...

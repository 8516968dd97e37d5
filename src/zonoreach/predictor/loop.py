"""A controller in place of a plan: the tubes of the closed loop, and whether it settles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data.query import Query
from zonoreach.predictor import stability
from zonoreach.predictor.band import Band
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.loop_ranges import swept
from zonoreach.predictor.replayer import Course, Replayer, Scaled
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.readings import Readings
from zonoreach.reach.tube import JointSets, Tube
from zonoreach.sets import Zonotope

_RANGES = "the forecast's ranges are covered by superposition, and by replaying some extremes"


@dataclass(frozen=True, eq=False)
class Trial:
    """The loop under one exact forecast. Rows are (steps, channels, models, each)."""

    wiring: Wiring
    course: Course  # with the load, as the plant gets it
    probes: Array  # for stability. These and the noisy copies have the inputs without the load
    copies: Array

    @classmethod
    def of(cls, replayer: Replayer, wiring: Wiring) -> Trial:
        """The probes and the copies are run as one batch."""
        noise, models = replayer.disturbances(), replayer.replay.models
        calm = np.zeros((*noise.shape[:2], models.probed, replayer.each))
        disturbances = np.concatenate([noise, calm], axis=2)
        policy = stability.kicked(replayer, wiring, disturbances, stability.late(replayer.steps))
        rows = replayer.replay.run(replayer.history, policy, disturbances)
        course = Course(rows[:, :, models.count, 0], wiring.start, controlled=True)
        copies, probes = np.split(wiring.unloaded(rows), [models.count], axis=2)
        return cls(wiring, course, probes[..., : stability.PROBES], copies)


@dataclass(frozen=True, eq=False)
class Loop:
    """One question about a controller. Nothing is run until it is asked."""

    replayer: Replayer
    wiring: Wiring
    query: Query  # holds the history, and its plan is not read
    readings: Readings
    frozen: str  # the objection to a frozen sensor, or ""
    probed: bool = True  # a search may skip the test of stability, and must then show no verdict

    @cached_property
    def trials(self) -> list[Trial]:
        """At the middle of the forecast, and then at its extremes if it is uncertain."""
        return [Trial.of(self.replayer, wiring) for wiring in (self.wiring, *self._swept[1])]

    @cached_property
    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # as an unstable loop does
    def tube(self) -> Tube:
        """That of the outputs, with that of the inputs in it."""
        replayer, trials, n_y = self.replayer, self.trials, len(self.readings.names)
        centers = [_middle(trial.copies[:, :n_y], replayer.predictor.delta) for trial in trials]
        bands = [
            replayer.output_band(trial.copies, center, trial.course)
            for trial, center in zip(trials, centers, strict=True)
        ]
        center, band = centers[0], Band.around(bands)
        sweep = _sweep(self._swept[0][0, :, :n_y], centers)
        whole = Scaled(Zonotope.box(center, band.outline), _about_zero(sweep), band.least)
        tube = replayer.tube(whole, Zonotope.box(center, band.radius + sweep), band)
        if trials[1:]:
            tube = tube.restated(lambda claim: claim.also(_RANGES))
        inputs = self._inputs(tube)

        behaviour = self._behaviour(bands) if self.probed else "unsettled"
        remark = stability.REMARKS[behaviour]
        applied = replace(self.query, plan=inputs.sets + Zonotope.point(self.wiring.load))
        objection = (
            self.frozen
            or (remark if behaviour == "unstable" else "")
            or self._objection(bands)
            or replayer.predictor.range_objection(applied, Zonotope.box(center, sweep), gaps=False)
        )
        if objection:
            tube, inputs = tube.unearned(objection), inputs.unearned(objection)
        elif inputs.guarantee == Guarantee.NONE:
            lacking = f"its inputs have no claim: {inputs.note}"
            tube = tube.restated(lambda claim: claim.also(lacking))
        if behaviour != "unstable" and not self.frozen:
            tube = tube.restated(lambda claim: claim.also(remark))
        tube = replace(tube, inputs=inputs, behaviour=behaviour)
        no_envelope = "unbounded: an envelope is for a plan, not for a loop"
        return replayer.without_envelope(tube, None, no_envelope).read_as(self.readings)

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def changes(self, weights: Array) -> Tube:
        """The tube of the change a step of one input, or of a weighted sum of the outputs.

        `weights` has an entry for each output, and then one for each input.
        """
        replayer, n_y = self.replayer, len(self.readings.names)
        last, channel = replayer.history[-1] @ weights, int(np.abs(weights).argmax())
        values = [np.einsum("c,scme->sme", weights, trial.copies) for trial in self.trials]
        steps = [np.diff(own, axis=0, prepend=last)[:, None] for own in values]
        reach = self._swept[0][1] @ np.abs(weights)[:, None]
        center, band, sweep = self._spread(steps, np.array([channel]), reach)
        radius = self._whole_radius(band) + sweep

        most = np.full_like(radius, np.inf)
        if pid := self.wiring.rate_limited.get(channel - n_y):
            most[:, 0] = pid.largest_changes(last, replayer.steps)
        sets = _between(np.fmax(center - radius, -most), np.fmin(center + radius, most))
        source = self.tube.inputs if channel >= n_y else self.tube
        assert source is not None
        tube = Tube.of(sets, source.joint.claim, JointSets.given(sets, source.joint.note))
        if np.isinf(self.tube.joint.sets.radius[:, weights[:n_y] != 0]).any():
            return tube.unearned(f"the output is unbounded: {self.tube.joint.note}")
        return tube

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def _swept(self) -> tuple[Array, list[Wiring]]:
        return swept(self.replayer, self.wiring)

    def _behaviour(self, bands: Sequence[Band]) -> str:
        """That at the middle of the forecast, unless the loop is unstable at an extreme."""
        n_y = len(self.readings.names)
        each = [
            stability.behaviour(self.replayer, t.wiring, t.probes, t.copies[:, n_y:], band.radius)
            for t, band in zip(self.trials, bands, strict=True)
        ]
        return "unstable" if "unstable" in each else each[0]

    def _objection(self, bands: Sequence[Band]) -> str:
        for trial, band in zip(self.trials, bands, strict=True):
            if cause := self.replayer.objection(trial.course, band):
                return cause if trial is self.trials[0] else f"within its ranges, {cause}"
        return ""

    def _inputs(self, outputs: Tube) -> Tube:
        """Cut at the controller's bounds. A function's show as extremes that it keeps reaching."""
        replayer, wiring = self.replayer, self.wiring
        channels = np.add(wiring.driven, outputs.sets.dim)
        inputs = [trial.copies[:, channels] for trial in self.trials]
        center, band, sweep = self._spread(inputs, channels, self._swept[0][0][:, channels])
        lowest = np.min([own.min(axis=(2, 3)) for own in inputs], axis=0)
        highest = np.max([own.max(axis=(2, 3)) for own in inputs], axis=0)
        low, high = wiring.bounds
        low = np.where((lowest == lowest.min(axis=0)).sum(axis=0) > 1, lowest.min(axis=0), low)
        high = np.where((highest == highest.max(0)).sum(axis=0) > 1, highest.max(axis=0), high)

        def within(radius: Array) -> Zonotope:
            reach, unsure = radius * (highest > lowest) + sweep, wiring.ranges + wiring.offset
            lower, upper = wiring.forecast - unsure, wiring.forecast + unsure
            lower[:, wiring.driven] = np.fmax(center - reach, low)
            upper[:, wiring.driven] = np.fmin(center + reach, high)
            return _between(lower, upper)

        joint = within(self._whole_radius(band))
        sets = joint if replayer.rule.mode == "joint" else within(band.radius)
        assert outputs.whole is not None
        tube = Tube.of(sets, outputs.claim, JointSets.given(joint, outputs.whole.note))
        cause = replayer.input_objection(self.trials[0].course, band, channels)
        return tube.unearned(cause) if cause else tube

    def _spread(
        self, copies: Sequence[Array], channels: Indices, reach: Array
    ) -> tuple[Array, Band, Array]:
        """The centre, the band and the sweep of some signals, from their copies in each trial."""
        centers = [_middle(own, self.replayer.predictor.delta) for own in copies]
        bands = [
            self.replayer.band(own - center[..., None, None], channels)
            for own, center in zip(copies, centers, strict=True)
        ]
        return centers[0], Band.around(bands), _sweep(reach, centers)

    def _whole_radius(self, band: Band) -> Array:
        thresholds = self.replayer.levels(band).thresholds
        return np.asarray(band.outline * np.maximum(thresholds, band.least)[:, None])


def _middle(copies: Array, delta: float) -> Array:
    """Halfway between the copies' quantiles. A loop that saturates or cycles is not symmetric."""
    ordered = copies.copy().reshape(*copies.shape[:2], -1)
    ordered.sort(axis=-1)
    outside = int(delta / 2 * ordered.shape[-1])
    return (ordered[..., outside] + ordered[..., -1 - outside]) / 2


def _sweep(reach: Array, centers: Sequence[Array]) -> Array:
    """The reach by superposition, and at every step the most by which an extreme has passed it."""
    if len(centers) == 1:
        return reach
    excess = np.abs(np.array(centers) - centers[0]) - reach
    return np.asarray(reach + excess.max(axis=(0, 1), initial=0))


def _about_zero(radius: Array) -> Zonotope:
    zero = np.zeros_like(radius)
    return Zonotope.box(zero, radius) if radius.any() else Zonotope.point(zero)


def _between(lower: Array, upper: Array) -> Zonotope:
    """Unlike `Zonotope.interval`, this takes ends that have overflowed."""
    return Zonotope.box((lower + upper) / 2, (upper - lower) / 2)

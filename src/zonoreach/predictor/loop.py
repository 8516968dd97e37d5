"""How a controller is judged: the tubes of the closed loop, and whether it settles.

Noisy copies of the plausible models run under the controller, and their band is the tube. Probes
without noise run beside them, from which `stability.py` reads the loop's behaviour. If the forecast
has ranges, `loop_ranges.py` adds how far those can move the loop.
"""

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
from zonoreach.predictor.loop_ranges import ForecastReach, forecast_reach
from zonoreach.predictor.replayer import Course, Replayer, Scaled
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.readings import Readings
from zonoreach.reach.tube import JointSets, Tube
from zonoreach.sets import Zonotope

_RANGES = "the forecast's ranges are covered by superposition, and by replaying some extremes"
_NO_ENVELOPE = "unbounded: an envelope is for a plan, not for a loop"


@dataclass(frozen=True, eq=False)
class Simulation:
    """The loop under one exact forecast. Runs are (steps, channels, models, copies)."""

    wiring: Wiring
    course: Course  # with the load, as the plant gets it
    probes: Array  # runs without noise, for stability. Their inputs are without the load
    copies: Array  # runs with noise. Their inputs are without the load too

    @classmethod
    def run(cls, replayer: Replayer, wiring: Wiring) -> Simulation:
        """Run the copies and the probes as one batch, in which the probes are the last models."""
        models = replayer.replay.models
        noise = replayer.disturbances()
        no_noise = np.zeros((*noise.shape[:2], models.probed, replayer.copies_per_model))
        disturbances = np.concatenate([noise, no_noise], axis=2)
        late_kick = stability.late_kick_step(replayer.steps)
        policy = stability.kicked_policy(replayer, wiring, disturbances, late_kick)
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
    sensor_objection: str  # why a sensor seems frozen in the history, or ""
    tests_stability: bool = True  # a search may skip that, and must then show no verdict

    @property
    def n_y(self) -> int:
        return len(self.readings.names)

    @cached_property
    def simulations(self) -> list[Simulation]:
        """The loop at the middle of the forecast, and then at its extremes if it has ranges."""
        wirings = (self.wiring, *self._reach.extremes)
        return [Simulation.run(self.replayer, wiring) for wiring in wirings]

    @cached_property
    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # as an unstable loop does
    def tube(self) -> Tube:
        """The tube of the outputs, which also holds that of the inputs and the behaviour."""
        replayer, n_y = self.replayer, self.n_y

        # The sets hold the noisy copies, wherever the forecast's ranges move them.
        centers, bands = [], []
        for simulation in self.simulations:
            center = _middle(simulation.copies[:, :n_y], replayer.rule.delta)
            centers.append(center)
            bands.append(replayer.output_band(simulation.copies, center, simulation.course))
        center = centers[0]
        band = Band.around(bands)
        sweep = _sweep(self._reach.levels[:, :n_y], centers)
        joint = Scaled(Zonotope.box(center, band.outline), _about_zero(sweep), band.least_factors)
        tube = replayer.tube(joint, Zonotope.box(center, band.radius + sweep), band)
        if self._reach.extremes:
            tube = tube.restated(lambda claim: claim.also(_RANGES))
        inputs = self._input_tube(tube)

        # The first objection takes the guarantee from both tubes.
        behaviour = self._behaviour(bands) if self.tests_stability else "unsettled"
        remark = stability.REMARKS[behaviour]
        applied = replace(self.query, plan=inputs.sets + Zonotope.point(self.wiring.load))
        # The replay's objection judges the nominal course, and the last one the inputs' whole band.
        objection = (
            self.sensor_objection
            or (remark if behaviour == "unstable" else "")
            or self._replay_objection(bands)
            or replayer.predictor.range_objection(applied, Zonotope.box(center, sweep), gaps=False)
        )
        if objection:
            tube = tube.unearned(objection)
            inputs = inputs.unearned(objection)
        elif inputs.guarantee == Guarantee.NONE:
            caveat = f"its inputs have no claim: {inputs.note}"
            tube = tube.restated(lambda claim: claim.also(caveat))
        if behaviour != "unstable" and not self.sensor_objection:
            tube = tube.restated(lambda claim: claim.also(remark))

        tube = replace(tube, inputs=inputs, behaviour=behaviour)
        return replayer.with_unbounded_envelope(tube, None, _NO_ENVELOPE).read_as(self.readings)

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def changes(self, weights: Array) -> Tube:
        """Return the joint tube of the change a step of one input, or of a sum of the outputs.

        `weights` has an entry for each output, and then one for each input.
        """
        n_y = self.n_y
        channel = int(np.abs(weights).argmax())
        last = self.replayer.history[-1] @ weights
        changes = []
        for simulation in self.simulations:
            signal = np.einsum("c,scme->sme", weights, simulation.copies)
            changes.append(np.diff(signal, axis=0, prepend=last)[:, None])
        reach = self._reach.changes @ np.abs(weights)[:, None]
        center, band, sweep = self._enclose(changes, np.array([channel]), reach)
        radius = self._joint_radius(band) + sweep

        rate_limit = np.full_like(radius, np.inf)
        if pid := self.wiring.rate_limited.get(channel - n_y):
            rate_limit[:, 0] = pid.largest_changes(last, self.replayer.steps)
        sets = _between(np.fmax(center - radius, -rate_limit), np.fmin(center + radius, rate_limit))
        levels = self.tube.inputs if channel >= n_y else self.tube
        assert levels is not None
        tube = Tube.of(sets, levels.joint.claim, JointSets.given(sets, levels.joint.note))
        if np.isinf(self.tube.joint.sets.radius[:, weights[:n_y] != 0]).any():
            return tube.unearned(f"the output is unbounded: {self.tube.joint.note}")
        return tube

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def _reach(self) -> ForecastReach:
        return forecast_reach(self.replayer, self.wiring)

    def _behaviour(self, bands: Sequence[Band]) -> str:
        """Return the behaviour at the middle of the forecast, unless an extreme is unstable."""
        behaviours = [
            stability.behaviour(
                self.replayer, run.wiring, run.probes, run.copies[:, self.n_y :], band.radius
            )
            for run, band in zip(self.simulations, bands, strict=True)
        ]
        return "unstable" if "unstable" in behaviours else behaviours[0]

    def _replay_objection(self, bands: Sequence[Band]) -> str:
        for index, (simulation, band) in enumerate(zip(self.simulations, bands, strict=True)):
            if cause := self.replayer.objection(simulation.course, band):
                return f"within its ranges, {cause}" if index else cause
        return ""

    def _input_tube(self, outputs: Tube) -> Tube:
        """Return the tube of all inputs: their band within the bounds, or else their forecast."""
        replayer, wiring = self.replayer, self.wiring
        channels = np.add(wiring.driven, self.n_y)
        inputs = [simulation.copies[:, channels] for simulation in self.simulations]
        center, band, sweep = self._enclose(inputs, channels, self._reach.levels[:, channels])

        # A function does not declare its bounds. They show as extremes that it reaches repeatedly.
        lowest = np.min([copies.min(axis=(2, 3)) for copies in inputs], axis=0)  # (steps, driven)
        highest = np.max([copies.max(axis=(2, 3)) for copies in inputs], axis=0)
        floor, ceiling = lowest.min(axis=0), highest.max(axis=0)
        low, high = wiring.bounds
        low = np.where((lowest == floor).sum(axis=0) > 1, floor, low)
        high = np.where((highest == ceiling).sum(axis=0) > 1, ceiling, high)
        copies_differ = highest > lowest
        forecast_radius = wiring.ranges + wiring.offset

        def sets_at(radius: Array) -> Zonotope:
            reach = radius * copies_differ + sweep
            lower, upper = wiring.forecast - forecast_radius, wiring.forecast + forecast_radius
            lower[:, wiring.driven] = np.fmax(center - reach, low)
            upper[:, wiring.driven] = np.fmin(center + reach, high)
            return _between(lower, upper)

        joint = sets_at(self._joint_radius(band))
        sets = joint if replayer.rule.mode == "joint" else sets_at(band.radius)
        assert outputs.whole is not None
        tube = Tube.of(sets, outputs.claim, JointSets.given(joint, outputs.whole.note))
        cause = replayer.input_objection(self.simulations[0].course, band, channels)
        return tube.unearned(cause) if cause else tube

    def _enclose(
        self, signals: Sequence[Array], channels: Indices, reach: Array
    ) -> tuple[Array, Band, Array]:
        """Return the centre, the band and the sweep of signals, given for each simulation."""
        centers = [_middle(copies, self.replayer.rule.delta) for copies in signals]
        bands = [
            self.replayer.band(copies - center[..., None, None], channels)
            for copies, center in zip(signals, centers, strict=True)
        ]
        return centers[0], Band.around(bands), _sweep(reach, centers)

    def _joint_radius(self, band: Band) -> Array:
        thresholds = self.replayer.levels(band).thresholds
        return np.asarray(band.outline * np.maximum(thresholds, band.least_factors)[:, None])


def _middle(copies: Array, delta: float) -> Array:
    """Return the midpoint of the δ/2 and 1 - δ/2 quantiles. A saturating loop is not symmetric."""
    ordered = copies.copy().reshape(*copies.shape[:2], -1)
    ordered.sort(axis=-1)
    rank = int(delta / 2 * ordered.shape[-1])
    return (ordered[..., rank] + ordered[..., -1 - rank]) / 2


def _sweep(reach: Array, centers: Sequence[Array]) -> Array:
    """Return the `reach` by superposition, plus the most by which any extreme has passed it."""
    if len(centers) == 1:
        return reach
    excess = np.abs(np.array(centers) - centers[0]) - reach
    return np.asarray(reach + excess.max(axis=(0, 1), initial=0))


def _about_zero(radius: Array) -> Zonotope:
    zero = np.zeros_like(radius)
    return Zonotope.box(zero, radius) if radius.any() else Zonotope.point(zero)


def _between(lower: Array, upper: Array) -> Zonotope:
    """Return the box between two ends. Unlike in `Zonotope.interval`, they may have overflowed."""
    return Zonotope.box((lower + upper) / 2, (upper - lower) / 2)

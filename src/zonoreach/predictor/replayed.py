"""Answers past the trained horizon, from a replay of the log's residuals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.conformal import JointLevels
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.errors import InputError
from zonoreach.models.onestep.model import predicted, swept
from zonoreach.models.onestep.replay import MOST_STEPS, VARIANTS, Policy, Replay
from zonoreach.models.protocols import Enclosure
from zonoreach.predictor.band import Band
from zonoreach.predictor.calibrated import ROUNDING, Calibrated
from zonoreach.predictor.domain import Forecast
from zonoreach.predictor.evidence import Resized, for_ranges
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.tube import JointSets, Tube
from zonoreach.sets import Zonotope

_MISSES = 12  # copies that the band leaves out at a step. More make it steadier, and slower
_MOST_DISAGREEMENT = 0.8  # past this share of the variance, five folds say too little of the error
_LEAST_CASES = 4.0
_MOST_LEFT_OUT = 0.5  # of the radius. A shift by as much leaves 83% of a normal band of 95%
_SETTLED = 0.25  # of the radius: how far a settled output may move in the last fifth of the steps


@dataclass(frozen=True, eq=False)
class Scaled:
    """Sets at any factor, of at least `least`, and then swept over a query's ranges."""

    sets: Zonotope
    sweep: Zonotope
    least: Array

    def __call__(self, factors: Array) -> Zonotope:
        return self.sets.scaled(np.maximum(factors, self.least)) + self.sweep


class Replayer:
    """Replays one predictor's log over a number of steps, after one history."""

    def __init__(self, predictor: Calibrated, query: Query, steps: int, question: str) -> None:
        """`question` is what a refusal calls it."""
        self.predictor, self.steps = predictor, steps
        self.replay = _replay_for(predictor, steps, question)
        self.rule, self.rows = predictor.evidence.transformer.rule, self.replay.rows(steps)
        self.history = np.hstack([query.outputs.center, query.inputs.center])
        wanted = max(_MISSES / max(self.rule.delta, 0.01), 2 * self.rule.needed, 2 * VARIANTS)
        self.cases = self.rows // (steps + min(steps, predictor.order))  # stretches side by side
        if self.rows < self.rule.needed:
            raise InputError(
                f"At delta={self.rule.delta}, {question} needs {self.rule.needed:,} held-out rows, "
                f"and the log has given {self.rows:,}. Give a longer log, or raise delta."
            )
        self._each = math.ceil(wanted / VARIANTS)

    def disturbances(self) -> Array:
        return self.replay.disturbances(self.steps, self._each)

    def band(self, errors: Array, channels: slice | Indices) -> Band:
        """Around `errors` of these channels, widened as calibrated sets are."""
        band = Band.of(errors, self.rule, self.rows, 1e-9 * self.replay.units.spread[channels])
        return replace(band, radius=band.radius * self.predictor.evidence.domain.replay_widening)

    def output_band(self, rows: Array, center: Array) -> Band:
        outputs = slice(center.shape[-1])
        band = self.band(rows[:, outputs] - center[..., None, None], outputs)
        if (least := self.predictor.evidence.transformer.least) is None:
            return band
        return replace(band, radius=np.maximum(band.radius, least))

    def tube(self, at: Scaled, each_step: Zonotope, band: Band) -> Tube:
        """With the claim of a replay. Under a joint rule the tube is its own joint one."""
        levels = band.levels(self.rule, self.cases)
        whole = JointSets(at, levels.thresholds, self.claim(levels, whole=True).note, levels)
        sets = whole.sets if self.rule.mode == "joint" else each_step
        return Tube.of(sets, self.claim(levels, whole=False), whole)

    def claim(self, levels: JointLevels, *, whole: bool) -> Claim:
        level = self.rule.describe(whole=whole, cases=levels.cases)
        basis = (
            f"aims at {level}; from a replay of the log's residuals, which assumes that the next "
            "ones will be like them"
        )
        claim = Claim.of(Guarantee.APPROXIMATE, basis, *self.predictor.evidence.assumptions)
        if (whole or self.rule.mode == "joint") and self.cases < 1 / self.rule.delta - 1:
            return claim.also(
                f"the log holds only {max(self.cases, 1)} separate run(s) of this length, too few "
                "to show that level, so the band is extrapolated"
            )
        return claim

    def objection(self, rows: Array, band: Band) -> str:
        """Why the log says nothing about a run through `rows`, (steps, channels), or ""."""
        predictor, n_y = self.predictor, self.predictor.dimensions.n_y
        if not (np.isfinite(rows).all() and np.isfinite(band.radius).all()):
            return "the model's outputs grow without bound"
        order, horizon = predictor.order, predictor.horizon
        table = np.vstack([self.history, rows, *[rows[-1:]] * max(horizon - self.steps, 0)])
        last = len(table) - order - horizon
        starts = np.append(np.arange(0, last, horizon), last)
        windows = table[starts[:, None] + np.arange(order + horizon)]
        query = Query.measured(Runs(windows[..., n_y:], windows[..., :n_y]), order)
        path = Zonotope.point(windows[:, order:, :n_y])
        if cause := predictor.objection_along(
            query, Forecast(predictor.names, path, min(self.steps, horizon))
        ):
            return cause
        output = int(band.disagreement.mean(axis=0).argmax())
        if band.disagreement[:, output].mean() > _MOST_DISAGREEMENT:
            return (
                f'models from different parts of the log disagree on "{predictor.names[output]}", '
                "so the log does not determine this response; log more runs like this one"
            )
        if band.cases.min() < _LEAST_CASES:
            step, output = np.argwhere(band.cases < _LEAST_CASES)[0]
            return (
                f'from step {step + 1} on, the errors of "{predictor.names[output]}" last too long '
                "for the log to show their size; ask for fewer steps, or give a longer log"
            )
        return ""

    def left_out(self, policy: Policy, inputs: Array) -> Array:
        """How far slow modes that the model lacks would move a run, (steps, channels).

        `inputs` are about those that the policy gives.
        """
        pushes = self.replay.leftover.pushes(self.replay.units.plan(inputs))
        if not pushes.size:
            return np.zeros((self.steps, self.history.shape[1]))
        pushes = np.concatenate([np.zeros_like(pushes[..., :1]), pushes], axis=-1)
        pushes = np.repeat(pushes[:, :, None], VARIANTS, axis=2)
        rows = replace(self.replay, loudness=None).run(self.history, policy, pushes)[:, :, 0]
        return np.asarray(np.abs(rows - rows[..., :1]).max(axis=-1))

    def slow_mode(self, left_out: Array, radius: Array, channels: Sequence[int]) -> str:
        """An objection, if what is left out would use up much of these channels' `radius`."""
        missed = left_out[:, channels] > _MOST_LEFT_OUT * radius
        if not missed.any():
            return ""
        step, place = np.argwhere(missed)[0]
        return (
            "the log shows a slow response that the model lacks, which matters for "
            f'"{self.predictor.names[channels[place]]}" from step {step + 1} on; ask for fewer '
            "steps, or log longer holds"
        )

    def without_envelope(self, tube: Tube, near: Tube | None, cause: str) -> Tube:
        """With an envelope that is the whole space, after the steps of a `near` one."""
        sets = Zonotope.box(np.nan_to_num(tube.center), np.inf)
        if near is not None:
            sets = Zonotope.concatenate([near.sets, sets[near.sets.shape[0] :]])
        return replace(tube, envelope=Tube.of(sets, Claim.nothing(cause)))


def long_plan(predictor: Calibrated, query: Query) -> Tube:
    """One query past the trained horizon. Its first steps keep their calibrated sets."""
    steps, horizon = query.dimensions.horizon, predictor.horizon
    replayer = Replayer(predictor, query, steps, f"a plan of {steps:,} rows")
    far, band, objection = _replayed_plan(predictor, replayer.replay, query, steps)
    center = far.sets.center

    start = query.first(horizon)
    near, answer = predictor.within_horizon(start), predictor.answer(start)
    calibration = predictor.evidence.transformer
    if calibration.rule.mode == "joint":
        calibration = replace(calibration, rule=replace(calibration.rule, mode="per_step"))
    resized = Resized(answer, calibration.score)
    calibrated = resized.unswept(calibration.thresholds)
    radius = band.radius * (ROUNDING if predictor.has_ranges(query) else 1)
    sets = Zonotope.concatenate([calibrated, Zonotope.box(center, radius)[horizon:]])
    sweep = Zonotope.concatenate([answer.sweep, far.sweep[horizon:]])
    # The joint tube is nowhere narrower than that of the plan's first steps alone.
    least = np.zeros(steps)
    least[:horizon] = (
        resized.unswept(calibration.joint.thresholds).radius / calibrated.radius
    ).max(1)
    tube = replayer.tube(Scaled(sets, sweep, np.nan_to_num(least)), sets + sweep, band)

    if predictor.has_ranges(query):
        tube = for_ranges(tube, proven=answer.proven and far.proven)
    held = not np.ptp(query.plan.center[steps // 2 :], axis=0).any()
    if held and not settled(center, band.radius):
        tube = tube.restated(lambda claim: claim.also("it has not settled by the last step"))
    if objection := near.note if near.guarantee == Guarantee.NONE else objection:
        tube = tube.unearned(objection)
    cause = f"unbounded after step {horizon}; for a longer envelope, train with that horizon"
    return replayer.without_envelope(tube, near.envelope, cause)


def settled(path: Array, radius: Array) -> bool:
    """Whether outputs (steps, n_y) have all but stopped moving."""
    tail = path[-max(len(path) // 5, 2) :]
    return len(tail) > 1 and bool((np.ptp(tail, axis=0) <= _SETTLED * radius[-1]).all())


def _replayed_plan(
    predictor: Calibrated, replay: Replay, query: Query, steps: int
) -> tuple[Enclosure, Band, str]:
    """The centres, the widest band of the middle and the extreme plans, and any objection."""
    plans = [query.centers()]
    if predictor.has_ranges(query):
        found = swept(replay.dynamics, replay.units, query)
        extremes = np.sign(np.nan_to_num(found.slopes[-1]))
        corners = query.at(np.unique(np.vstack([extremes, -extremes]), axis=0))
        plans += [corners[index] for index in range(corners.shape[0])]
    centers = [predicted(replay.dynamics, replay.units, plan) for plan in plans]
    if len(plans) == 1:
        found = Enclosure.of(Zonotope.point(centers[0]))
    bands, objections = [], []
    for plan, center in zip(plans, centers, strict=True):
        replayer = Replayer(predictor, plan, steps, "this plan")
        inputs, outputs = plan.plan.center, range(center.shape[-1])
        rows = replay.run(replayer.history, _following(inputs), replayer.disturbances())
        bands.append(replayer.output_band(rows, center))
        left_out = replayer.left_out(_following(inputs), inputs)
        objections.append(
            replayer.objection(np.hstack([center, inputs]), bands[-1])
            or replayer.slow_mode(left_out, bands[-1].radius, outputs)
        )
    within = [cause and f"within its ranges, {cause}" for cause in objections[1:]]
    ends = predictor.range_objection(query, found.path)
    return found, Band.around(bands), objections[0] or max(within, default="") or ends


def _following(plan: Array) -> Policy:
    return lambda step, outputs: plan[step : step + 1]


def _replay_for(predictor: Calibrated, steps: int, question: str) -> Replay:
    replay = predictor.require_replay(question)
    if steps > MOST_STEPS:
        raise InputError(f"The limit is {MOST_STEPS:,} steps; got {steps:,}. Ask for fewer.")
    if steps > replay.longest:
        raise InputError(
            f"This predictor's log is long enough for {replay.longest:,} steps, and not for "
            f"{steps:,}. Ask for fewer, or give a log with longer unbroken stretches."
        )
    return replay

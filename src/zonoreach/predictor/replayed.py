"""Plans past the trained horizon, from a replay of the log's residuals."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.models.onestep.model import predicted, swept
from zonoreach.models.onestep.replay import Policy, Replay
from zonoreach.models.protocols import Enclosure
from zonoreach.predictor.band import Band
from zonoreach.predictor.calibrated import ROUNDING, Calibrated
from zonoreach.predictor.evidence import Resized, for_ranges
from zonoreach.predictor.replayer import Course, Scaled, replayer_for
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope

# Of the radius: how far a settled output may move in the last fifth of the steps. More calls a slow
# drift settled, and less makes long plans say that they have not.
_SETTLED = 0.25


def long_plan(predictor: Calibrated, query: Query) -> Tube:
    """One query past the trained horizon. Its first steps keep their calibrated sets."""
    steps, horizon = query.dimensions.horizon, predictor.horizon
    replayer = replayer_for(predictor, query, steps, f"a plan of {steps:,} rows")
    far, band, objection = _replayed_plan(predictor, replayer.replay, query, steps)
    center = far.sets.center

    start = query.first(horizon)
    near, answer = predictor.within_horizon(start), predictor.answer(start)
    calibration = predictor.evidence.calibration
    if calibration.rule.mode == "joint":
        calibration = replace(calibration, rule=replace(calibration.rule, mode="per_step"))
    resized = Resized(answer, calibration.score)
    calibrated = resized.unswept(calibration.thresholds)
    rounding = ROUNDING if predictor.has_ranges(query) else 1

    def spliced(first: Zonotope, radius: Array) -> Zonotope:
        return Zonotope.concatenate([first, Zonotope.box(center, rounding * radius)[horizon:]])

    sweep = Zonotope.concatenate([answer.sweep, far.sweep[horizon:]])
    # The first steps keep their shape. They grow as the replay's band does for whole runs, and are
    # nowhere narrower than the joint tube of those steps alone.
    growth = np.nan_to_num(band.outline / band.radius, nan=1.0)[:horizon].max(axis=1)
    alone = resized.unswept(calibration.joint.thresholds).radius / calibrated.radius
    least = np.append(np.nan_to_num(alone.max(axis=1)) / growth, band.least[horizon:])
    whole = Scaled(spliced(calibrated.scaled(growth), band.outline), sweep, least)
    tube = replayer.tube(whole, spliced(calibrated, band.radius) + sweep, band)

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
        replayer = replayer_for(predictor, plan, steps, "this plan")
        inputs = plan.plan.center
        course = Course(np.hstack([center, inputs]), partial(_following, inputs), controlled=False)
        rows = replay.run(replayer.history, course.policy(), replayer.disturbances())
        bands.append(replayer.output_band(rows, center, course))
        objections.append(replayer.objection(course, bands[-1]))
    within = [cause and f"within its ranges, {cause}" for cause in objections[1:]]
    ends = predictor.range_objection(query, found.path)
    return found, Band.around(bands), objections[0] or max(within, default="") or ends


def _following(plan: Array) -> Policy:
    return lambda step, outputs: plan[step : step + 1]

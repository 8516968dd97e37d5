"""How a plan past the trained horizon becomes a tube, by a replay of the log's residuals."""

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
from zonoreach.predictor.evidence import ROUNDING, Resizer, for_ranges
from zonoreach.predictor.protocol import PredictorLike
from zonoreach.predictor.replayer import Course, Scaled, replayer_for
from zonoreach.predictor.stability import has_settled
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope


def long_plan(predictor: PredictorLike, query: Query) -> Tube:
    """Return the tube of one query: calibrated sets up to the horizon, and then a replay's band."""
    steps, horizon = query.dimensions.horizon, predictor.horizon
    has_ranges = predictor.has_ranges(query)
    replayer = replayer_for(predictor, query, steps, f"a plan of {steps:,} rows")
    far_answer, band, objection = _replay_plan(predictor, replayer.replay, query)
    center = far_answer.sets.center

    near_query = query.first(horizon)
    near_answer = predictor.answer(near_query)
    near_tube = predictor.within_horizon(near_query, answer=near_answer)
    calibration = predictor.evidence.calibration
    if calibration.rule.mode == "joint":
        calibration = replace(calibration, rule=replace(calibration.rule, mode="per_step"))
    resizer = Resizer(near_answer, calibration.score)
    near_sets = resizer.unswept(calibration.thresholds)

    def splice(first_sets: Zonotope, radius: Array) -> Zonotope:
        boxes = Zonotope.box(center, ROUNDING * radius if has_ranges else radius)
        return Zonotope.concatenate([first_sets, boxes[horizon:]])

    # In the joint tube the first steps keep their shape. They grow as the replay's band does for
    # whole runs, and are nowhere narrower than the joint tube of those steps alone.
    growth = np.nan_to_num(band.outline / band.radius, nan=1.0)[:horizon].max(axis=1)
    near_joint_ratio = resizer.unswept(calibration.joint.thresholds).radius / near_sets.radius
    near_least = np.nan_to_num(near_joint_ratio.max(axis=1)) / growth
    least_factors = np.append(near_least, band.least_factors[horizon:])
    sweep = Zonotope.concatenate([near_answer.sweep, far_answer.sweep[horizon:]])
    joint = Scaled(splice(near_sets.scaled(growth), band.outline), sweep, least_factors)
    tube = replayer.tube(joint, splice(near_sets, band.radius) + sweep, band)

    if has_ranges:
        tube = for_ranges(tube, proven=near_answer.proven and far_answer.proven)
    ends_held = not np.ptp(query.plan.center[steps // 2 :], axis=0).any()
    if ends_held and not has_settled(center, band.radius):
        tube = tube.restated(lambda claim: claim.also("it has not settled by the last step"))
    if near_tube.guarantee == Guarantee.NONE:
        objection = near_tube.note
    if objection:
        tube = tube.unearned(objection)
    cause = f"unbounded after step {horizon}; for a longer envelope, train with that horizon"
    return replayer.with_unbounded_envelope(tube, near_tube.envelope, cause)


def _replay_plan(
    predictor: PredictorLike, replay: Replay, query: Query
) -> tuple[Enclosure, Band, str]:
    """Return the centres, the band and any objection.

    With ranges, the middle plan is replayed, and those that push each output farthest at the last
    step. The band then covers all of theirs.
    """
    plans = [query.centers()]
    enclosure = None
    if predictor.has_ranges(query):
        enclosure = swept(replay.dynamics, replay.units, query)
        signs = np.sign(np.nan_to_num(enclosure.slopes[-1]))
        corners = query.at(np.unique(np.vstack([signs, -signs]), axis=0))
        plans += [corners[index] for index in range(corners.shape[0])]
    centers = [predicted(replay.dynamics, replay.units, plan) for plan in plans]
    if enclosure is None:
        enclosure = Enclosure.of(Zonotope.point(centers[0]))

    bands, objections = [], []
    for plan, center in zip(plans, centers, strict=True):
        replayer = replayer_for(predictor, plan, query.dimensions.horizon, "this plan")
        inputs = plan.plan.center
        course = Course(np.hstack([center, inputs]), partial(_follow, inputs), controlled=False)
        copies = replay.run(replayer.history, course.policy(), replayer.disturbances())
        band = replayer.output_band(copies, center, course)
        bands.append(band)
        objections.append(replayer.objection(course, band))

    at_corners = [f"within its ranges, {cause}" for cause in objections[1:] if cause]
    out_of_range = predictor.range_objection(query, enclosure.path)
    objection = objections[0] or max(at_corners, default="") or out_of_range
    return enclosure, Band.around(bands), objection


def _follow(plan: Array) -> Policy:
    return lambda step, outputs: plan[step : step + 1]

"""A controller in place of a plan: the tubes of the closed loop, and whether it settles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.predictor import stability
from zonoreach.predictor.calibrated import Calibrated
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.replayer import Course, Replayer, Scaled, replayer_for
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.tube import JointSets, Tube
from zonoreach.sets import Zonotope


def closed_loop(predictor: Calibrated, query: Query, wiring: Wiring, steps: int) -> Tube:
    """`query` holds the history, and its plan is not read."""
    replayer, n_y = replayer_for(predictor, query, steps, "a controller"), predictor.dimensions.n_y
    probes, copies = _runs(replayer, wiring)

    center = _middle(copies[:, :n_y], predictor.delta)
    course = Course(probes[..., 0, 0], wiring.start, controlled=True)
    band = replayer.output_band(copies, center, course)
    sets = Zonotope.box(center, band.radius)
    none = Zonotope.point(np.zeros(n_y))
    tube = replayer.tube(Scaled(Zonotope.box(center, band.outline), none, band.least), sets, band)
    inputs = _input_tube(replayer, wiring, copies[:, n_y:], tube, course)

    behaviour = stability.behaviour(replayer, wiring, probes, copies[:, n_y:], band.radius)
    remark = stability.REMARKS[behaviour]
    objection = (
        (remark if behaviour == "unstable" else "")
        or replayer.objection(course, band)
        or predictor.range_objection(
            replace(query, plan=inputs.sets), Zonotope.point(tube.center), gaps=False
        )
    )
    if objection:
        tube, inputs = tube.unearned(objection), inputs.unearned(objection)
    elif inputs.guarantee == Guarantee.NONE:
        tube = tube.restated(lambda claim: claim.also(f"its inputs have no claim: {inputs.note}"))
    if behaviour != "unstable":
        tube = tube.restated(lambda claim: claim.also(remark))
    tube = replace(tube, inputs=inputs, behaviour=behaviour)
    return replayer.without_envelope(
        tube, None, "unbounded: an envelope is for a plan, not for a loop"
    )


def _runs(replayer: Replayer, wiring: Wiring) -> list[Array]:
    """The rows of the probes for stability and of the noisy copies, run as one batch."""
    noise, models = replayer.disturbances(), replayer.replay.models
    calm = np.zeros((*noise.shape[:2], models.probed, replayer.each))
    disturbances = np.concatenate([noise, calm], axis=2)
    policy = stability.kicked(replayer, wiring, disturbances, stability.late(replayer.steps))
    rows = replayer.replay.run(replayer.history, policy, disturbances)
    return [rows[:, :, models.count :, : stability.PROBES], rows[:, :, : models.count]]


def _middle(copies: Array, delta: float) -> Array:
    """Halfway between the copies' quantiles. A loop that saturates or cycles is not symmetric."""
    ordered = copies.copy().reshape(*copies.shape[:2], -1)
    ordered.sort(axis=-1)
    outside = int(delta / 2 * ordered.shape[-1])
    return (ordered[..., outside] + ordered[..., -1 - outside]) / 2


def _input_tube(
    replayer: Replayer, wiring: Wiring, copies: Array, outputs: Tube, course: Course
) -> Tube:
    """Cut at the controller's bounds. A function's show as extremes that it keeps reaching."""
    inputs, channels = copies[:, wiring.driven], np.add(wiring.driven, outputs.sets.dim)
    center = _middle(inputs, replayer.predictor.delta)
    band = replayer.band(inputs - center[..., None, None], channels)
    lowest, highest = inputs.min(axis=(2, 3)), inputs.max(axis=(2, 3))
    low, high = wiring.bounds
    low = np.where((lowest == lowest.min(axis=0)).sum(axis=0) > 1, lowest.min(axis=0), low)
    high = np.where((highest == highest.max(axis=0)).sum(axis=0) > 1, highest.max(axis=0), high)

    def within(radius: Array) -> Zonotope:
        reach = radius * (highest > lowest)
        lower, upper = wiring.forecast.copy(), wiring.forecast.copy()
        lower[:, wiring.driven] = np.fmax(center - reach, low)
        upper[:, wiring.driven] = np.fmin(center + reach, high)
        return Zonotope.box((lower + upper) / 2, (upper - lower) / 2)

    joint = within(band.outline * np.maximum(replayer.levels(band).thresholds, band.least)[:, None])
    sets = joint if replayer.rule.mode == "joint" else within(band.radius)
    assert outputs.whole is not None
    tube = Tube.of(sets, outputs.claim, JointSets.given(joint, outputs.whole.note))
    cause = replayer.input_objection(course, band, channels)
    return tube.unearned(cause) if cause else tube

"""A controller in place of a plan: the tubes of the closed loop, and whether it settles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.predictor import stability
from zonoreach.predictor.calibrated import Calibrated
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.replayed import Replayer, Scaled
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.tube import JointSets, Tube
from zonoreach.sets import Zonotope

_MOST_DELAYED = 0.1  # of the residuals' variance. Less also refuses models that are merely rough


def closed_loop(predictor: Calibrated, query: Query, wiring: Wiring, steps: int) -> Tube:
    """`query` holds the history, and its plan is not read."""
    replayer, n_y = Replayer(predictor, query, steps, "a controller"), predictor.dimensions.n_y
    probes, copies = _runs(replayer, wiring)

    center = _middle(copies[:, :n_y], predictor.delta)
    band = replayer.output_band(copies, center)
    sets = Zonotope.box(center, band.radius)
    none = Zonotope.point(np.zeros(n_y))
    tube = replayer.tube(Scaled(sets, none, np.zeros(steps)), sets, band)
    left_out = replayer.left_out(wiring.start(), probes[:, n_y:, 0, 0])
    inputs = _input_tube(replayer, wiring, copies[:, n_y:], tube, left_out)

    behaviour = stability.behaviour(replayer, wiring, probes, copies[:, n_y:], band.radius)
    remark = stability.REMARKS[behaviour]
    objection = (
        (remark if behaviour == "unstable" else "")
        or replayer.objection(probes[..., 0, 0], band)
        or _too_short(replayer)
        or replayer.slow_mode(left_out, band.radius, range(n_y))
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
    kicks = stability.probes(replayer, replayer.steps, stability.late(replayer.steps))
    disturbances = np.concatenate([kicks, replayer.disturbances()], axis=-1)
    rows = replayer.replay.run(replayer.history, wiring.start(), disturbances)
    return np.split(rows, [stability.PROBES], axis=-1)


def _too_short(replayer: Replayer) -> str:
    """An objection, if the model lacks a delay, on which the stability of a loop depends."""
    delayed = replayer.replay.leftover.delayed
    if delayed.max() <= _MOST_DELAYED:
        return ""
    return (
        f"inputs from before the model's history explain {delayed.max():.0%} of its errors on "
        f'"{replayer.predictor.names[delayed.argmax()]}", so it may lack a dead time; train with '
        "a higher order"
    )


def _middle(copies: Array, delta: float) -> Array:
    """Halfway between the copies' quantiles. A loop that saturates or cycles is not symmetric."""
    ordered = copies.copy().reshape(*copies.shape[:2], -1)
    ordered.sort(axis=-1)
    outside = int(delta / 2 * ordered.shape[-1])
    return (ordered[..., outside] + ordered[..., -1 - outside]) / 2


def _input_tube(
    replayer: Replayer, wiring: Wiring, copies: Array, outputs: Tube, left_out: Array
) -> Tube:
    """Cut at a bound of the controller, which shows as an extreme that it keeps reaching."""
    inputs, channels = copies[:, wiring.driven], np.add(wiring.driven, outputs.sets.dim)
    center = _middle(inputs, replayer.predictor.delta)
    band = replayer.band(inputs - center[..., None, None], channels)
    lowest, highest = inputs.min(axis=(2, 3)), inputs.max(axis=(2, 3))
    low = np.where((lowest == lowest.min(axis=0)).sum(axis=0) > 1, lowest.min(axis=0), -np.inf)
    high = np.where((highest == highest.max(axis=0)).sum(axis=0) > 1, highest.max(axis=0), np.inf)

    def scaled(factors: Array) -> Zonotope:
        reach = band.radius * (highest > lowest) * factors[:, None]
        lower, upper = wiring.forecast.copy(), wiring.forecast.copy()
        lower[:, wiring.driven] = np.maximum(center - reach, low)
        upper[:, wiring.driven] = np.minimum(center + reach, high)
        return Zonotope.box((lower + upper) / 2, (upper - lower) / 2)

    joint = scaled(band.levels(replayer.rule, replayer.cases).thresholds)
    sets = joint if replayer.rule.mode == "joint" else scaled(np.ones(len(center)))
    assert outputs.whole is not None
    tube = Tube.of(sets, outputs.claim, JointSets.given(joint, outputs.whole.note))
    # A controller hides a slow mode from the outputs by moving the inputs.
    cause = replayer.slow_mode(left_out, band.radius, channels.tolist())
    return tube.unearned(cause) if cause else tube

"""A controller in place of a plan: the tubes of the closed loop, and whether it settles."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.query import Query
from zonoreach.models.onestep.replay import VARIANTS, Policy
from zonoreach.predictor.band import Band
from zonoreach.predictor.calibrated import Calibrated
from zonoreach.predictor.replayed import Replayer, Scaled, settled
from zonoreach.reach.tube import JointSets, Tube
from zonoreach.sets import Zonotope

_GONE = 0.05  # of its peak: what may be left of a disturbance in a loop that has settled
_DECAY = 0.7  # from one third of a run to the next. A loop that loses less is too near instability
_GROWTH = 1.2
_PROBE_STEPS = 300  # at least, to tell slow from unstable. More tell better, and take longer
_SWITCHING = 4  # a controller with at most so many settings cycles by design
_REMARKS = {
    "settled": "",
    "unsettled": "the loop has not settled by the last step, and nothing is claimed after it",
    "oscillating": (
        "the loop keeps oscillating and does not settle: it is unstable or in a limit cycle, "
        "unless it only follows its setpoint or forecast"
    ),
    "unstable": (
        "the loop is unstable, or so near it that the log cannot tell: a disturbance does not die "
        "away. Lower the controller's gains"
    ),
}


def closed_loop(
    predictor: Calibrated, query: Query, start: Callable[[], Policy], steps: int
) -> Tube:
    """`query` holds the history, and `start` gives the controller in its initial state."""
    replayer, n_y = Replayer(predictor, query, steps, "a controller"), predictor.dimensions.n_y
    disturbances = np.concatenate([_probes(replayer, steps), replayer.disturbances], axis=-1)
    rows = replayer.replay.run(replayer.history, start(), disturbances)
    probes, copies = np.split(rows, [2], axis=-1)

    center = _middle(copies, predictor.delta)
    band = replayer.output_band(copies, center[:, :n_y])
    sets = Zonotope.box(center[:, :n_y], band.radius)
    none = Zonotope.point(np.zeros(n_y))
    tube = replayer.tube(Scaled(sets, none, np.zeros(steps)), sets, band)
    inputs = _input_tube(replayer, copies[:, n_y:], center[:, n_y:], tube)

    behaviour = _behaviour(replayer, start, probes, copies[:, n_y:], band)
    objection = _REMARKS[behaviour] if behaviour == "unstable" else ""
    objection = objection or replayer.objection(probes[..., 0, 0], band)
    objection = objection or predictor.range_objection(
        replace(query, plan=inputs.sets), Zonotope.point(tube.center), gaps=False
    )
    remark = "" if behaviour == "unstable" else _REMARKS[behaviour]
    if objection:
        tube, inputs = tube.unearned(objection), inputs.unearned(objection)
    tube = replace(
        tube.restated(lambda claim: claim.also(remark)), inputs=inputs, behaviour=behaviour
    )
    return replayer.without_envelope(
        tube, None, "unbounded: an envelope is for a plan, not for a loop"
    )


def _probes(replayer: Replayer, steps: int) -> Array:
    """For each variant, no disturbance, and a single one at the start."""
    residuals = replayer.replay.residuals
    probes = np.zeros((steps, residuals.shape[1], VARIANTS, 2))
    # Outputs get unlike sizes, so that a mode in their difference is disturbed too.
    size = residuals[:1000].std(axis=0) / np.arange(1, residuals.shape[1] + 1)
    probes[0, :, :, 1] = np.maximum(size, 1e-6)[:, None]
    return probes


def _middle(copies: Array, delta: float) -> Array:
    """Halfway between the copies' quantiles. A loop that saturates or cycles is not symmetric."""
    ordered = np.sort(copies.reshape(*copies.shape[:2], -1), axis=-1)
    outside = int(delta / 2 * ordered.shape[-1])
    return (ordered[..., outside] + ordered[..., -1 - outside]) / 2


def _input_tube(replayer: Replayer, inputs: Array, center: Array, outputs: Tube) -> Tube:
    """Cut at a bound of the controller, which shows as an extreme that it keeps reaching."""
    n_y = replayer.predictor.dimensions.n_y
    band = replayer.band(inputs - center[..., None, None], slice(n_y, None))
    lowest, highest = inputs.min(axis=(2, 3)), inputs.max(axis=(2, 3))
    low = np.where((lowest == lowest.min(axis=0)).sum(axis=0) > 1, lowest.min(axis=0), -np.inf)
    high = np.where((highest == highest.max(axis=0)).sum(axis=0) > 1, highest.max(axis=0), np.inf)

    def scaled(factors: Array) -> Zonotope:
        reach = band.radius * (highest > lowest) * factors[:, None]
        lower, upper = np.maximum(center - reach, low), np.minimum(center + reach, high)
        return Zonotope.box((lower + upper) / 2, (upper - lower) / 2)

    joint = scaled(band.levels(replayer.rule, replayer.cases).thresholds)
    sets = joint if replayer.rule.mode == "joint" else scaled(np.ones(len(center)))
    assert outputs.whole is not None
    return Tube.of(sets, outputs.claim, JointSets.given(joint, outputs.whole.note))


def _behaviour(
    replayer: Replayer, start: Callable[[], Policy], probes: Array, inputs: Array, band: Band
) -> str:
    """One of `_REMARKS`. A loop that has not plainly settled is followed further, without noise."""
    n_y = band.radius.shape[1]
    middle, last = _thirds(_responses(replayer, probes))
    calm = settled(probes[:, :n_y, 0, 0], band.radius) and (last <= _GONE).all()
    if calm and (last <= _DECAY * middle + 1e-6).all() and len(probes) >= _PROBE_STEPS // 10:
        return "settled"
    steps = max(2 * len(probes), _PROBE_STEPS)
    # A user's controller may know only the steps that were asked for, and fail after them.
    with suppress(Exception):
        probes = replayer.replay.run(replayer.history, start(), _probes(replayer, steps))
    if not np.isfinite(probes).all():
        return "unstable"
    responses = _responses(replayer, probes)
    middle, last = _thirds(responses)
    lasting = (last > _DECAY * middle) & (last > 1e-6)
    swinging = _swings(probes[:, :n_y, :, 1] - probes[:, :n_y, :, 0])
    switching = _switches(inputs)
    if not switching and (lasting & (swinging | (last > _GROWTH * middle))).any():
        return "unstable"
    undisturbed = probes[:, :n_y, :1, 0]
    if _swings(undisturbed).any() and not settled(undisturbed[..., 0], band.radius):
        return "oscillating"
    return "settled" if calm else "unsettled"


def _responses(replayer: Replayer, probes: Array) -> Array:
    """How far the disturbance has moved the outputs, over its own size, (steps, variants)."""
    spread = replayer.replay.units.output_spread[:, None]
    moved = (probes[:, : len(spread), :, 1] - probes[:, : len(spread), :, 0]) / spread
    size = np.abs(moved).max(axis=1)
    return np.asarray(size / size[0])


def _thirds(responses: Array) -> tuple[Array, Array]:
    """The peaks in the middle and in the last third of the steps."""
    third = max(len(responses) // 3, 1)
    return responses[-2 * third : -third].max(axis=0, initial=0), responses[-third:].max(axis=0)


def _swings(paths: Array) -> Mask:
    """Which of the paths (steps, n_y, count) go up and down in their second half, (count,)."""
    late = paths[len(paths) // 2 :]
    travel, extent = np.abs(np.diff(late, axis=0)).sum(axis=0), np.ptp(late, axis=0)
    swinging: Mask = ((travel > 2 * extent) & (extent > 1e-9 * np.abs(paths).max(axis=0))).any(
        axis=0
    )
    return swinging


def _switches(inputs: Array) -> bool:
    """Whether each input that reacts has only a few settings. A forecast is alike in all copies."""
    reacting = np.ptp(inputs, axis=(2, 3)).any(axis=0)
    return all(len(np.unique(own)) <= _SWITCHING for own in inputs.swapaxes(0, 1)[reacting])

"""Whether a closed loop settles: every variant of the model runs with and without a kick."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.models.onestep.replay import VARIANTS
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.replayed import Replayer, settled

PROBES = 3
_GONE = 0.05  # of a kick: what may be left of it in a loop that has settled
# From one third of a run to the next. A swing that keeps more is too near instability to tell.
_DECAY, _GROWTH = 0.7, 1.2
_RINGING = 8  # late swings. So many are too little damping to survive a small error in the model
_NEGLIGIBLE = 1e-6
_RUNAWAY = 1e6  # standard deviations from the log, where rounding would swallow a kick
_PROBE_STEPS = 300  # at least, to tell slow from unstable. More tell better, and take longer
_PLAIN_STEPS = 30  # fewer may hide a slow mode behind a fast one
_SWITCHING = 4  # a controller with at most so many settings cycles by design
REMARKS = {
    "settled": "",
    "unsettled": "the loop has not settled by the last step, and nothing is claimed after it",
    "saturated": (
        "the loop ends with an input stuck at a bound: its setpoint is out of reach, or it is "
        "unstable"
    ),
    "oscillating": (
        "the loop keeps oscillating and does not settle: it is unstable or in a limit cycle, "
        "unless it only follows its setpoint or forecast"
    ),
    "unstable": (
        "the loop is unstable, or so near it that the log cannot tell: a disturbance does not die "
        "away. Lower the controller's gains, and check their sign"
    ),
}


def late(steps: int) -> int:
    """The step of the second kick. A setpoint may have led the loop to where it is unstable."""
    return 2 * steps // 3


def probes(replayer: Replayer, steps: int, second: int) -> Array:
    """Disturbances (steps, n_y, variants, 3): none, a kick at the start, and one at `second`."""
    residuals = replayer.replay.residuals
    found = np.zeros((steps, residuals.shape[1], VARIANTS, PROBES))
    # Outputs get unlike kicks, so that a mode in their difference is disturbed too.
    size = residuals[:1000].std(axis=0) / np.arange(1, residuals.shape[1] + 1)
    found[0, :, :, 1] = found[second, :, :, 2] = np.maximum(size, _NEGLIGIBLE)[:, None]
    return found


def behaviour(replayer: Replayer, wiring: Wiring, rows: Array, inputs: Array, radius: Array) -> str:
    """One of `REMARKS`, from the `rows` of the probes and the `inputs` of the noisy copies.

    A loop that has not plainly settled is followed further, without noise.
    """
    n_y, driven = radius.shape[1], wiring.driven
    ending = inputs[-max(len(inputs) // 5, 2) :, driven]
    moving = (np.ptp(ending, axis=0) > 0).mean(axis=(1, 2)) > 0.5  # in most copies
    stuck = (~moving & np.ptp(inputs[:, driven], axis=(2, 3)).any(axis=0)).any()
    first, second = _effects(replayer, rows, late(len(rows)))
    calm = settled(rows[:, :n_y, 0, 0], radius) and (_peaks(first)[1] <= _GONE).all()
    fading = not (_lasting(first).any() or _lasting(second, _GONE).any())
    if calm and fading and moving.all() and len(rows) >= _PLAIN_STEPS:
        return "settled"

    for own in dict.fromkeys([wiring.unbounded(), wiring]):
        further, kicked = _further(replayer, own, rows)
        units = replayer.replay.units
        if not np.abs((further.T - units.mean[:, None]) / units.spread[:, None]).max() < _RUNAWAY:
            return "unstable"
        unstable = any(map(_unstable, _effects(replayer, further, kicked)))
        if unstable and not _switches(further[:, n_y:][:, driven]):
            return "unstable"
    undisturbed = further[:, :n_y, :1, 0]
    if _swings(undisturbed).any() and not settled(undisturbed[..., 0], radius):
        return "oscillating"
    if stuck and len(inputs) >= _PLAIN_STEPS:
        return "saturated"
    return "settled" if calm else "unsettled"


def _further(replayer: Replayer, wiring: Wiring, rows: Array) -> tuple[Array, int]:
    """Longer runs, kicked again where the question ends, and the step of that kick.

    A user's controller may know only the steps that were asked for. Those then have to do.
    """
    steps = len(rows)
    kicks = probes(replayer, steps + max(steps, _PROBE_STEPS), steps)
    with suppress(Exception):
        return replayer.replay.run(replayer.history, wiring.start(), kicks), steps
    return rows, late(steps)


def _effects(replayer: Replayer, rows: Array, second: int) -> tuple[Array, Array]:
    """Of each kick from its step on, over its own size: (steps, n_y, variants)."""
    spread = replayer.replay.units.output_spread[:, None, None]
    outputs = rows[:, : len(spread)] / spread
    effects = outputs[..., 1] - outputs[..., 0], outputs[second:, ..., 2] - outputs[second:, ..., 0]
    early, later = (effect / np.abs(effect[0]).max(axis=0) for effect in effects)
    return early, later


def _peaks(effect: Array) -> tuple[Array, Array]:
    """In the middle and in the last third of the steps, each (variants,)."""
    size, third = np.abs(effect).max(axis=1), max(len(effect) // 3, 1)
    return size[-2 * third : -third].max(axis=0, initial=0), size[-third:].max(axis=0)


def _lasting(effect: Array, negligible: float = _NEGLIGIBLE) -> Mask:
    middle, last = _peaks(effect)
    return np.asarray(~(last <= np.maximum(_DECAY * middle, negligible)))


def _unstable(effect: Array) -> bool:
    middle, last = _peaks(effect)
    ringing = _swings(effect, _RINGING) & (last > _GONE)
    return bool(
        (ringing | (_lasting(effect) & (_swings(effect) | (last > _GROWTH * middle)))).any()
    )


def _swings(paths: Array, times: int = 2) -> Mask:
    """Which of the paths (steps, n_y, count) go up and down in their second half, (count,)."""
    late = paths[len(paths) // 2 :]
    travel, extent = np.abs(np.diff(late, axis=0)).sum(axis=0), np.ptp(late, axis=0)
    visible = extent > 1e-9 * np.abs(paths).max(axis=0)
    return np.asarray(((travel > times * extent) & visible).any(axis=0))


def _switches(inputs: Array) -> bool:
    """Whether the inputs (steps, inputs, ...) move between a few settings only."""
    return 1 < max(len(np.unique(own)) for own in inputs.swapaxes(0, 1)) <= _SWITCHING

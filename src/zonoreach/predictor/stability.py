"""Whether a closed loop settles: some plausible models run with and without a kick.

The kick is on the inputs that the controller drives, so it stirs only modes that the controller can
move. These models are fitted without any daily load, which the others hold as an endless swing.
"""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.models.onestep.replay import Policy
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.replayed import settled
from zonoreach.predictor.replayer import Replayer

PROBES = 3  # runs of each model: without a kick, with one at the start, and with a late one
_KICK = 0.05  # standard deviations of an input. A larger one would test another level too
_GONE = 0.05  # of a kick's effect is left in a settled loop. More calls a slow loop settled sooner
# From one third of a run to the next. Wider apart, fewer loops count as too near instability.
_DECAY, _GROWTH = 0.7, 1.2
_RINGING = 8  # late swings. More accepts a loop that a small error in the model would upset
_NEGLIGIBLE = 0.01  # of that effect. Less finds slower growth, and takes more misfit for it
_RUNAWAY = 1e6  # standard deviations from the log. Further out, rounding would swallow a kick
_PROBE_STEPS = 300  # at least, to tell slow from unstable. More tell better, and take longer
_PLAIN_STEPS = 30  # to call a loop settled unprobed. Fewer may hide a slow mode behind a fast one
_SWITCHING = 4  # settings of a controller that cycles by design. More would excuse a coarse PID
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


def kicked(replayer: Replayer, wiring: Wiring, disturbances: Array, second: int) -> Policy:
    """The loop, with kicks on the last models of a replay: at the start, and at step `second`."""
    units, policy = replayer.replay.units, wiring.start()
    kicks = np.zeros((2, *disturbances.shape[2:], len(wiring.names)))
    # Inputs get unlike kicks, so that a mode in their difference is stirred too.
    sizes = _KICK * units.spread[units.n_y :][wiring.driven] / np.arange(1, len(wiring.driven) + 1)
    for kick, probe in zip(kicks, (1, 2), strict=True):
        kick[-replayer.replay.models.probed :, probe, wiring.driven] = sizes
    loads = dict(zip((0, second), kicks.reshape(2, -1, len(wiring.names)), strict=True))

    def loaded(step: int, outputs: Array) -> Array:
        inputs = policy(step, outputs)
        return inputs + loads[step] if step in loads else inputs

    return loaded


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
    with_play = bool(replayer.replay.models.plays(np.zeros(1, int)))  # the probes have none
    if calm and fading and moving.all() and len(rows) >= _PLAIN_STEPS and not with_play:
        return "settled"

    for own in dict.fromkeys([wiring.unbounded(), wiring]):
        further, second_kick = _further(replayer, own, rows, replayer.replay.models.count)
        units = replayer.replay.units
        if not np.abs((further.T - units.mean[:, None]) / units.spread[:, None]).max() < _RUNAWAY:
            return "unstable"
        unstable = any(map(_unstable, _effects(replayer, further, second_kick)))
        if unstable and not _switches(further[:, n_y:, :, 0][:, driven]):
            return "unstable"
        low, high = wiring.bounds[..., None, None]
        applied = further[:, n_y:][:, driven]
        if ((low <= applied) & (applied <= high)).all() and not wiring.rate_limited:
            break  # the bounds would change nothing
    if with_play:
        further = _further(replayer, wiring, rows, first=0)[0]
    undisturbed = further[:, :n_y, :1, 0]
    if _swings(undisturbed).any() and not settled(undisturbed[..., 0], radius):
        return "oscillating"
    if stuck and len(inputs) >= _PLAIN_STEPS:
        return "saturated"
    return "settled" if calm else "unsettled"


def _further(replayer: Replayer, wiring: Wiring, rows: Array, first: int) -> tuple[Array, int]:
    """Longer runs from model `first` on, kicked again where the question ends, and that step.

    A user's controller may know only the steps that were asked for. Those then have to do.
    """
    steps, replay = len(rows), replayer.replay
    calm = np.zeros((steps + max(steps, _PROBE_STEPS), replay.units.n_y, *rows.shape[2:]))
    policy = kicked(replayer, wiring, calm, steps)
    try:
        return wiring.unloaded(replay.run(replayer.history, policy, calm, first)), steps
    except (LookupError, StopIteration):  # as from a table of setpoints that has run out
        return rows, late(steps)


def _effects(replayer: Replayer, rows: Array, second: int) -> tuple[Array, Array]:
    """Of each kick from its step on, over its peak in the first third: (steps, n_y, models)."""
    spread = replayer.replay.units.output_spread[:, None, None]
    outputs = rows[:, : len(spread)] / spread
    effects = outputs[..., 1] - outputs[..., 0], outputs[second:, ..., 2] - outputs[second:, ..., 0]
    peak = np.abs(effects[0][: len(rows) // 3 + 1]).max(axis=(0, 1)) + 1e-300
    return effects[0] / peak, effects[1] / peak


def _peaks(effect: Array) -> tuple[Array, Array]:
    """In the middle and in the last third of the steps, each (models,)."""
    size, third = np.abs(effect).max(axis=1), max(len(effect) // 3, 1)
    return size[-2 * third : -third].max(axis=0, initial=0), size[-third:].max(axis=0)


def _lasting(effect: Array, negligible: float = _NEGLIGIBLE) -> Mask:
    middle, last = _peaks(effect)
    return np.asarray(~(last <= np.maximum(_DECAY * middle, negligible)))


def _unstable(effect: Array) -> bool:
    middle, last = _peaks(effect)
    ringing = _swings(effect, _RINGING) | (_lasting(effect) & _swings(effect))
    growing = last > np.maximum(_GROWTH * middle, _NEGLIGIBLE)
    return bool(((ringing & (last > _GONE)) | growing).any())


def _swings(paths: Array, times: int = 2) -> Mask:
    """Which of the paths (steps, n_y, count) go up and down in their second half, (count,)."""
    late = paths[len(paths) // 2 :]
    travel, extent = np.abs(np.diff(late, axis=0)).sum(axis=0), np.ptp(late, axis=0)
    visible = extent > 1e-9 * np.abs(paths).max(axis=0)
    return np.asarray(((travel > times * extent) & visible).any(axis=0))


def _switches(inputs: Array) -> bool:
    """Whether the inputs (steps, inputs, ...) move between a few settings only."""
    return 1 < max(len(np.unique(own)) for own in inputs.swapaxes(0, 1)) <= _SWITCHING

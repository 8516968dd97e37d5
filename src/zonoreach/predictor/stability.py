"""Whether a closed loop settles: some plausible models run with and without a kick.

The kick is on the inputs that the controller drives, so it stirs only modes that the controller can
move. These models are fitted without any daily load, which the others hold as an endless swing.
"""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.models.onestep.replay import Policy
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.replayer import Replayer

PROBES = 3  # runs of each model: without a kick, with one at the start, and with a late one
_KICK = 0.05  # standard deviations of an input. A larger one would test another level too
# Of the radius: how far a settled output may move in the last fifth of the steps. More calls a slow
# drift settled, and less makes long plans say that they have not.
_SETTLED = 0.25
_DIED_AWAY = 0.05  # of a kick's effect is left in a settled loop. More calls slow loops settled
# From one third of a run to the next. Wider apart, fewer loops count as too near instability.
_DECAY, _GROWTH = 0.7, 1.2
_RINGING_SWINGS = 8  # late in a run. More accepts a loop that a small model error would upset
_NEGLIGIBLE = 0.01  # of a kick's effect. Less finds slower growth, and takes more misfit for it
_RUNAWAY = 1e6  # standard deviations from the log. Further out, rounding would swallow a kick
_PROBE_STEPS = 300  # at least, to tell slow from unstable. More tell better, and take longer
_PLAIN_STEPS = 30  # to call a loop settled unprobed. Fewer may hide a slow mode behind a fast one
_MOST_SETTINGS = 4  # of a controller that cycles by design. More would excuse a coarse PID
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


def behaviour(
    replayer: Replayer, wiring: Wiring, probes: Array, noisy_inputs: Array, radius: Array
) -> str:
    """Classify a loop as one of the keys of `REMARKS`.

    `probes` is (steps, channels, models, PROBES), and `noisy_inputs` is (steps, n_u, models,
    copies). `radius` is that of the outputs' band. A loop that has not plainly settled is followed
    further, without noise.
    """
    steps, n_y = radius.shape
    models = replayer.replay.models

    driven = noisy_inputs[:, wiring.driven]
    moving = (np.ptp(_last_fifth(driven), axis=0) > 0).mean(axis=(1, 2)) > 0.5  # in most copies
    reacts_to_noise = np.ptp(driven, axis=(2, 3)).any(axis=0)
    at_bound = (driven[-1] == wiring.bounds[..., None, None]).any(axis=(0, 2, 3))
    stuck = ((reacts_to_noise | at_bound) & ~moving).any()  # and not constant by design

    early, late = _kick_effects(replayer, probes, late_kick_step(steps))
    _, early_remainder = _peaks(early)
    at_rest = has_settled(probes[:, :n_y, 0, 0], radius) and (early_remainder <= _DIED_AWAY).all()
    fading = not (_lasting(early).any() or _lasting(late, _DIED_AWAY).any())
    has_play = bool(models.plays(np.array([0])))  # the probes have none
    if at_rest and fading and moving.all() and steps >= _PLAIN_STEPS and not has_play:
        return "settled"

    # Bounds can hide an unstable loop, so it is first run without them, if it has any.
    for variant in dict.fromkeys([wiring.unbounded(), wiring]):
        longer, late_kick = _run_longer(replayer, variant, probes, first_model=models.count)
        if _has_run_away(replayer, longer):
            return "unstable"
        applied = longer[:, n_y:][:, wiring.driven]
        unstable = any(map(_grows_or_rings, _kick_effects(replayer, longer, late_kick)))
        if unstable and not _switches(applied[..., 0]):
            return "unstable"
        low, high = wiring.bounds[..., None, None]
        if ((low <= applied) & (applied <= high)).all() and not wiring.rate_limited:
            break  # the bounds would change nothing

    if has_play:
        longer, _ = _run_longer(replayer, wiring, probes, first_model=0)
    unkicked = longer[:, :n_y, :1, 0]
    if _swings(unkicked).any() and not has_settled(unkicked[..., 0], radius):
        return "oscillating"
    if stuck and steps >= _PLAIN_STEPS:
        return "saturated"
    return "settled" if at_rest else "unsettled"


def has_settled(path: Array, radius: Array) -> bool:
    """Return whether outputs (steps, n_y) have all but stopped moving, against a band's radius."""
    tail = _last_fifth(path)
    return len(tail) > 1 and bool((np.ptp(tail, axis=0) <= _SETTLED * radius[-1]).all())


def late_kick_step(steps: int) -> int:
    """Return when to kick again. A setpoint may have led the loop to where it is unstable."""
    return 2 * steps // 3


def kicked_policy(
    replayer: Replayer, wiring: Wiring, disturbances: Array, late_kick: int
) -> Policy:
    """Return the loop's policy, with probe 1 kicked at the start and probe 2 at step `late_kick`.

    The probes are the copies of the last models in `disturbances`, (steps, n_y, models, copies).
    """
    units, probed = replayer.replay.units, replayer.replay.models.probed
    n_u, driven = len(wiring.names), wiring.driven
    policy = wiring.start()
    # Inputs get unlike kicks, so that a mode in their difference is stirred too.
    sizes = _KICK * units.spread[units.n_y :][driven] / np.arange(1, len(driven) + 1)
    kicks = {}
    for probe, step in ((1, 0), (2, late_kick)):
        kick = np.zeros((*disturbances.shape[2:], n_u))
        kick[-probed:, probe, driven] = sizes
        kicks[step] = kick.reshape(-1, n_u)

    def kicked(step: int, outputs: Array) -> Array:
        inputs = policy(step, outputs)
        return inputs + kicks[step] if step in kicks else inputs

    return kicked


def _run_longer(
    replayer: Replayer, wiring: Wiring, probes: Array, first_model: int
) -> tuple[Array, int]:
    """Return longer probes, and the step of their late kick, which is where the question ends.

    A user's controller may know only the steps that were asked for. `probes` then have to do.
    """
    steps, replay = len(probes), replayer.replay
    no_noise = np.zeros((steps + max(steps, _PROBE_STEPS), replay.units.n_y, *probes.shape[2:]))
    policy = kicked_policy(replayer, wiring, no_noise, steps)
    try:
        return wiring.unloaded(replay.run(replayer.history, policy, no_noise, first_model)), steps
    except (LookupError, StopIteration):  # as from a table of setpoints that has run out
        return probes, late_kick_step(steps)


def _has_run_away(replayer: Replayer, probes: Array) -> bool:
    units = replayer.replay.units
    distance = np.abs((probes.T - units.mean[:, None]) / units.spread[:, None]).max()
    return not distance < _RUNAWAY  # also if it is NaN


def _kick_effects(replayer: Replayer, probes: Array, late_kick: int) -> tuple[Array, Array]:
    """Return what the early and the late kick add from their step on, each (steps, n_y, models).

    The unit of both is the early effect's peak in the first third of the run.
    """
    spread = replayer.replay.units.output_spread[:, None, None]
    outputs = probes[:, : len(spread)] / spread
    early = outputs[..., 1] - outputs[..., 0]
    late = outputs[late_kick:, ..., 2] - outputs[late_kick:, ..., 0]
    peak = np.abs(early[: len(probes) // 3 + 1]).max(axis=(0, 1)) + 1e-300
    return early / peak, late / peak


def _peaks(effect: Array) -> tuple[Array, Array]:
    """Return the effect's peak in the middle and in the last third of the steps, each (models,)."""
    size = np.abs(effect).max(axis=1)
    third = max(len(effect) // 3, 1)
    return size[-2 * third : -third].max(axis=0, initial=0), size[-third:].max(axis=0)


def _lasting(effect: Array, negligible: float = _NEGLIGIBLE) -> Mask:
    """Mark the models in which the effect neither decays nor is negligible."""
    middle, last = _peaks(effect)
    return np.asarray(~(last <= np.maximum(_DECAY * middle, negligible)))


def _grows_or_rings(effect: Array) -> bool:
    middle, last = _peaks(effect)
    ringing = _swings(effect, _RINGING_SWINGS) | (_lasting(effect) & _swings(effect))
    growing = last > np.maximum(_GROWTH * middle, _NEGLIGIBLE)
    return bool(((ringing & (last > _DIED_AWAY)) | growing).any())


def _swings(paths: Array, times: int = 2) -> Mask:
    """Mark the paths (steps, n_y, count) whose second half crosses its range over `times` times."""
    second_half = paths[len(paths) // 2 :]
    travel = np.abs(np.diff(second_half, axis=0)).sum(axis=0)
    extent = np.ptp(second_half, axis=0)
    above_rounding = extent > 1e-9 * np.abs(paths).max(axis=0)
    return np.asarray(((travel > times * extent) & above_rounding).any(axis=0))


def _switches(inputs: Array) -> bool:
    """Return whether the inputs (steps, inputs, ...) move between a few settings only."""
    settings = max(len(np.unique(values)) for values in inputs.swapaxes(0, 1))
    return 1 < settings <= _MOST_SETTINGS


def _last_fifth(rows: Array) -> Array:
    return rows[-max(len(rows) // 5, 2) :]

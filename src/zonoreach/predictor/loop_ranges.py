"""How far the ranges and offsets of a forecast can move a closed loop, by superposition."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.replayer import Replayer, plausible_models

_CHUNK = 200  # moves that are run at once. More take memory, and are no quicker


def swept(replayer: Replayer, wiring: Wiring) -> tuple[Array, list[Wiring]]:
    """The reach of each channel and of its change a step, (2, steps, channels), and some extremes.

    The kept model runs the loop with each uncertain value alone at either end, and the sizes of
    the effects are added up. That is exact for a linear loop. The extremes show what a bound or a
    bend adds: they are the forecasts that push each signal farthest at the last step, and the same
    with each input held at one end.
    """
    steps, n_u = wiring.ranges.shape
    reach = np.zeros((2, steps, replayer.history.shape[1]))
    # Row -1 stands for all rows, as an offset moves them.
    rows, places = np.nonzero(np.vstack([wiring.offset, wiring.ranges]))
    rows = rows - 1
    if not len(rows):
        return reach, []

    def moves(chunk: Indices) -> Array:
        """(moves, steps, n_u)"""
        alone = (np.arange(steps) == rows[chunk, None])[..., None] * wiring.ranges
        sizes = np.where(rows[chunk, None, None] < 0, wiring.offset, alone)
        return np.asarray(sizes * np.eye(n_u)[places[chunk], None])

    chunks, slopes = np.split(np.arange(len(rows)), range(_CHUNK, len(rows), _CHUNK)), []
    for chunk in chunks:
        effects = _effects(replayer, wiring, moves(chunk))
        reach[0] += np.abs(effects).max(axis=2).sum(axis=-1)
        reach[1] += np.abs(np.diff(effects, axis=0, prepend=0)).max(axis=2).sum(axis=-1)
        slopes.append(effects[-1, :, 0] - effects[-1, :, 1])

    n_y = replayer.replay.units.n_y
    answers = np.hstack(slopes)[[*range(n_y), *np.add(wiring.driven, n_y)]]
    held = answers @ (places[:, None] == np.arange(n_u))
    signs = np.where(np.vstack([answers, held[:, places]]) < 0, -1, 1)
    signs = np.unique(np.vstack([signs, -signs]), axis=0)
    errors = np.zeros((len(signs), steps, n_u))
    for chunk in chunks:
        errors += np.tensordot(signs[:, chunk], moves(chunk), 1)
    return reach, [replace(wiring, forecast=wiring.forecast + own) for own in errors]


def _effects(replayer: Replayer, wiring: Wiring, moves: Array) -> Array:
    """Of each move of the forecast, up and down, on all channels: (steps, channels, 2, moves)."""
    replay, policy = replayer.replay, wiring.start()
    kept = plausible_models(replay, "a forecast with a range or an offset").only("none")
    added = np.concatenate([0 * moves[:1], moves, -moves])
    calm = np.zeros((replayer.steps, replay.units.n_y, 1, len(added)))

    def moved(step: int, outputs: Array) -> Array:
        return np.asarray(policy(step, outputs) + added[:, step])

    rows = replace(replay, models=kept).run(replayer.history, moved, calm)[:, :, 0]
    return np.asarray(rows[..., 1:] - rows[..., :1]).reshape(*rows.shape[:2], 2, len(moves))

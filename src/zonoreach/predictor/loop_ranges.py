"""How far the ranges and offsets of a forecast can move a closed loop, by superposition."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.replayer import Replayer, require_plausible

_CHUNK = 200  # moves that are run at once. More take memory, and are no quicker


class ForecastReach(NamedTuple):
    levels: Array  # (steps, channels): how far the forecast's errors can move each channel
    changes: Array  # (steps, channels): and its change from one step to the next
    extremes: list[Wiring]  # the loop under some extreme forecasts; none if the forecast is exact


def forecast_reach(replayer: Replayer, wiring: Wiring) -> ForecastReach:
    """Add up the effects of the forecast's uncertain values.

    The kept model runs the loop with each of them alone at either end, and the larger effect
    counts. That is exact for a linear loop. The extremes show what a bound or a bend adds: they are
    the forecasts that push each signal farthest at the last step, and the same with each input held
    at one end.
    """
    steps, n_u = wiring.ranges.shape
    levels, changes = np.zeros((2, steps, replayer.history.shape[1]))
    # The row and the input of each uncertain value. Row -1 is an offset, which moves all rows.
    rows, places = np.nonzero(np.vstack([wiring.offset, wiring.ranges]))
    rows = rows - 1
    if not len(rows):
        return ForecastReach(levels, changes, [])

    def moves(chunk: Indices) -> Array:
        """Return what each of these values alone adds to the forecast, (moves, steps, n_u)."""
        in_one_row = (np.arange(steps) == rows[chunk, None])[..., None] * wiring.ranges
        sizes = np.where(rows[chunk, None, None] < 0, wiring.offset, in_one_row)
        return np.asarray(sizes * np.eye(n_u)[places[chunk], None])

    chunks = np.split(np.arange(len(rows)), range(_CHUNK, len(rows), _CHUNK))
    last_effects = []
    for chunk in chunks:
        effects = _effects(replayer, wiring, moves(chunk))
        levels += np.abs(effects).max(axis=2).sum(axis=-1)
        changes += np.abs(np.diff(effects, axis=0, prepend=0)).max(axis=2).sum(axis=-1)
        last_effects.append(effects[-1, :, 0] - effects[-1, :, 1])

    n_y = replayer.replay.units.n_y
    loop_channels = [*range(n_y), *np.add(wiring.driven, n_y)]
    slopes = np.hstack(last_effects)[loop_channels]  # (loop channels, moves)
    held_slopes = slopes @ (places[:, None] == np.arange(n_u))  # summed over each input's moves
    signs = np.where(np.vstack([slopes, held_slopes[:, places]]) < 0, -1, 1)
    signs = np.unique(np.vstack([signs, -signs]), axis=0)
    errors = np.zeros((len(signs), steps, n_u))
    for chunk in chunks:
        errors += np.tensordot(signs[:, chunk], moves(chunk), 1)
    extremes = [replace(wiring, forecast=wiring.forecast + error) for error in errors]
    return ForecastReach(levels, changes, extremes)


def _effects(replayer: Replayer, wiring: Wiring, moves: Array) -> Array:
    """Return the effect of each move of the forecast, up and down: (steps, channels, 2, moves)."""
    replay = replayer.replay
    policy = wiring.start()
    kept_model = require_plausible(replay, "a forecast with a range or an offset").only("none")
    added = np.concatenate([0 * moves[:1], moves, -moves])  # the first run is the reference
    no_noise = np.zeros((replayer.steps, replay.units.n_y, 1, len(added)))

    def moved_policy(step: int, outputs: Array) -> Array:
        return np.asarray(policy(step, outputs) + added[:, step])

    rows = replace(replay, models=kept_model).run(replayer.history, moved_policy, no_noise)[:, :, 0]
    return np.asarray(rows[..., 1:] - rows[..., :1]).reshape(*rows.shape[:2], 2, len(moves))

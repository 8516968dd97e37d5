"""What a log shows least about, as an experiment that someone could run."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import Runs
from zonoreach.data.logs.names import quoted
from zonoreach.data.query import Query
from zonoreach.evaluation.report.text import duration, number
from zonoreach.evaluation.step_tests import moves, near_log, rested
from zonoreach.models.onestep.model import predicted
from zonoreach.models.onestep.replay import Replay
from zonoreach.predictor import Predictor

_REST = 200  # rows at a level before an experiment starts


@np.errstate(over="ignore", invalid="ignore")
def next_experiment(predictor: Predictor) -> str:
    """Of some switching tests, the one whose outcome the fit is least sure of; or "".

    The tests move each input that can be chosen, at three levels and three speeds.
    """
    layout, horizon = predictor.layout, predictor.horizon
    if idle := [name for name in layout.chosen if name in predictor.constant]:
        return f"The log shows nothing about {quoted(idle[0])}, which never moved. Step it."
    tried = [move for move in moves(predictor) if layout.inputs[move.input] in layout.chosen]
    if not tried:
        return ""
    holds = sorted({1, max(horizon // 4, 1), horizon})
    replay = predictor.require_replay("an experiment")
    both = np.array([move.inputs(replay) for move in tried])
    middle, half = both.mean(axis=1), (both[:, 1] - both[:, 0]) / 2
    history = _history_at(replay, middle)
    rooms = [_rooms(predictor, history, middle, half, hold) for hold in holds]
    # Switching up and down alike leaves what the moves cost, whatever the level does.
    costs = np.array([resting - (up + down) / 2 for resting, up, down in rooms])
    speed, place = np.unravel_index(np.nan_to_num(costs).argmax(), costs.shape)
    levels = [i for i, move in enumerate(tried) if move.input == tried[place].input]
    move, hold = tried[min(levels, key=lambda i: rooms[speed][0, i])], holds[speed]
    name = quoted(layout.inputs[move.input])
    moved = {horizon: "held steps"}.get(hold, "fast moves")
    how_long = duration(hold, layout) + " or longer" * (hold == horizon)
    return (
        f"The log shows least about {moved} of {name} at a {move.level} level. If the plant allows "
        f"it, switch {name} between {number(move.before)} and {number(move.after)}, hold each for "
        f"{how_long}, and add that to the log."
    )


def _history_at(replay: Replay, inputs: Array) -> Array:
    """The rows of a rest at `inputs` (tests, n_u), or the log's mean if the plant cannot rest."""
    units = replay.units
    rows = rested(replay, units.plan(inputs), _REST + replay.order)
    return units.mean + units.spread * (rows if near_log(rows) else np.zeros_like(rows))


def _rooms(predictor: Predictor, history: Array, middle: Array, half: Array, hold: int) -> Array:
    """How far each test is from being refused, (3, tests).

    At the `middle` of its move it rests, or switches by `half` every `hold` rows, up or down first.
    """
    replay, n_y = predictor.require_replay("an experiment"), predictor.dimensions.n_y
    outputs = np.pad(history[..., :n_y], ((0, 0), (0, predictor.horizon), (0, 0)))
    switching = half[:, None] * (-1.0) ** (np.arange(predictor.horizon) // hold)[:, None]
    rooms = []
    for sign in (0, 1, -1):
        inputs = np.concatenate([history[..., n_y:], middle[:, None] + sign * switching], axis=1)
        query = Query.measured(Runs(inputs, outputs), predictor.order)
        path = predicted(replay.dynamics, replay.units, query)
        rooms.append(predictor.evidence.domain.room(query, path).mean(axis=-1))
    return np.array(rooms)

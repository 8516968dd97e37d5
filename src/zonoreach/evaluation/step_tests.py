"""Step and frequency tests on a log's model: the response of each output to each input."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from zonoreach.arrays import Array
from zonoreach.evaluation.first_order import FirstOrder
from zonoreach.evaluation.validation import fit_percent
from zonoreach.models.onestep.dynamics import roll_out
from zonoreach.models.onestep.replay import Replay
from zonoreach.models.protocols import Dynamics
from zonoreach.predictor import Predictor
from zonoreach.predictor.linearised import Complex, frequency_responses

_LEVELS = {"low": 0.2, "middle": 0.5, "high": 0.8}  # the step's centre, within the logged range
_SIZE = 0.2  # of that range
_LENGTHS = (120, 1000)  # steps. The second is for a plant that has not settled within the first
_BAND = 2.0  # times the plausible models' root mean square distance, which holds about 95% of them
_BEGUN, _SETTLED = 0.01, 0.05  # shares of a response's peak
_SETTLED_BY = 0.9  # of a test. With more, most of a slow lag's gain would be extrapolated
_STRAIGHT = 95.0  # the fit from which a response that does not settle is taken for a ramp
_FREQUENCIES = 300  # fewer would miss a resonance, and lose count of the phase's turns
_FAR = 10.0  # standard deviations from the log's mean: a held plant has run away
_STAGE, _AT_REST = 40, 1e-8  # steps between looks at a run, and the standard deviations of no move


class Move(NamedTuple):
    """One input goes from one value to another, with the others at their logged means."""

    input: int
    level: str
    before: float
    after: float

    def inputs(self, replay: Replay) -> Array:
        """All inputs, before and after: (2, n_u)."""
        found = np.tile(replay.units.mean[replay.units.n_y :], (2, 1))
        found[:, self.input] = self.before, self.after
        return found


@dataclass(frozen=True, eq=False)
class Response:
    """Of one output to one move, for each unit that the input moved. Row 0 is the move's own."""

    move: Move
    output: int
    path: Array  # (steps,)
    radius: Array  # (steps,): how far the log leaves the path open. It has no guarantee

    @cached_property
    def lag(self) -> FirstOrder:
        return FirstOrder.fit(self.path)

    @property
    def settles(self) -> bool:
        """False for an integrator, which enters the band in the last 5% of any test."""
        return self.settling_time < _SETTLED_BY * len(self.path)

    @property
    def dead_time(self) -> float | None:
        """None if it never moves, or runs away: only an integrator is the limit of a slow lag."""
        if not self.path.any() or not (self.settles or self.fit > _STRAIGHT):
            return None
        return max(self.lag.dead_time, 0.0)

    @property
    def moving(self) -> int:
        """The rows that show its course. A long flat end would flatter any fit."""
        return min(2 * self.settling_time + 5, len(self.path))

    @property
    def fit(self) -> float:
        """Of its first-order lag over those rows, in percent."""
        return float(fit_percent(self.path[: self.moving], self.lag.response(self.moving)))

    @property
    def shown(self) -> bool:
        """Whether it stands out from what the log leaves open."""
        begun = np.abs(self.path) > _BEGUN * np.abs(self.path).max()
        return bool((np.abs(self.path) > self.radius)[begun].any())

    @property
    def settling_time(self) -> int:
        """The rows until it stays within 5% of its last value."""
        away = np.abs(self.path - self.path[-1]) > _SETTLED * np.abs(self.path).max()
        return int(np.flatnonzero(away).max(initial=-1)) + 1


class Bode(NamedTuple):
    """The frequency response about the log's mean."""

    frequencies: Array  # in cycles a row
    responses: Complex  # (frequencies, n_y, n_u)
    radius: Array  # of a disc around each: what the log leaves open. 0 if that is not known


def bode(predictor: Predictor) -> Bode:
    """From a cycle in twice the log's length to one in two rows."""
    replay = predictor.require_replay("a frequency response")
    frequencies = np.geomspace(0.5 / max(len(replay.residuals), 10), 0.5, _FREQUENCIES)
    mean = np.zeros((replay.order, len(replay.units.mean)))
    kept, *others = frequency_responses(replay, mean, frequencies)
    squares = sum(np.square(np.abs(other - kept)) for other in others or [kept])
    return Bode(frequencies, kept, _BAND * np.sqrt(squares / max(len(others), 1)))


def moves(predictor: Predictor, levels: tuple[str, ...] = tuple(_LEVELS)) -> list[Move]:
    """For each input that the log moved. One with a few settings goes from each to the next."""
    found, ends = [], predictor.evidence.domain.ends[:, predictor.dimensions.n_y :]
    for index, (low, high) in enumerate(ends.T.tolist()):
        settings = [] if predictor.gaps is None else predictor.gaps.levels_of(index).tolist()
        for level in levels if high > low else ():
            if len(settings) > 1:
                place = int(_LEVELS[level] * (len(settings) - 1))
                before, after = settings[place : place + 2]
            else:
                before = low + (_LEVELS[level] - _SIZE / 2) * (high - low)
                after = before + _SIZE * (high - low)
            if len(settings) != 2 or level == "middle":
                found.append(Move(index, level, before, after))
    return found


@np.errstate(over="ignore", invalid="ignore")  # as an unstable plant does
def step_responses(predictor: Predictor) -> list[Response]:
    """From rest, at three levels if the model is nonlinear."""
    replay = predictor.require_replay("a step test")
    tried = moves(predictor, ("middle",) if replay.dynamics.linear else tuple(_LEVELS))
    if not tried:
        return []
    for length in _LENGTHS:
        steps = max(min(length, replay.longest), 2)
        rest = 0 if replay.dynamics.linear else steps  # a linear model's level does not matter
        history = rested(replay, _inputs(replay, tried)[0], rest)
        if not near_log(history[:, -1]):  # an unstable plant has no levels to rest at
            tried = moves(predictor, ("middle",))
            history = rested(replay, _inputs(replay, tried)[0], 0)
        found = _responses(replay, tried, _paths(replay, tried, history, steps))
        if steps < length or all(2 * own.settling_time < steps for own in found):
            break
    return found


def rested(replay: Replay, inputs: Array, steps: int) -> Array:
    """The history after `steps` rows at `inputs` (..., n_u), from the log's mean.

    All of it is standardised.
    """
    mean = np.zeros((*inputs.shape[:-1], replay.order, len(replay.units.mean)))
    return _held(replay.dynamics, mean, inputs, steps)[..., -replay.order :, :]


def near_log(rows: Array) -> bool:
    """Whether standardised rows are within reach of the logged ones."""
    return bool((np.abs(rows) <= _FAR).all())


def _held(dynamics: Dynamics, history: Array, inputs: Array, steps: int) -> Array:
    """`history` (..., order, channels), and then `steps` undisturbed rows at `inputs`."""
    rows, order = history, history.shape[-2]
    for done in range(0, steps, _STAGE):
        plan = inputs[..., None, :].repeat(min(_STAGE, steps - done), axis=-2)
        outputs = roll_out(dynamics, rows[..., -order:, :], plan)
        rows = np.concatenate([rows, np.concatenate([outputs, plan], axis=-1)], axis=-2)
        if np.ptp(rows[..., -order - 1 :, :], axis=-2).max() < _AT_REST:
            break
    return rows.take(np.arange(order + steps), axis=-2, mode="clip")  # rest lasts to the end


def _paths(replay: Replay, tried: list[Move], history: Array, steps: int) -> Array:
    """What each move adds to a held run, (moves, n_y, steps, 1 + models), the kept model first."""
    units, inputs = replay.units, _inputs(replay, tried)
    rows = _held(replay.dynamics, np.stack([history, history]), inputs, steps)
    held, moved = rows[..., -steps:, : units.n_y] * units.output_spread
    paths = [(moved - held).mT[..., None]]

    # Each move has two copies of every model, which start from that move's own history.
    count = replay.models.count
    start = units.mean + units.spread * history.repeat(2, axis=0)
    applied = np.tile(units.inputs(inputs).swapaxes(0, 1).reshape(2 * len(tried), -1), (count, 1))
    calm = np.zeros((steps, units.n_y, count, len(start)))
    rows = replay.run(np.tile(start, (count, 1, 1)), lambda step, outputs: applied, calm)[
        :, : units.n_y
    ]
    paths.append((rows[..., 1::2] - rows[..., ::2]).transpose(3, 1, 0, 2))
    return np.concatenate(paths, axis=-1)


def _inputs(replay: Replay, tried: list[Move]) -> Array:
    """Before and after the moves, standardised: (2, moves, n_u)."""
    return replay.units.plan(np.stack([move.inputs(replay) for move in tried], axis=1))


def _responses(replay: Replay, tried: list[Move], paths: Array) -> list[Response]:
    found, spreads = [], replay.units.output_spread
    for move, outputs in zip(tried, paths, strict=True):
        within = (np.abs(outputs[..., 0]) <= _FAR * spreads[:, None]).all(axis=0)
        steps = len(within) if within.all() else max(int(within.argmin()), 2)
        for output, variants in enumerate(outputs[:, :steps] / (move.after - move.before)):
            path, others = variants[:, 0], variants[:, 1:]
            radius = _BAND * np.sqrt(np.square(others - path[:, None]).mean(axis=1))
            found.append(Response(move, output, path, radius))
    return found

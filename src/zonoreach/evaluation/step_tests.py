"""Step and frequency tests on a model: the response of each output to each input."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.evaluation.first_order import FirstOrder
from zonoreach.evaluation.validation import fit_percent
from zonoreach.models.fleet.model import FleetModel
from zonoreach.models.fleet.prior import Posterior
from zonoreach.models.onestep.dynamics import roll_out
from zonoreach.models.onestep.replay import Replay
from zonoreach.models.onestep.series import Units
from zonoreach.models.protocols import Dynamics
from zonoreach.predictor import Predictor
from zonoreach.predictor.linearised import Complex, frequency_responses

_LEVELS = {"low": 0.2, "middle": 0.5, "high": 0.8}  # the step's centre, within the logged range
_STEP_SIZE = 0.2  # of that range
_LENGTHS = (120, 1000)  # steps. The second is for a plant that has not settled within the first
_BAND = 2.0  # times the plausible models' root mean square distance, which holds about 95% of them
_BEGUN, _SETTLED = 0.01, 0.05  # shares of a response's peak
_SETTLED_BY = 0.9  # of a test. With more, most of a slow lag's gain would be extrapolated
_RAMP_FIT = 95.0  # the fit from which a response that does not settle is taken for a ramp
_FREQUENCIES = 300  # fewer would miss a resonance, and lose count of the phase's turns
_FAR = 10.0  # standard deviations from the log's mean: a held plant has run away
_CHUNK = 40  # steps between two checks of whether a run has come to rest
_AT_REST = 1e-8  # standard deviations by which a run at rest may still move
_FLEET_DRAWS = 200  # from a plant's posterior. More make the band steadier, and take longer
_FLEET_COVERAGE = 0.95  # the share of them that the band holds


class Move(NamedTuple):
    """One input goes from one value to another, with the others at their logged means."""

    input: int
    level: str
    before: float
    after: float

    def inputs(self, units: Units) -> Array:
        """Return all inputs before and after the move, (2, n_u)."""
        inputs = np.tile(units.mean[units.n_y :], (2, 1))
        inputs[:, self.input] = self.before, self.after
        return inputs


@dataclass(frozen=True, eq=False)
class Response:
    """One output's step response, per unit that the input moved. The move is made in row 0."""

    move: Move
    output: int
    path: Array  # (steps,)
    radius: Array  # (steps,): the model's uncertainty about the path, without a guarantee

    @cached_property
    def lag(self) -> FirstOrder:
        return FirstOrder.fit(self.path)

    @property
    def settles(self) -> bool:
        """Whether it settles well before the test ends. An integrator does so only at 95%."""
        return self.settling_time < _SETTLED_BY * len(self.path)

    @property
    def dead_time(self) -> float | None:
        """The fitted dead time, or None if the response is zero, or unsettled and no ramp."""
        if not self.path.any() or not (self.settles or self.fit > _RAMP_FIT):
            return None
        return max(self.lag.dead_time, 0.0)

    @property
    def transient_rows(self) -> int:
        """The rows to fit and draw. A long flat end would flatter any fit."""
        return min(2 * self.settling_time + 5, len(self.path))

    @property
    def fit(self) -> float:
        """How well the first-order lag fits the transient, in percent."""
        rows = self.transient_rows
        return float(fit_percent(self.path[:rows], self.lag.response(rows)))

    @property
    def shown(self) -> bool:
        """Whether the response exceeds its uncertainty at some step, so that it is not zero."""
        begun = np.abs(self.path) > _BEGUN * np.abs(self.path).max()
        return bool((np.abs(self.path) > self.radius)[begun].any())

    @property
    def settling_time(self) -> int:
        """The rows until it stays near its last value, within 5% of its peak."""
        away = np.abs(self.path - self.path[-1]) > _SETTLED * np.abs(self.path).max()
        return int(np.flatnonzero(away).max(initial=-1)) + 1


class Bode(NamedTuple):
    """The frequency response about the log's mean."""

    frequencies: Array  # in cycles a row
    responses: Complex  # (frequencies, n_y, n_u)
    radius: Array  # of a disc of uncertainty around each response; 0 if that is not known


def bode(predictor: Predictor) -> Bode:
    """Return the frequency response, from one cycle in twice the log's length up to Nyquist."""
    replay = predictor.require_replay("a frequency response")
    frequencies = np.geomspace(0.5 / max(len(replay.residuals), 10), 0.5, _FREQUENCIES)
    mean = np.zeros((replay.order, len(replay.units.mean)))
    kept, *others = frequency_responses(replay, mean, frequencies)
    squares = sum(np.square(np.abs(other - kept)) for other in others or [kept])
    return Bode(frequencies, kept, _BAND * np.sqrt(squares / max(len(others), 1)))


def moves(predictor: Predictor, levels: tuple[str, ...] = tuple(_LEVELS)) -> list[Move]:
    """Return a step at each level for every input that moved in the log.

    An input with a few settings steps from one setting to the next.
    """
    logged_ranges = predictor.evidence.domain.ends[:, predictor.dimensions.n_y :]
    steps = []
    for index, (low, high) in enumerate(logged_ranges.T.tolist()):
        if not high > low:
            continue
        settings = [] if predictor.gaps is None else predictor.gaps.levels_of(index).tolist()
        for level in levels:
            if len(settings) == 2 and level != "middle":  # a switch has only one step
                continue
            if len(settings) > 1:
                place = int(_LEVELS[level] * (len(settings) - 1))
                before, after = settings[place : place + 2]
            else:
                before = low + (_LEVELS[level] - _STEP_SIZE / 2) * (high - low)
                after = before + _STEP_SIZE * (high - low)
            steps.append(Move(index, level, before, after))
    return steps


@np.errstate(over="ignore", invalid="ignore")  # as an unstable plant does
def step_responses(predictor: Predictor) -> list[Response]:
    """Step each input of a log's model from rest, at three levels if the model is nonlinear."""
    replay = predictor.require_replay("a step test")
    tested = moves(predictor, ("middle",) if replay.dynamics.linear else tuple(_LEVELS))
    if not tested:
        return []
    for length in _LENGTHS:
        steps = max(min(length, replay.longest), 2)
        rest = 0 if replay.dynamics.linear else steps  # a linear model's level does not matter
        history = _rested(replay, _inputs(replay, tested)[0], rest)
        if not (np.abs(history[:, -1]) <= _FAR).all():  # an unstable plant has no levels to rest at
            tested = moves(predictor, ("middle",))
            history = _rested(replay, _inputs(replay, tested)[0], 0)
        responses = _responses(replay, tested, _paths(replay, tested, history, steps))
        if steps < length or all(2 * response.settling_time < steps for response in responses):
            break
    return responses


@np.errstate(over="ignore", invalid="ignore")  # as an unstable draw does
def plant_responses(predictor: Predictor, outputs: Array, inputs: Array) -> list[Response]:
    """Step each input of the one plant of a fleet that has this history, for `order` rows.

    The model is the fleet's shrunk regression, and the band comes from its posterior.
    """
    assert isinstance(predictor.model, FleetModel)
    shrunk = predictor.model.shrunk
    units, lags = shrunk.features.units, shrunk.features.lags
    shape = predictor.dimensions
    held = np.tile(inputs[-1], (shape.horizon, 1))
    query = predictor.unwrapped(Query.of(outputs, inputs, held, shape))
    weights = shrunk.prior.weights(_mean_and_draws(shrunk.predict(query).posterior))
    responses = []
    for move in moves(predictor):
        before, after = units.plan(move.inputs(units))
        # The regression is linear in the outputs, so the difference does not depend on those.
        recent = np.tile(np.append(np.zeros(shape.n_y), before), (len(weights), lags, 1))
        still, moved = (
            shrunk.rolled_out(weights, recent, np.tile(plan, (len(weights), shape.order, 1)))
            for plan in (before, after)
        )
        paths = (moved - still) * units.output_spread / (move.after - move.before)
        radii = np.quantile(np.abs(paths[1:] - paths[0]), _FLEET_COVERAGE, axis=0)
        for output in range(shape.n_y):
            responses.append(Response(move, output, paths[0, :, output], radii[:, output]))
    return responses


def _mean_and_draws(posterior: Posterior) -> Array:
    """Return the posterior's mean, and then draws from it: (1 + draws, n_y, directions)."""
    normal = np.random.default_rng(0).normal(size=(1 + _FLEET_DRAWS, *posterior.mean.shape, 1))
    normal[0] = 0
    return np.asarray(posterior.mean + (np.linalg.cholesky(posterior.covariance) @ normal)[..., 0])


def _rested(replay: Replay, inputs: Array, steps: int) -> Array:
    """Return the history after `steps` rows at `inputs` (..., n_u), all standardised.

    The run starts from the log's mean.
    """
    mean = np.zeros((*inputs.shape[:-1], replay.order, len(replay.units.mean)))
    return _held(replay.dynamics, mean, inputs, steps)[..., -replay.order :, :]


def _held(dynamics: Dynamics, history: Array, inputs: Array, steps: int) -> Array:
    """Extend `history` (..., order, channels) by `steps` undisturbed rows at `inputs`."""
    rows, order = history, history.shape[-2]
    for done in range(0, steps, _CHUNK):
        plan = inputs[..., None, :].repeat(min(_CHUNK, steps - done), axis=-2)
        outputs = roll_out(dynamics, rows[..., -order:, :], plan)
        rows = np.concatenate([rows, np.concatenate([outputs, plan], axis=-1)], axis=-2)
        if np.ptp(rows[..., -order - 1 :, :], axis=-2).max() < _AT_REST:
            break
    return rows.take(np.arange(order + steps), axis=-2, mode="clip")  # rest lasts to the end


def _paths(replay: Replay, tested: list[Move], history: Array, steps: int) -> Array:
    """Return what each move adds to a held run, (moves, n_y, steps, 1 + models).

    The kept model comes first, and then the plausible ones.
    """
    units = replay.units
    inputs = _inputs(replay, tested)
    rows = _held(replay.dynamics, np.stack([history, history]), inputs, steps)
    held, moved = rows[..., -steps:, : units.n_y] * units.output_spread
    paths = [(moved - held).mT[..., None]]

    # Each move has two copies of every model, which start from that move's own history.
    count = replay.models.count
    start = units.mean + units.spread * history.repeat(2, axis=0)
    applied = np.tile(units.inputs(inputs).swapaxes(0, 1).reshape(2 * len(tested), -1), (count, 1))
    no_noise = np.zeros((steps, units.n_y, count, len(start)))
    runs = replay.run(np.tile(start, (count, 1, 1)), lambda step, outputs: applied, no_noise)
    held, moved = runs[:, : units.n_y, ..., ::2], runs[:, : units.n_y, ..., 1::2]
    paths.append((moved - held).transpose(3, 1, 0, 2))
    return np.concatenate(paths, axis=-1)


def _inputs(replay: Replay, tested: list[Move]) -> Array:
    """Return the standardised inputs before and after the moves, (2, moves, n_u)."""
    return replay.units.plan(np.stack([move.inputs(replay.units) for move in tested], axis=1))


def _responses(replay: Replay, tested: list[Move], paths: Array) -> list[Response]:
    """Scale the paths to a unit step, and cut each move's where the kept model runs away."""
    spreads = replay.units.output_spread
    responses = []
    for move, outputs in zip(tested, paths, strict=True):
        within = (np.abs(outputs[..., 0]) <= _FAR * spreads[:, None]).all(axis=0)
        steps = len(within) if within.all() else max(int(within.argmin()), 2)
        for output, variants in enumerate(outputs[:, :steps] / (move.after - move.before)):
            path, others = variants[:, 0], variants[:, 1:]
            radius = _BAND * np.sqrt(np.square(others - path[:, None]).mean(axis=1))
            responses.append(Response(move, output, path, radius))
    return responses

"""Gain margin, phase margin and peak sensitivity of a loop, in each of the plausible models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Indices, Mask, evenly
from zonoreach.models.onestep.departures import TIME_CONSTANTS
from zonoreach.models.onestep.replay import Replay
from zonoreach.predictor.controllers import PID, LinearController, OnOff
from zonoreach.predictor.controllers.parts import schedule
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.loop import Loop
from zonoreach.predictor.replayer import plausible_models

FREQUENCIES = np.geomspace(1e-4, np.pi, 400)  # radians a sample. More find a sharp peak better
_Z = np.exp(1j * FREQUENCIES)
_NUDGE = 0.05  # standard deviations. Less follows each wiggle of a nonlinear model
_MOST_LEVELS = 4  # at which a run is linearised. More see more of a ramp, and take longer


@dataclass(frozen=True, eq=False)
class Margins:
    """Each loop is broken at its input, with the others closed. Arrays are (cases, driven)."""

    sensitivity: Array  # (cases, driven, frequencies), complex: 1 / (1 + the loop's gain)

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")  # an unstable loop runs far
    def of(cls, loop: Loop) -> Margins | None:
        """Over the models and the levels where the run rests. None for a nonlinear controller."""
        replay, responses = loop.replayer.replay, []
        for controller, _ in loop.wiring.controllers:
            if not isinstance(controller, PID | LinearController):
                return None
            responses.append(controller.response(_Z, replay.units.n_y))
        control = np.concatenate(responses, axis=1)
        if replay.feedthrough:  # then a controller reads the row before
            control = control / _Z[:, None, None]

        ends = hold_ends(loop.wiring)
        ends = ends[::-1][evenly(len(ends), _MOST_LEVELS)]
        levels = np.vstack([trial.course.rows[ends] for trial in loop.trials])
        levels = levels[np.isfinite(levels).all(axis=1)]
        if not len(levels):
            levels = loop.replayer.history[-1:]
        plant = np.concatenate([plant_response(replay, row, loop.wiring.driven) for row in levels])
        closed = np.eye(control.shape[1]) + np.einsum("fuy,cfyv->cfuv", control, plant)
        return cls(np.linalg.inv(closed).diagonal(axis1=2, axis2=3).swapaxes(1, 2))

    @property
    def peak_sensitivity(self) -> Array:
        return np.asarray(np.abs(self.sensitivity).max(axis=-1))

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def gain_margin(self) -> Array:
        """The factor on the gain, nearest to 1, that takes the loop to instability."""
        gain = self._loop_gain
        gain[..., -1] = gain[..., -1].real  # as it is at the Nyquist frequency, but for rounding
        crossing, at = _crossings(gain.imag, gain)
        factors = np.where(crossing & (at.real < 0), -1 / at.real, np.inf)
        return _nearest(factors, np.abs(np.log(factors)))

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def phase_margin(self) -> Array:
        """In degrees, at the gain crossover where it is least."""
        crossing, at = _crossings(np.log(np.abs(self._loop_gain)), self._loop_gain)
        angles = np.where(crossing, np.angle(-at, deg=True), np.inf)
        return _nearest(angles, np.abs(angles))

    @property
    def _loop_gain(self) -> Array:
        return 1 / self.sensitivity - 1


def plant_response(replay: Replay, row: Array, places: list[int]) -> Array:
    """From some inputs to the outputs, about a steady `row`: (models, frequencies, n_y, inputs).

    It is in the data's units, and leaves out any play of the actuators.
    """
    models, units, order = plausible_models(replay, "a loop's margins"), replay.units, replay.order
    n_y, channels, level = units.n_y, len(row), (row - units.mean) / units.spread
    regressor = np.append(np.tile(level, order), level[n_y:])
    nudges = _NUDGE * np.eye(len(regressor))
    nudged = np.stack([regressor + nudges, regressor - nudges])
    changes = models.dynamics(nudged.reshape(-1, len(regressor))).reshape(2, -1, n_y)
    features = models.departures.without_state(nudged, changes)
    weights = models.whitener @ (models.mean + models.draws)
    on_features, on_means = np.split(weights, [features.shape[-1]], axis=1)
    slopes = (changes[0] - changes[1] + (features[0] - features[1]) @ on_features) / (2 * _NUDGE)

    # The transfer function from each channel to the outputs' next change.
    by_row = np.insert(slopes, [order * channels] * n_y, 0, axis=1)
    by_row = by_row.reshape(models.count, order + 1, channels * n_y)
    delays = _Z[:, None] ** -np.append(np.arange(order, 0, -1), 0 if replay.feedthrough else 1)
    pushes = (delays @ by_row).reshape(models.count, len(_Z), channels, n_y)
    means = delays[:, :1] / (TIME_CONSTANTS - (TIME_CONSTANTS - 1) / _Z[:, None])
    on_means = on_means.reshape(models.count, len(TIME_CONSTANTS), -1)
    pushes[:, :, n_y:] += (means @ on_means).reshape(models.count, len(_Z), -1, n_y)

    own = (1 - 1 / _Z)[:, None, None] * np.eye(n_y) - pushes[:, :, :n_y].mT
    driven = np.add(places, n_y)
    response = np.linalg.solve(own, pushes[:, :, driven].mT)
    return np.asarray(response * units.output_spread[:, None] / units.spread[driven])


def setpoints(controller: PID | OnOff, steps: int) -> Array:
    return np.array(list(map(schedule(controller.setpoint), range(steps))))


def hold_ends(wiring: Wiring, *, forecast: bool = True) -> Indices:
    """The rows before each change of a setpoint, a load or the forecast, and the last row."""
    steps = len(wiring.load)
    aimed = [own for own, _ in wiring.controllers if isinstance(own, PID | OnOff)]
    given = [wiring.load, wiring.forecast * forecast, *(setpoints(own, steps) for own in aimed)]
    changing = np.diff(np.column_stack(given), axis=0).any(axis=1)
    return np.append(np.flatnonzero(changing), steps - 1)


def _crossings(level: Array, values: Array) -> tuple[Mask, Array]:
    """Between which frequencies `level` reaches zero, and the `values` there by interpolation."""
    before, after = level[..., :-1], level[..., 1:]
    at = values[..., :-1] + before / (before - after) * np.diff(values)
    return (before * after <= 0) & (before != after), at


def _nearest(values: Array, distances: Array) -> Array:
    return np.take_along_axis(values, distances.argmin(axis=-1, keepdims=True), axis=-1)[..., 0]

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
from zonoreach.predictor.replayer import require_plausible

FREQUENCIES = np.geomspace(1e-4, np.pi, 400)  # radians a sample. More find a sharp peak better
_Z = np.exp(1j * FREQUENCIES)
_NUDGE = 0.05  # standard deviations. Less follows each wiggle of a nonlinear model
_MOST_LEVELS = 4  # at which a run is linearised. More see more of a ramp, and take longer


@dataclass(frozen=True, eq=False)
class Margins:
    """The margins of each driven input's loop, broken at that input with the others closed.

    A case is one plausible model at one level. The properties are (cases, driven).
    """

    sensitivity: Array  # (cases, driven, frequencies), complex: 1 / (1 + the loop's gain)

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")  # an unstable loop runs far
    def of(cls, loop: Loop) -> Margins | None:
        """Return the diagonal of (I + C P)⁻¹ where the run rests. None if C is not linear."""
        replay = loop.replayer.replay
        responses = []
        for controller, _ in loop.wiring.controllers:
            if not isinstance(controller, PID | LinearController):
                return None
            responses.append(controller.response(_Z, replay.units.n_y))
        control = np.concatenate(responses, axis=1)
        if replay.feedthrough:  # then a controller reads the row before
            control = control / _Z[:, None, None]

        ends = hold_ends(loop.wiring)
        ends = ends[::-1][evenly(len(ends), _MOST_LEVELS)]
        levels = np.vstack([simulation.course.rows[ends] for simulation in loop.simulations])
        levels = levels[np.isfinite(levels).all(axis=1)]
        if not len(levels):
            levels = loop.replayer.history[-1:]
        plant = np.concatenate([plant_response(replay, row, loop.wiring.driven) for row in levels])
        loop_gain = np.einsum("fuy,cfyv->cfuv", control, plant)
        sensitivity = np.linalg.inv(np.eye(control.shape[1]) + loop_gain)
        return cls(sensitivity.diagonal(axis1=2, axis2=3).swapaxes(1, 2))

    @property
    def peak_sensitivity(self) -> Array:
        return np.asarray(np.abs(self.sensitivity).max(axis=-1))

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def gain_margin(self) -> Array:
        """The factor on the gain, nearest to 1, that takes the loop to instability."""
        gain = self._loop_gain
        gain[..., -1] = gain[..., -1].real  # as it is at the Nyquist frequency, but for rounding
        crosses, gain_there = _crossings(gain.imag, gain)
        factors = np.where(crosses & (gain_there.real < 0), -1 / gain_there.real, np.inf)
        return _nearest(factors, np.abs(np.log(factors)))

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def phase_margin(self) -> Array:
        """The phase margin in degrees, at the gain crossover where it is least."""
        gain = self._loop_gain
        crosses, gain_there = _crossings(np.log(np.abs(gain)), gain)
        angles = np.where(crosses, np.angle(-gain_there, deg=True), np.inf)
        return _nearest(angles, np.abs(angles))

    @property
    def _loop_gain(self) -> Array:
        return 1 / self.sensitivity - 1


def plant_response(replay: Replay, row: Array, places: list[int]) -> Array:
    """Return each plausible model's frequency response from the inputs `places`, about `row`.

    It is (models, frequencies, n_y, inputs), in the data's units, and leaves out any play of the
    actuators. It takes its slopes over a wider step than `linearised.frequency_responses` does, so
    the two differ for a nonlinear model.
    """
    models = require_plausible(replay, "a loop's margins")
    units, order = replay.units, replay.order
    n_y, channels = units.n_y, len(row)

    # The slopes of the outputs' next change on the regressor, by central differences.
    level = (row - units.mean) / units.spread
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

    # If the outputs change by A(z) y + B(z) u, the response is ((1 - 1/z) I - A)⁻¹ B.
    on_outputs = (1 - 1 / _Z)[:, None, None] * np.eye(n_y) - pushes[:, :, :n_y].mT
    driven = np.add(places, n_y)
    response = np.linalg.solve(on_outputs, pushes[:, :, driven].mT)
    return np.asarray(response * units.output_spread[:, None] / units.spread[driven])


def setpoints(controller: PID | OnOff, steps: int) -> Array:
    """Return the controller's setpoint at each step."""
    setpoint_at = schedule(controller.setpoint)
    return np.array([setpoint_at(step) for step in range(steps)])


def hold_ends(wiring: Wiring, *, forecast: bool = True) -> Indices:
    """Return the rows before each change of a setpoint, a load or the forecast, and the last."""
    steps = len(wiring.load)
    signals = [wiring.load, wiring.forecast] if forecast else [wiring.load]
    for controller, _ in wiring.controllers:
        if isinstance(controller, PID | OnOff):
            signals.append(setpoints(controller, steps))
    changing = np.diff(np.column_stack(signals), axis=0).any(axis=1)
    return np.append(np.flatnonzero(changing), steps - 1)


def _crossings(level: Array, values: Array) -> tuple[Mask, Array]:
    """Mark between which frequencies `level` reaches zero, and interpolate `values` there."""
    before, after = level[..., :-1], level[..., 1:]
    interpolated = values[..., :-1] + before / (before - after) * np.diff(values)
    return (before * after <= 0) & (before != after), interpolated


def _nearest(values: Array, distances: Array) -> Array:
    return np.take_along_axis(values, distances.argmin(axis=-1, keepdims=True), axis=-1)[..., 0]

"""How far a log's plausible models differ on a query of the trained horizon, to first order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices, as_array, evenly
from zonoreach.data.query import Dimensions
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.unrolled import responses

CHECKED_STEPS = 4  # spread over the horizon; each costs time in every query
_NUMBERS = 2_000_000  # in the regressors of one chunk. More are no quicker, and take memory
# What to tell a user, by the kind of departure that matters most.
_CAUSES = {
    "weights": "the log does not determine this response; log more runs like this one",
    "gain": (
        "the plant's gains differ from the model's, as after a change that was only recalibrated; "
        "train again"
    ),
    "timetable": (
        "the inputs kept to a timetable in the log, and a load may have kept to it too, so their "
        "effects cannot be told apart; log that load as an input, or move the inputs at other times"
    ),
    "curve": (
        "the log leaves the response at these levels open, or shows a bend there that the model "
        "lacks, as at an actuator's end; log longer holds at these levels"
    ),
    "ends": (
        "the run goes past the logged range, where a nonlinear plant is not known; stay within "
        "it, or log that region"
    ),
    "delay": (
        "inputs from before the model's history still act, so it may lack a dead time; train with "
        "a higher order"
    ),
    "slow": (
        "the log does not rule out a slow response that the model lacks; ask for fewer steps, or "
        "log longer holds"
    ),
    "play": (
        "the log shows that an actuator sticks, has backlash or cannot move fast, and the model "
        "does not; make larger or slower moves, or log the actuator's position as the input"
    ),
}


def cause_of(kind: str, plausible: Plausible) -> str:
    """What to tell a user about a kind of departure. The weights also make up for some others."""
    if kind == "weights" and plausible.changed:
        return _CAUSES["gain"]
    if kind in ("weights", "curve") and plausible.periods:
        return _CAUSES["timetable"]
    return _CAUSES["play" if kind == "weights" and plausible.play else kind]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How far the models are from the kept one, in variances of the noise.

    It is taken at a few checks: each output at `CHECKED_STEPS` steps. A departure at one step acts
    on later ones as a disturbance would (the delta method). There are two parts. The spread is the
    models' variance. The shift is the square of their mean, over the variance of noise and spread.
    """

    shape: Dimensions
    plausible: Plausible
    effects: Array  # (checks, n_y, horizon): of a push on each output, in standard deviations
    shift_weight: Array  # (checks,): on the shift, so that one limit serves both parts

    @classmethod
    def of(cls, plausible: Plausible, linear: Narx, shape: Dimensions, noise: Array) -> Uncertainty:
        """From the kept model's `linear` part, and a square root of the `noise`'s covariance."""
        pushed, effects = responses(linear, shape), []
        for step in evenly(shape.horizon, CHECKED_STEPS):
            deviation = np.sqrt(np.square(pushed[: step + 1] @ noise).sum(axis=(0, 2)))
            acting = np.zeros((shape.n_y, shape.n_y, shape.horizon))
            acting[..., : step + 1] = np.moveaxis(pushed[step::-1], 0, -1)
            effects.append(acting / deviation[:, None, None])
        return cls(shape, plausible, np.vstack(effects), np.ones(1))

    def __call__(self, windows: Array) -> Array:
        """From standardised windows (..., rows, channels) with predictions, to the larger part."""
        if windows.ndim == 3 and len(windows) > 1 and len(windows) * self._places.size > _NUMBERS:
            return np.concatenate([self(part) for part in np.array_split(windows, 2)])
        features, pushes = self.departed(windows)
        spread = self.spread(features)
        # What the history already shows is in the calibration, so the mean counts from there.
        shift = np.square(self.effect(pushes - pushes[..., :1, :])) / (1 + spread)
        return as_array(np.maximum(spread, self.shift_weight * shift))

    def departed(self, windows: Array) -> tuple[Array, Array]:
        """At each step, the features without a state, and what the models' mean adds.

        A short run hardly moves the features that have a state.
        """
        plausible, regressors = self.plausible, self._regressors(windows)
        predicted = commanded = plausible.dynamics(regressors)
        if plausible.play:
            regressors = self._regressors(self._with_play(windows))
            predicted = plausible.dynamics(regressors)
        features = plausible.departures.without_state(regressors, predicted)
        return features, features @ self._mean_weights + (predicted - commanded)

    def spread(self, features: Array) -> Array:
        """The part that is due to the models' variance."""
        pushes = self.effects.reshape(-1, self.shape.horizon) @ features
        pushes = pushes.reshape(*features.shape[:-2], len(self.effects), len(self._draw_weights))
        return as_array(np.square(pushes @ self._draw_weights).sum(axis=-1))

    def cause(self, window: Array) -> str:
        """What matters most for one window, or "" if that is the spread of the linear weights."""
        plausible, shown = self.plausible, self._shown
        features, pushes = self.departed(window)
        white, spread = features @ plausible.whitener[shown, shown], self.spread(features)

        def size(pushes: Array) -> Array:
            return np.asarray(np.square(self.effect(pushes)).mean(axis=0))

        def shift(pushes: Array) -> Array:
            return self.shift_weight * size(pushes[None] - pushes[0]) / (1 + spread)

        own = {kind: plausible.departures.columns[kind] for kind in ("weights", "curve", "ends")}
        sizes = {kind: size(white[:, own[kind]] @ plausible.draws[:, own[kind]]) for kind in own}
        by_curve = white[:, own["curve"]] @ plausible.mean[own["curve"]]
        sizes["curve"] = np.maximum(sizes["curve"], shift(by_curve))
        sizes["timetable" if plausible.periods else "play"] = shift(pushes - by_curve)
        kind = max(sizes, key=lambda kind: sizes[kind].max())
        return "" if kind == "weights" else cause_of(kind, plausible)

    def _with_play(self, windows: Array) -> Array:
        """With the actuators' positions, if they stood at the oldest row's commands."""
        outputs, commands = windows[..., : self.shape.n_y], windows[..., self.shape.n_y :]
        positions = [commands[..., 0, :]]
        for row in range(1, windows.shape[-2]):
            positions.append(self.plausible.play.followed(positions[-1], commands[..., row, :]))
        return as_array(np.concatenate([outputs, np.stack(positions, axis=-2)], axis=-1))

    def effect(self, pushes: Array) -> Array:
        """From pushes (..., horizon, n_y) to what they add at each check."""
        flat = pushes.mT.reshape(*pushes.shape[:-2], self.effects[0].size)
        return as_array(flat @ self.effects.reshape(len(self.effects), -1).T)

    def _regressors(self, windows: Array) -> Array:
        flat = windows.reshape(*windows.shape[:-2], windows.shape[-2] * windows.shape[-1])
        return flat[..., self._places]

    @property
    def _shown(self) -> slice:
        return slice(self.plausible.departures.columns["ends"].stop)

    @cached_property
    def _mean_weights(self) -> Array:
        """The kept linear weights are best on held-out rows, unless they mimic a load or play."""
        plausible, shown = self.plausible, self._shown
        mean = plausible.mean[shown].copy()
        if not (plausible.periods or plausible.play):
            mean[plausible.departures.columns["weights"]] = 0
        return np.asarray(plausible.whitener[shown, shown] @ mean)

    @cached_property
    def _draw_weights(self) -> Array:
        """(n_y * features, models), scaled so that squares sum to a mean."""
        plausible, shown = self.plausible, self._shown
        weights = plausible.whitener[shown, shown] @ plausible.draws[:, shown]
        return np.asarray(weights.T.reshape(-1, plausible.count) / np.sqrt(plausible.count))

    @cached_property
    def _places(self) -> Indices:
        return regressor_places(self.shape)


def regressor_places(shape: Dimensions) -> Indices:
    """Where each step's regressor stands in a flattened window, (horizon, regressor size)."""
    channels = shape.n_y + shape.n_u
    past = shape.order * channels
    first = np.append(np.arange(past), past + np.arange(shape.n_y, channels))
    return np.asarray(first + channels * np.arange(shape.horizon)[:, None])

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
_CHUNK_SIZE = 2_000_000  # numbers in a chunk's regressors. More are no quicker, and take memory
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
    """Explain a kind of departure to a user. The weights also make up for some other kinds."""
    if kind == "weights" and plausible.changed:
        return _CAUSES["gain"]
    if kind in ("weights", "curve") and plausible.periods:
        return _CAUSES["timetable"]
    if kind == "weights" and plausible.play:
        return _CAUSES["play"]
    return _CAUSES[kind]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How far the models are from the kept one, in variances of the noise.

    It is taken at a few checks: each output at `CHECKED_STEPS` steps. What a departure adds to the
    outputs at one step, its *push*, acts on later steps as a disturbance would (the delta method).
    There are two parts. The spread is the models' variance. The shift is the square of their mean,
    over the variance of noise and spread.
    """

    shape: Dimensions
    plausible: Plausible
    effects: Array  # (checks, n_y, horizon): of a push on each output, in standard deviations
    shift_weight: Array  # (checks,): on the shift, so that one limit serves both parts

    @classmethod
    def of(cls, plausible: Plausible, linear: Narx, shape: Dimensions, noise: Array) -> Uncertainty:
        """Build it from the kept model's `linear` part, and a root of the `noise`'s covariance."""
        impulse_response = responses(linear, shape)
        effects = []
        for step in evenly(shape.horizon, CHECKED_STEPS):
            deviation = np.sqrt(np.square(impulse_response[: step + 1] @ noise).sum(axis=(0, 2)))
            effect = np.zeros((shape.n_y, shape.n_y, shape.horizon))
            effect[..., : step + 1] = np.moveaxis(impulse_response[step::-1], 0, -1)
            effects.append(effect / deviation[:, None, None])
        return cls(shape, plausible, np.vstack(effects), np.ones(1))

    def __call__(self, windows: Array) -> Array:
        """Return the larger of the spread and the weighted shift, (..., checks).

        `windows` is (..., rows, channels), standardised, with predictions after the history.
        """
        is_batch = windows.ndim == 3 and len(windows) > 1
        if is_batch and len(windows) * self._places.size > _CHUNK_SIZE:
            return np.concatenate([self(half) for half in np.array_split(windows, 2)])
        features, pushes = self.features_and_pushes(windows)
        spread = self.spread(features)
        # What the history already shows is in the calibration, so the mean counts from there.
        shift = np.square(self.effect(pushes - pushes[..., :1, :])) / (1 + spread)
        return as_array(np.maximum(spread, self.shift_weight * shift))

    def features_and_pushes(self, windows: Array) -> tuple[Array, Array]:
        """Return for each step the features without a state, and the push of the models' mean.

        A short run hardly moves the features that have a state.
        """
        plausible = self.plausible
        regressors = self._regressors(windows)
        predicted = commanded = plausible.dynamics(regressors)
        if plausible.play:
            regressors = self._regressors(self._with_play(windows))
            predicted = plausible.dynamics(regressors)
        features = plausible.departures.without_state(regressors, predicted)
        return features, features @ self._mean_weights + (predicted - commanded)

    def spread(self, features: Array) -> Array:
        """Return the models' variance at each check."""
        pushes = self.effects.reshape(-1, self.shape.horizon) @ features
        pushes = pushes.reshape(*features.shape[:-2], len(self.effects), len(self._draw_weights))
        return as_array(np.square(pushes @ self._draw_weights).sum(axis=-1))

    def cause(self, window: Array) -> str:
        """Explain what matters most for one window, or return "" if the linear weights do."""
        plausible, stateless = self.plausible, self._stateless
        columns = plausible.departures.columns
        features, pushes = self.features_and_pushes(window)
        whitened = features @ plausible.whitener[stateless, stateless]
        spread = self.spread(features)

        def mean_square(pushes: Array) -> Array:
            return np.asarray(np.square(self.effect(pushes)).mean(axis=0))

        def shift(pushes: Array) -> Array:
            return self.shift_weight * mean_square(pushes[None] - pushes[0]) / (1 + spread)

        sizes = {
            kind: mean_square(whitened[:, columns[kind]] @ plausible.draws[:, columns[kind]])
            for kind in ("weights", "curve", "ends")
        }
        by_curve = whitened[:, columns["curve"]] @ plausible.mean[columns["curve"]]
        sizes["curve"] = np.maximum(sizes["curve"], shift(by_curve))
        sizes["timetable" if plausible.periods else "play"] = shift(pushes - by_curve)
        kind = max(sizes, key=lambda kind: sizes[kind].max())
        return "" if kind == "weights" else cause_of(kind, plausible)

    def _with_play(self, windows: Array) -> Array:
        """Replace the commands by the actuators' positions, which start at the oldest command."""
        outputs, commands = windows[..., : self.shape.n_y], windows[..., self.shape.n_y :]
        positions = [commands[..., 0, :]]
        for row in range(1, windows.shape[-2]):
            positions.append(self.plausible.play.followed(positions[-1], commands[..., row, :]))
        return as_array(np.concatenate([outputs, np.stack(positions, axis=-2)], axis=-1))

    def effect(self, pushes: Array) -> Array:
        """Return what pushes (..., horizon, n_y) add at each check, (..., checks)."""
        flat = pushes.mT.reshape(*pushes.shape[:-2], self.effects[0].size)
        return as_array(flat @ self.effects.reshape(len(self.effects), -1).T)

    def _regressors(self, windows: Array) -> Array:
        flat = windows.reshape(*windows.shape[:-2], windows.shape[-2] * windows.shape[-1])
        return flat[..., self._places]

    @property
    def _stateless(self) -> slice:
        """The columns of the features without a state."""
        return slice(self.plausible.departures.columns["ends"].stop)

    @cached_property
    def _mean_weights(self) -> Array:
        """The models' mean weights on those features."""
        plausible, stateless = self.plausible, self._stateless
        mean = plausible.mean[stateless].copy()
        # The kept linear weights are best on held-out rows, unless they mimic a load or play.
        if not (plausible.periods or plausible.play):
            mean[plausible.departures.columns["weights"]] = 0
        return np.asarray(plausible.whitener[stateless, stateless] @ mean)

    @cached_property
    def _draw_weights(self) -> Array:
        """Each model's weights, (n_y * features, models), scaled so that squares sum to a mean."""
        plausible, stateless = self.plausible, self._stateless
        weights = plausible.whitener[stateless, stateless] @ plausible.draws[:, stateless]
        return np.asarray(weights.T.reshape(-1, plausible.count) / np.sqrt(plausible.count))

    @cached_property
    def _places(self) -> Indices:
        return regressor_places(self.shape)


def regressor_places(shape: Dimensions) -> Indices:
    """Locate each step's regressor in a flattened window, (horizon, regressor size)."""
    channels = shape.n_y + shape.n_u
    past = shape.order * channels
    first = np.append(np.arange(past), past + np.arange(shape.n_y, channels))
    return np.asarray(first + channels * np.arange(shape.horizon)[:, None])

"""A predictor's path without noise, for a plan of any length, as `predict` centres its tubes."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.onestep.model import OneStepModel
from zonoreach.online.rollouts import Rollouts
from zonoreach.predictor import Predictor


class Paths:
    """Up to the trained horizon it is the model's, and then that of the dynamics which replay.

    Each method is that of `Rollouts`, for both together.
    """

    def __init__(self, predictor: Predictor, model: OneStepModel) -> None:
        self._model, self._order, self._horizon = model, predictor.order, predictor.horizon
        self.near = self.far = Rollouts(model.dynamics, model.units, predictor.order)
        if (replay := predictor.replay) is not None:
            self.far = Rollouts(replay.dynamics, replay.units, predictor.order)

    @classmethod
    def of(cls, predictor: Predictor) -> Paths | None:
        """None if the model was fitted to each step of a plan, and so ends at its horizon."""
        return (
            cls(predictor, predictor.model) if isinstance(predictor.model, OneStepModel) else None
        )

    def __call__(self, history: Array, plans: Array) -> Array:
        near = self.near(history, plans[..., : self._horizon, :])
        if plans.shape[-2] <= self._horizon:
            return near
        path = self.far(history, plans)
        path[..., : self._horizon, :] = near
        return path

    def slopes(self, history: Array, inputs: Array, moves: Array) -> Array:
        rows = self._order + self._horizon
        near = self.near.slopes(history, inputs[:rows], moves[:rows])
        if len(inputs) <= rows:
            return near
        return np.concatenate([near, self.far.slopes(history, inputs, moves)[self._horizon :]])

    def corrected(self, rows: Array, guess: Array) -> Array:
        near = self.near.corrected(rows[: self._order + self._horizon], guess[: self._horizon])
        if len(guess) <= self._horizon:
            return near
        return np.concatenate([near, self.far.corrected(rows, guess)[self._horizon :]])

    def radius(self, outputs: Array, inputs: Array) -> Array:
        """Of the model's sets after a history, before they are calibrated, (horizon, n_y)."""
        spread, units = self._model.spread, self._model.units
        if not spread.varies:
            return spread.typical * units.output_spread
        return spread(units.standard(outputs, inputs[: self._order])) * units.output_spread

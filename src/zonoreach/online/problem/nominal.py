"""The nominal model: where a log's dynamics lead without noise, and their slopes to the inputs.

Everything is in the data's units. A row holds the outputs, and then the inputs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.models.onestep.dynamics import roll_out
from zonoreach.models.onestep.model import OneStepModel
from zonoreach.models.onestep.replay import Policy
from zonoreach.models.onestep.series import Units
from zonoreach.models.protocols import Dynamics
from zonoreach.predictor import Predictor

_PROBE = 1e-3  # standard deviations; well above the rounding of a float32 network


@dataclass(frozen=True, eq=False)
class Nominal:
    """Up to the trained horizon it is the model's, and then that of the dynamics which replay.

    Each method is that of `Rollouts`, for both together.
    """

    near: Rollouts | None  # None if each step was regressed on the plan: `far` then stands in
    far: Rollouts
    horizon: int

    @classmethod
    def of(cls, predictor: Predictor) -> Nominal | None:
        """None if the predictor has no one-step model at all, and so ends at its horizon."""
        near = far = None
        if isinstance(predictor.model, OneStepModel):
            near = far = Rollouts(predictor.model.dynamics, predictor.model.units, predictor.order)
        if (replay := predictor.replay) is not None:
            far = Rollouts(replay.dynamics, replay.units, predictor.order)
        return None if far is None else cls(near, far, predictor.horizon)

    def slopes(self, history: Array, inputs: Array, moves: Array) -> Array:
        rows = len(history) + self.horizon
        near = (self.near or self.far).slopes(history, inputs[:rows], moves[:rows])
        if len(inputs) <= rows:
            return near
        return np.concatenate([near, self.far.slopes(history, inputs, moves)[self.horizon :]])

    def corrected(self, rows: Array, guess: Array) -> Array:
        order, horizon = len(rows) - len(guess), self.horizon
        near = (self.near or self.far).corrected(rows[: order + horizon], guess[:horizon])
        if len(guess) <= horizon:
            return near
        return np.concatenate([near, self.far.corrected(rows, guess)[horizon:]])


class Rollouts:
    def __init__(self, dynamics: Dynamics, units: Units, order: int) -> None:
        self._dynamics, self.units, self._order = dynamics, units, order
        self._linear = dynamics.linear
        self._each: Array = np.zeros(0)  # the latest slopes of single steps, (steps, n_y, size)
        self._carry: Array | None = None  # what they make of a change to each step's outputs
        self._unrolled: dict[int, tuple[Array, Array]] = {}

    def __call__(self, history: Array, plans: Array) -> Array:
        """The outputs (..., steps, n_y) after rows (..., order, channels), under the plans."""
        if not self._linear:
            return self.rolled(history, plans)
        *batch, steps, _ = plans.shape
        offset, weights = self._matrix(steps)
        past = (history - self.units.mean).reshape(*batch, -1)
        ahead = (plans - self.units.mean[self.units.n_y :]).reshape(*batch, -1)
        moved = np.concatenate([past, ahead], axis=-1) @ weights
        return np.asarray(offset + moved.reshape(*batch, steps, -1))

    def rolled(self, history: Array, plans: Array) -> Array:
        """The same step by step, which is quicker for a length that is asked about only once."""
        history, plans = (history - self.units.mean) / self.units.spread, self.units.plan(plans)
        return self.units.outputs(roll_out(self._dynamics, history, plans))

    def slopes(self, history: Array, inputs: Array, moves: Array) -> Array:
        """How the outputs after one history change along each of some moves, (steps, n_y, count).

        `inputs`, (order + steps, n_u), start with the history's, and `moves` has one more axis. One
        batch of probes gives the slopes of every single step, which the chain rule then joins.
        """
        order, units, n_y = self._order, self.units, self.units.n_y
        outputs = np.vstack([history[:, :n_y], self.rolled(history, inputs[order:])])
        regressors = units.standard(outputs, inputs).ravel()[self._places(len(inputs) - order)]
        steps, size = regressors.shape
        regressors = regressors[: 1 if self._linear else steps, None]
        inward = np.where(regressors > 0, -_PROBE, _PROBE)  # past the log's range, terms are flat
        probed = regressors + inward * np.eye(1 + size, size, -1)
        changes = self._dynamics(probed.reshape(-1, size)).reshape(len(probed), -1, n_y)
        each = (changes[:, 1:] - changes[:, :1]).mT / inward
        self._each, self._carry = np.broadcast_to(each, (steps, n_y, size)), None

        moved = np.zeros((order + steps, len(units.mean), moves.shape[-1]))
        moved[:, n_y:] = moves / units.spread[n_y:, None]
        return np.asarray(self._chained(moved) * units.output_spread[:, None])

    def corrected(self, rows: Array, guess: Array) -> Array:
        """About the outputs that follow the history in `rows`, from a `guess` at them.

        It is one step of Newton's method, from the latest slopes, and takes all steps in one batch.
        """
        order, (steps, n_y) = self._order, guess.shape
        if self._linear or len(self._each) != steps:
            return self(rows[:order], rows[order:, n_y:])
        if self._carry is None:
            moved = np.zeros((order + steps, rows.shape[1], guess.size))
            moved[order:, :n_y] = np.eye(guess.size).reshape(steps, n_y, -1)
            self._carry = self._chained(moved)
        rows = rows.copy()
        rows[order:, :n_y] = guess
        rows = (rows - self.units.mean) / self.units.spread
        path = rows[order:, :n_y]
        missed = (
            rows[order - 1 : -1, :n_y] + self._dynamics(rows.ravel()[self._places(steps)]) - path
        )
        return self.units.outputs(path + self._carry @ missed.ravel())

    def under(self, policy: Policy, rows: Array, first: int, *, feedthrough: bool) -> Array:
        """Runs (count, order + steps, channels), in which a policy takes over at row `first`."""
        rows, order, n_y = rows.copy(), self._order, self.units.n_y
        for row in range(order - 1, rows.shape[1]):
            if feedthrough and row >= first:
                rows[:, row, n_y:] = policy(row - first, rows[:, row - 1, :n_y])
            if row >= order:
                rows[:, row, :n_y] = self(rows[:, row - order : row], rows[:, [row], n_y:])[:, 0]
            if not feedthrough and row >= first:
                rows[:, row, n_y:] = policy(row - first, rows[:, row, :n_y])
        return rows

    def _places(self, steps: int) -> Indices:
        """Where each step's regressors stand in flattened rows, (steps, size)."""
        channels, n_y = len(self.units.mean), self.units.n_y
        past = self._order * channels
        first = np.concatenate([np.arange(past), past + np.arange(n_y, channels)])
        return np.asarray(first + channels * np.arange(steps)[:, None])

    def _chained(self, moved: Array) -> Array:
        """The outputs' part of standardised moves of the rows, once each has acted on the later."""
        order, n_y, flat = self._order, self.units.n_y, moved.reshape(-1, moved.shape[-1])
        for step, places in enumerate(self._places(len(self._each))):
            row = order + step
            moved[row, :n_y] += moved[row - 1, :n_y] + self._each[step] @ flat[places]
        return moved[order:, :n_y]

    def _matrix(self, steps: int) -> tuple[Array, Array]:
        """Linear dynamics, rolled out once into an offset and a matrix."""
        if steps not in self._unrolled:
            channels = len(self.units.mean)
            past, n_u = self._order * channels, channels - self.units.n_y
            probes = np.eye(1 + past + steps * n_u, past + steps * n_u, -1)
            history = probes[:, :past].reshape(-1, self._order, channels)
            found = roll_out(self._dynamics, history, probes[:, past:].reshape(-1, steps, n_u))
            spread = self.units.spread
            sizes = np.append(
                np.tile(spread, self._order), np.tile(spread[self.units.n_y :], steps)
            )
            moved = ((found[1:] - found[0]) * self.units.output_spread).reshape(len(sizes), -1)
            self._unrolled[steps] = self.units.outputs(found[0]), moved / sizes[:, None]
        return self._unrolled[steps]

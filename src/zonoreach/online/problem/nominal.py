"""The nominal model: where a log's dynamics lead without noise, and their slopes to the inputs.

Everything is in the data's units. A run, (order + steps, channels), holds a history and a plan.
Each of its rows has the outputs, and then the inputs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.online import model
from zonoreach.predictor import Predictor

Policy = Callable[[int, Array], Array]  # from a step and outputs (count, n_y) to all inputs
# Of a signal's size, for finite differences. Less drowns in the rounding of a float32 network, and
# more blurs a curve.
PROBE = 1e-3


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
        near, order = model.near_model(predictor), predictor.order
        if (far := model.far_model(predictor) or near) is None:
            return None
        rolled = None if near is None else Rollouts(near, order)
        return cls(rolled, Rollouts(far, order), predictor.horizon)

    def slopes(self, run: Array, moves: Array) -> Array:
        return self._spliced(Rollouts.slopes, run, moves)

    def corrected(self, run: Array) -> Array:
        return self._spliced(Rollouts.corrected, run)

    def _spliced(self, method: Callable[..., Array], run: Array, *others: Array) -> Array:
        rows = self.far.order + self.horizon
        near = method(self.near or self.far, run[:rows], *others)
        if len(run) <= rows:
            return near
        return np.concatenate([near, method(self.far, run, *others)[self.horizon :]])


class Rollouts:
    def __init__(self, step: model.OneStep, order: int) -> None:
        self.step, self.order, self._n_y = step, order, step.n_y
        self._each: Array = np.zeros(0)  # the latest slopes of single steps, (steps, n_y, window)
        self._carry: Array | None = None  # what they make of a change to each step's outputs
        self._unrolled: dict[int, tuple[Indices, Array, Array]] = {}

    def __call__(self, runs: Array) -> Array:
        """The outputs (..., steps, n_y) after the histories. A linear model takes one product."""
        if not self.step.linear:
            return self.rolled(runs)
        if (rows := runs.shape[-2]) not in self._unrolled:
            self._unrolled[rows] = self._matrix(rows)
        (read, offset, weights), batch = self._unrolled[rows], runs.shape[:-2]
        moved = (runs - self.step.mean).reshape(*batch, -1).take(read, axis=-1) @ weights
        return np.asarray(offset + moved.reshape(*batch, *offset.shape))

    def rolled(self, runs: Array) -> Array:
        """The same step by step, which is quicker for a length that is asked about only once."""
        return self.step.rolled(runs[..., : self.order, :], runs[..., self.order :, self._n_y :])

    def slopes(self, run: Array, moves: Array) -> Array:
        """How a run's outputs change along moves of its inputs (rows, n_u, count).

        They are (steps, n_y, count). One batch of probes gives the slopes of every single step,
        which the chain rule then joins.
        """
        run, step, n_y = run.copy(), self.step, self._n_y
        run[self.order :, :n_y] = self.rolled(run)
        windows = self._windows(run)[: 1 if step.linear else None]
        count, size = len(windows), windows[0].size
        inward = np.where(windows > step.mean, -PROBE, PROBE)  # past the log, terms are flat
        inward = (inward * step.spread).reshape(count, 1, size)
        probed = windows.reshape(count, 1, size) + inward * np.eye(1 + size, size, -1)
        outputs = self.rolled(probed.reshape(-1, *windows.shape[1:])).reshape(count, -1, n_y)
        each = (outputs[:, 1:] - outputs[:, :1]).mT / inward
        self._each, self._carry = np.broadcast_to(each, (len(run) - self.order, n_y, size)), None
        return self._chained(np.pad(moves[: len(run)], ((0, 0), (n_y, 0), (0, 0))))

    def corrected(self, run: Array) -> Array:
        """About the outputs after the history, from the run's own guess at them.

        It is one step of Newton's method, from the latest slopes, and takes all steps in one batch.
        """
        guess = run[self.order :, : self._n_y]
        if self.step.linear or len(self._each) != len(guess):
            return self(run)
        if self._carry is None:
            moved = np.zeros((*run.shape, guess.size))
            moved[self.order :, : self._n_y] = np.eye(guess.size).reshape(*guess.shape, -1)
            self._carry = self._chained(moved)
        missed = self.rolled(self._windows(run))[:, 0] - guess
        return np.asarray(guess + self._carry @ missed.ravel())

    def under(self, policy: Policy, runs: Array, first: int, *, feedthrough: bool) -> Array:
        """A batch of runs with their outputs, in which a policy takes over at row `first`."""
        runs, order, n_y = runs.copy(), self.order, self._n_y
        for row in range(order - 1, runs.shape[1]):
            if feedthrough and row >= first:
                runs[:, row, n_y:] = policy(row - first, runs[:, row - 1, :n_y])
            if row >= order:
                runs[:, row, :n_y] = self(runs[:, row - order : row + 1])[:, 0]
            if not feedthrough and row >= first:
                runs[:, row, n_y:] = policy(row - first, runs[:, row, :n_y])
        return runs

    def _windows(self, run: Array) -> Array:
        """Each step as a run of its own, (steps, order + 1, channels)."""
        return run.take(np.arange(len(run) - self.order)[:, None] + np.arange(self.order + 1), 0)

    def _chained(self, moved: Array) -> Array:
        """The outputs' part of moves (rows, channels, count), once each has acted on the later."""
        for step, slopes in enumerate(self._each):
            window = moved[step : step + self.order + 1]
            window[-1, : self._n_y] += slopes @ window.reshape(-1, moved.shape[-1])
        return moved[self.order :, : self._n_y]

    def _matrix(self, rows: int) -> tuple[Indices, Array, Array]:
        """Linear dynamics, rolled out once: the entries that they read, an offset and weights."""
        mean, spread = (np.tile(part, (rows, 1)) for part in (self.step.mean, self.step.spread))
        spread[self.order :, : self._n_y] = 0  # the outputs to come are not read
        read, offset = np.flatnonzero(spread), self.rolled(mean)
        moves = np.diag(spread.ravel())[read]
        moved = self.rolled(mean + moves.reshape(-1, *mean.shape)) - offset
        return read, offset, moved.reshape(len(read), -1) / spread.ravel()[read, None]

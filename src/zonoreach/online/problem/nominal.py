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
    """The kept model up to the trained horizon, and then the dynamics that replay.

    Each method is that of `Rollouts`, spliced at the horizon.
    """

    near: Rollouts | None  # None if each step was regressed on the plan: `far` then stands in
    far: Rollouts
    horizon: int

    @classmethod
    def of(cls, predictor: Predictor) -> Nominal | None:
        """Return None if the predictor has no one-step model, and so ends at its horizon."""
        near = model.near_model(predictor)
        order = predictor.order
        far = model.far_model(predictor) or near
        if far is None:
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
    """Noise-free runs of one one-step model, and their slopes."""

    def __init__(self, step: model.OneStep, order: int) -> None:
        self.step, self.order, self._n_y = step, order, step.n_y
        self._jacobians: Array = np.zeros(0)  # the latest of each step, (steps, n_y, window)
        self._propagator: Array | None = None  # how those carry an error at one step to later ones
        self._unrolled: dict[int, tuple[Indices, Array, Array]] = {}

    def __call__(self, runs: Array) -> Array:
        """Return the outputs (..., steps, n_y) of runs. A linear model takes one product."""
        if not self.step.linear:
            return self.rolled(runs)
        rows = runs.shape[-2]
        if rows not in self._unrolled:
            self._unrolled[rows] = self._matrix(rows)
        read, offset, weights = self._unrolled[rows]
        batch = runs.shape[:-2]
        moved = (runs - self.step.mean).reshape(*batch, -1).take(read, axis=-1) @ weights
        return np.asarray(offset + moved.reshape(*batch, *offset.shape))

    def rolled(self, runs: Array) -> Array:
        """Do the same step by step, which is quicker for a length that is needed only once."""
        return self.step.rolled(runs[..., : self.order, :], runs[..., self.order :, self._n_y :])

    def slopes(self, run: Array, moves: Array) -> Array:
        """Return the slopes (steps, n_y, count) along moves of the inputs (rows, n_u, count).

        One batch of forward differences gives each step's Jacobian, and the chain rule joins them.
        """
        run = run.copy()
        step = self.step
        n_y = self._n_y
        run[self.order :, :n_y] = self.rolled(run)
        windows = self._windows(run)[: 1 if step.linear else None]
        count, size = len(windows), windows[0].size
        inward = np.where(windows > step.mean, -PROBE, PROBE)  # past the log, terms are flat
        inward = (inward * step.spread).reshape(count, 1, size)
        probed = windows.reshape(count, 1, size) + inward * np.eye(1 + size, size, -1)
        outputs = self.rolled(probed.reshape(-1, *windows.shape[1:])).reshape(count, -1, n_y)
        jacobians = (outputs[:, 1:] - outputs[:, :1]).mT / inward
        self._jacobians = np.broadcast_to(jacobians, (len(run) - self.order, n_y, size))
        self._propagator = None
        return self._chained(np.pad(moves[: len(run)], ((0, 0), (n_y, 0), (0, 0))))

    def corrected(self, run: Array) -> Array:
        """Approximate a run's outputs by one Newton step from its own guess at them.

        It uses the latest Jacobians, and takes all steps in one batch.
        """
        guess = run[self.order :, : self._n_y]
        if self.step.linear or len(self._jacobians) != len(guess):
            return self(run)
        if self._propagator is None:
            moved = np.zeros((*run.shape, guess.size))
            moved[self.order :, : self._n_y] = np.eye(guess.size).reshape(*guess.shape, -1)
            self._propagator = self._chained(moved)
        defects = self.rolled(self._windows(run))[:, 0] - guess
        return np.asarray(guess + self._propagator @ defects.ravel())

    def under(self, policy: Policy, runs: Array, first: int, *, feedthrough: bool) -> Array:
        """Fill in the outputs of a batch of runs, in which a policy takes over at row `first`."""
        runs = runs.copy()
        order = self.order
        n_y = self._n_y
        for row in range(order - 1, runs.shape[1]):
            if feedthrough and row >= first:
                runs[:, row, n_y:] = policy(row - first, runs[:, row - 1, :n_y])
            if row >= order:
                runs[:, row, :n_y] = self(runs[:, row - order : row + 1])[:, 0]
            if not feedthrough and row >= first:
                runs[:, row, n_y:] = policy(row - first, runs[:, row, :n_y])
        return runs

    def _windows(self, run: Array) -> Array:
        """Return each step as a run of its own, (steps, order + 1, channels)."""
        return run.take(np.arange(len(run) - self.order)[:, None] + np.arange(self.order + 1), 0)

    def _chained(self, moved: Array) -> Array:
        """Propagate moves (rows, channels, count) in place, and return those of the outputs."""
        for step, slopes in enumerate(self._jacobians):
            window = moved[step : step + self.order + 1]
            window[-1, : self._n_y] += slopes @ window.reshape(-1, moved.shape[-1])
        return moved[self.order :, : self._n_y]

    def _matrix(self, rows: int) -> tuple[Indices, Array, Array]:
        """Unroll linear dynamics into the entries that they read, an offset and weights."""
        mean, spread = (np.tile(part, (rows, 1)) for part in (self.step.mean, self.step.spread))
        spread[self.order :, : self._n_y] = 0  # the outputs to come are not read
        read = np.flatnonzero(spread)
        offset = self.rolled(mean)
        moves = np.diag(spread.ravel())[read]
        moved = self.rolled(mean + moves.reshape(-1, *mean.shape)) - offset
        return read, offset, moved.reshape(len(read), -1) / spread.ravel()[read, None]

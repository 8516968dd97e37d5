"""The linear one-step model: many candidates, averaged by how they do on held-out blocks."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.models.onestep.dynamics import Narx, log_error, rolled_errors
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.series import Blocks
from zonoreach.models.onestep.unrolled import linear_errors
from zonoreach.models.ridge import of_features

SHARES = (0.25, 0.5, 0.75, 1.0)  # of a new model in a blend. Each costs a rollout of every block
# The candidates. More of them suit more plants, and each costs a fit for every fold.
_DENSE = (1, 2, 3, 4, 6, 8, 12, 16, 20, 32, 48)  # newest values that are read one by one
_RIDGES = np.array([0.0, 3.0, 100.0])  # in one-step variances, on the newest values
_ROWS_A_FEATURE = 4  # at least. Fewer admit longer memories on a short log, which overfit
_MOST_FEATURES = 300  # more admit them on many channels, at a cost that grows as the cube
# How much is scored. More makes the choice steadier, and takes longer.
_WINDOWS, _SCORED = 200, 4000  # the most windows in each block, and their steps in all
_STEPS = 50  # and no further ahead than this
_FIRST_STEPS = 2000  # the most windows in each block, if only the first step counts
_OPERATIONS = 2e10  # for a Gram matrix. More use more rows of a very long log, and take longer
# A candidate whose log error is so much larger gets 1/e of the weight: of rollouts, and of the
# first step alone. More averages out chance, and lets poorer candidates in.
_TEMPERATURE, _FIRST_TEMPERATURE = 0.06, 0.001
_NEGLIGIBLE = 0.01  # of the largest weight. More leaves fewer terms to compute, and less averaging
# What each block's error counts for, oldest first.
_RECENCY = np.array([1, 1, 1, 2, 3]) / 8  # steeper suits a drifting plant, and trusts fewer rows
_DRAWS = 200  # of a bootstrap of those. More are steadier, and cost little


@dataclass(frozen=True, eq=False)
class Trial:
    """A linear candidate, fitted once for each fold and once to all rows."""

    lags: Lags
    stack: Narx
    errors: Array  # as from `Search.errors`

    @cached_property
    def score(self) -> float:
        return score(self.errors)


class Search:
    """Fits linear candidates to every fold, and scores models by their held-out rollouts."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        size = (blocks.order + 1) * blocks.series.channels
        most_rows = max(int(_OPERATIONS / size**2), 20_000)
        self.moments = blocks.moments(lambda regressors: regressors, most_rows)  # one for each fit
        self.rows = int(min(moments.count for moments in self.moments))
        self._steps = min(blocks.horizon, _STEPS)
        self._temperature = _TEMPERATURE
        self._weightings = _RECENCY[None]  # of the blocks, (draws, blocks)
        self._starts = self._scored_starts(min(_WINDOWS, _SCORED // self._steps))

    def one_step_ahead(self) -> Search:
        """Return a search that scores the first step alone, which feedback cannot flatter.

        Models differ far less there. So it scores more windows, and its weights are sharper. One
        odd block could then decide, so they are a mean over a Bayesian bootstrap of the blocks.
        """
        search = copy(self)
        search._steps = 1
        search._temperature = _FIRST_TEMPERATURE
        search._weightings = np.random.default_rng(0).dirichlet(len(_RECENCY) * _RECENCY, _DRAWS)
        search._starts = self._scored_starts(_FIRST_STEPS)
        return search

    def candidates(self, delays: tuple[int, ...], free: tuple[bool, ...]) -> list[Lags]:
        """List the choices of lags that the order and the number of rows allow."""
        order = self.blocks.order
        most_features = min(self.rows // _ROWS_A_FEATURE, _MOST_FEATURES)
        most_dense = max(most_features // self.blocks.series.channels, 1)
        candidates = [
            Lags(dense, tail, delays, free)
            for dense in sorted({*_DENSE, min(order, _DENSE[-1])})
            if dense <= most_dense
            for tail in sorted({0, min(20, order), order})
            if not tail or tail > dense
        ]
        return [lags for lags in candidates if lags.reach <= order]

    def noise(self, lags: Lags) -> Array:
        """Return each output's one-step residual variance under these lags."""
        basis = lags.basis(self.blocks.order)[0]
        return self.moments[-1].of_features(basis).residual_variance(lags.n_y)

    def least_squares(self, lags: Lags) -> Narx:
        """Fit all rows, without a ridge."""
        basis = lags.basis(self.blocks.order)[0]
        bias, weights = self.moments[-1].of_features(basis).ridge_path(np.zeros((1, lags.n_y)))
        return Narx(bias[0], basis @ weights[0])

    def trials(self, candidates: Sequence[Lags], ridges: Array = _RIDGES) -> list[Trial]:
        """Fit and score a stack for each candidate and each ridge."""
        fitted = []
        for lags in candidates:
            basis, staleness = lags.basis(self.blocks.order)
            basis = basis / staleness
            fits = of_features(self.moments, basis)
            penalties = ridges[:, None] * fits[-1].residual_variance(lags.n_y)
            paths = [fit.ridge_path(penalties) for fit in fits]
            biases, weights = (np.stack(parts, axis=1) for parts in zip(*paths, strict=True))
            stacks = map(Narx, biases[:, :, None], basis @ weights)
            fitted += [(lags, stack) for stack in stacks]
        if not fitted:
            return []
        errors = self._linear_errors([stack for _, stack in fitted])
        return [Trial(lags, stack, errors[index]) for index, (lags, stack) in enumerate(fitted)]

    def shares(self, errors: Sequence[Array]) -> Array:
        """Return softmax weights exp(-score / temperature), with negligible ones set to zero."""
        scores = np.array([self._weightings @ _by_block(model_errors) for model_errors in errors])
        weights = np.exp((scores.min(axis=0) - scores) / self._temperature)
        weights = (weights / weights.sum(axis=0)).mean(axis=1)
        weights[weights < _NEGLIGIBLE * weights.max()] = 0
        return np.asarray(weights / weights.sum())

    def averaged(self, trials: Sequence[Trial]) -> Narx:
        """Return the mean of the trials' stacks, weighted by `shares`."""
        weights = self.shares([trial.errors for trial in trials])
        biases = np.array([trial.stack.bias for trial in trials])
        slopes = np.array([trial.stack.weights for trial in trials])
        return Narx(np.tensordot(weights, biases, 1), np.tensordot(weights, slopes, 1))

    def best_blend(self, base: Narx, base_errors: Array, other: Narx) -> tuple[Narx, Array]:
        """Return the best of the stack `base` and its blends with `other`, and its `errors`."""
        blends = [base.blended(other, share) for share in SHARES]
        options = [(blend, self.errors(blend.unstacked())) for blend in blends]
        return min([(base, base_errors), *options], key=lambda option: score(option[1]))

    def errors(self, fits: Sequence[Narx]) -> Array:
        """Return the log RMS error of each fold on its held-out block, (blocks, steps)."""
        return np.array([self.errors_on(block, fits[block]) for block in range(len(self.blocks))])

    def errors_on(self, block: int, model: Narx) -> Array:
        """Return the log RMS error of one model on one block, (steps,)."""
        series, order = self.blocks.series, self.blocks.order
        windows = series.windows(self._starts[block], order, self._steps)
        return log_error(rolled_errors(model, windows, order, series.n_y))

    def _linear_errors(self, stacks: Sequence[Narx]) -> Array:
        """Return `errors` for many linear stacks at once, (stacks, blocks, steps)."""
        series, order = self.blocks.series, self.blocks.order
        by_fold = []
        for fold, starts in enumerate(self._starts):
            biases = np.array([stack.bias[fold] for stack in stacks])
            weights = np.array([stack.weights[fold] for stack in stacks])
            by_model = linear_errors(Narx(biases, weights), series, starts, order, self._steps)
            by_fold.append([log_error(errors) for errors in by_model])
        return np.swapaxes(by_fold, 0, 1)

    def _scored_starts(self, most: int) -> list[Indices]:
        return [starts[evenly(len(starts), most)] for starts in self.blocks.starts]


def score(errors: Array) -> float:
    """Reduce `Search.errors` to one number, in which newer blocks count for more."""
    return float(_RECENCY @ _by_block(errors))


def _by_block(errors: Array) -> Array:
    """Average the first step's log error with the mean over all steps."""
    return np.asarray((errors[:, 0] + errors.mean(axis=1)) / 2)


def best(trials: Sequence[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.score)

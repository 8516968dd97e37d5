"""The linear one-step model: many candidates, averaged by how they do on held-out blocks."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, evenly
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
    """Fits and scores linear candidates on some blocks."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, series = blocks, blocks.series
        size = (blocks.order + 1) * series.channels
        self.moments = blocks.moments(lambda rows: rows, max(int(_OPERATIONS / size**2), 20_000))
        self.rows = int(min(moments.count for moments in self.moments))
        self._steps, self._temperature = min(blocks.horizon, _STEPS), _TEMPERATURE
        self._weightings = _RECENCY[None]  # of the blocks, (draws, blocks)
        windows = min(_WINDOWS, _SCORED // self._steps)
        self._starts = [own[evenly(len(own), windows)] for own in blocks.starts]

    def one_step_ahead(self) -> Search:
        """The same, but it judges by the first step alone, which feedback cannot flatter.

        Models differ far less there. So it scores more windows, and its weights are sharper. One
        odd block could then decide, so they are a mean over a Bayesian bootstrap of the blocks.
        """
        search = copy(self)
        search._steps, search._temperature = 1, _FIRST_TEMPERATURE
        search._weightings = np.random.default_rng(0).dirichlet(len(_RECENCY) * _RECENCY, _DRAWS)
        search._starts = [own[evenly(len(own), _FIRST_STEPS)] for own in self.blocks.starts]
        return search

    def candidates(self, delays: tuple[int, ...], free: tuple[bool, ...]) -> list[Lags]:
        order, channels = self.blocks.order, self.blocks.series.channels
        most = min(self.rows // _ROWS_A_FEATURE, _MOST_FEATURES) // channels
        found = [
            Lags(dense, tail, delays, free)
            for dense in sorted({*_DENSE, min(order, _DENSE[-1])})
            if dense <= max(most, 1)
            for tail in sorted({0, min(20, order), order})
            if not tail or tail > dense
        ]
        return [lags for lags in found if lags.reach <= order]

    def noise(self, lags: Lags) -> Array:
        """The variance of each output's one-step error."""
        basis = lags.basis(self.blocks.order)[0]
        return self.moments[-1].of_features(basis).residual_variance(len(lags.free))

    def least_squares(self, lags: Lags) -> Narx:
        """The fit to all rows, without a ridge."""
        basis, none = lags.basis(self.blocks.order)[0], np.zeros((1, len(lags.free)))
        bias, weights = self.moments[-1].of_features(basis).ridge_path(none)
        return Narx(bias[0], basis @ weights[0])

    def trials(self, candidates: Sequence[Lags], ridges: Array = _RIDGES) -> list[Trial]:
        """One for each candidate and ridge."""
        fitted = []
        for lags in candidates:
            basis, staleness = lags.basis(self.blocks.order)
            basis = basis / staleness
            fits = of_features(self.moments, basis)
            penalties = ridges[:, None] * fits[-1].residual_variance(len(lags.free))
            paths = [fit.ridge_path(penalties) for fit in fits]
            biases, weights = (np.stack(parts, axis=1) for parts in zip(*paths, strict=True))
            stacks = map(Narx, biases[:, :, None], basis @ weights)
            fitted += [(lags, stack) for stack in stacks]
        return self.scored(fitted)

    def scored(self, fitted: Sequence[tuple[Lags, Narx]]) -> list[Trial]:
        """Stacks of linear models, all rolled out at once."""
        if not fitted:
            return []
        series, order, errors = self.blocks.series, self.blocks.order, []
        for fold, starts in enumerate(self._starts):
            biases = np.array([stack.bias[fold] for _, stack in fitted])
            weights = np.array([stack.weights[fold] for _, stack in fitted])
            rolled = linear_errors(Narx(biases, weights), series, starts, order, self._steps)
            errors.append([log_error(own) for own in rolled])
        by_trial = np.swapaxes(errors, 0, 1)
        return [Trial(*both, own) for both, own in zip(fitted, by_trial, strict=True)]

    def shares(self, errors: Sequence[Array]) -> Array:
        """Weights that fall off with the models' `errors`. Those too small to matter are zero."""
        scores = np.array([self._weightings @ _by_block(own) for own in errors])
        weights = np.exp((scores.min(axis=0) - scores) / self._temperature)
        weights = (weights / weights.sum(axis=0)).mean(axis=1)
        weights[weights < _NEGLIGIBLE * weights.max()] = 0
        return np.asarray(weights / weights.sum())

    def averaged(self, trials: Sequence[Trial]) -> Narx:
        """A stack with one model for each fit: the linear candidates' weighted mean."""
        weights = self.shares([trial.errors for trial in trials])
        biases = np.array([trial.stack.bias for trial in trials])
        slopes = np.array([trial.stack.weights for trial in trials])
        return Narx(np.tensordot(weights, biases, 1), np.tensordot(weights, slopes, 1))

    def best_blend(self, known: Narx, errors: Array, new: Narx) -> tuple[Narx, Array]:
        """Of two stacks, with its `errors`. Those of `known` are given, and it may be the best."""
        blends = [known.blended(new, share) for share in SHARES]
        tried = [(blend, self.errors(blend.unstacked())) for blend in blends]
        return min([(known, errors), *tried], key=lambda both: score(both[1]))

    def errors(self, fits: Sequence[Narx]) -> Array:
        """The logarithm of each fold's RMS error on its block, (blocks, steps)."""
        return np.array([self.errors_on(block, fits[block]) for block in range(len(self.blocks))])

    def errors_on(self, block: int, model: Narx) -> Array:
        """The same for one block, (steps,)."""
        series, order = self.blocks.series, self.blocks.order
        windows = series.windows(self._starts[block], order, self._steps)
        return log_error(rolled_errors(model, windows, order, series.n_y))


def score(errors: Array) -> float:
    """From `Search.errors`."""
    return float(_RECENCY @ _by_block(errors))


def _by_block(errors: Array) -> Array:
    """Half is the first step's error, and half that of all steps."""
    return np.asarray((errors[:, 0] + errors.mean(axis=1)) / 2)


def best(trials: Sequence[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.score)

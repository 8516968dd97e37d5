"""Fitting a Gaussian process to what a one-step model leaves, along the axes that matter.

A plant bends along a few combinations of its recent values, such as a speed or a difference of
two levels. So the process is fitted a few times over, and each time its axes are turned to where
the last one was most curved (a recursive feature machine, arXiv:2212.13881).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.gaussian_process import GaussianProcess
from zonoreach.models.onestep.lags import Lags, moving_forms
from zonoreach.models.onestep.search import Search
from zonoreach.models.ridge import JITTER, penalised
from zonoreach.models.whitening import whitener

_VALUES = 20  # about so many are read, from three rows at least. More see further, and blur bends
_FAINT = 1.0  # a variance, as in `whitener`. Less finds bends along faint axes, and magnifies noise
_WIDTH = 2.0  # of a kernel, over the spread of the log's rows. Less bends sharper, and fades sooner
_TURNS = 2  # of the axes. Each aims them better, and costs a fit
_SHARPNESS = 0.45  # an axis grows with this power of its curvature. More drops weak bends
_TURNING_RIDGE = 0.003  # too little for predictions from a noisy log, but it keeps the bends sharp
_RIDGES = np.logspace(-8, 1, 19)  # the noise's variance over the process's. Each costs a solution
_LINEAR_RIDGE = 0.3  # in one-step variances. More holds the linear part to what it was
_TEMPERATURE = (
    0.01  # as in `Search`, for the ridges. More averages out chance, and lets poor ones in
)
# More of each of these fit more steadily, and take longer.
_TURNING_ROWS, _MOST_ROWS = 4000, 12_000  # that turn the axes, and that set the weights
_MOST_LINEAR = 64  # recent values whose linear weights are fitted anew
_PARTS = 3  # stretches of rows that take turns judging the ridges
_POOL = 1000  # rows among which centres are drawn, and at which slopes are taken


def with_process(search: Search, lags: Lags, known: Narx, fit: int) -> Narx:
    """The linear model `known`, corrected by a process from the rows of one fit alone."""
    series, order = search.blocks.series, search.blocks.order
    rows = search.blocks.rows_of(fit)
    rows = rows[evenly(len(rows), _MOST_ROWS)]
    regressors = series.regressors(rows, order)
    forms = _white(regressors, lags.recent(order, max(_VALUES // series.channels, 3)))
    if not forms.size:  # nothing has moved
        return known
    # The linear part is fitted anew beside the process, since it has taken up some curvature.
    dense = max(min(lags.dense, _MOST_LINEAR // series.channels), 1)
    basis, staleness = replace(lags, dense=dense, tail=max(lags.tail, lags.dense)).basis(order)
    linear, left = basis / staleness, series.changes(rows) - known(regressors)
    noise = np.exp(np.log(left.var(axis=0) + 1e-14).mean())
    table = _Table(regressors @ forms, regressors @ linear, left, _LINEAR_RIDGE * noise)

    some = table.thinned(_TURNING_ROWS)
    axes: Array = np.eye(forms.shape[1])
    for _ in range(_TURNS):
        axes = some.curved_axes(some.rough_process(axes))
    found = table.fit(axes)
    process = GaussianProcess(
        forms @ found.process.forms, found.process.centers, found.process.weights
    )
    return Narx(known.bias + found.bias, known.weights + linear @ found.slopes, (process,))


@dataclass(frozen=True, eq=False)
class _Fit:
    bias: Array
    slopes: Array  # of the table's linear features
    process: GaussianProcess  # of its values


@dataclass(frozen=True, eq=False)
class _Table:
    values: Array  # (rows, ·): what the process reads
    linear: Array  # (rows, ·)
    targets: Array  # (rows, n_y)
    linear_ridge: float

    def thinned(self, most: int) -> _Table:
        some = evenly(len(self.values), most)
        return _Table(self.values[some], self.linear[some], self.targets[some], self.linear_ridge)

    def rough_process(self, axes: Array) -> GaussianProcess:
        """Quickly, with random centres and a fixed ridge. It only shows where the plant bends."""
        axes, points = self._scaled(axes)
        centers = np.random.default_rng(0).permutation(points)[: _kernel_count(len(points))]
        process = GaussianProcess(axes, centers, np.zeros((len(centers), 0)))
        rows = np.column_stack([np.ones(len(points)), self.linear, process.kernels(points)])
        known = 1 + self.linear.shape[1]
        system = rows.T @ rows + JITTER * len(rows) * np.eye(rows.shape[1])
        system[1:known, 1:known] += self.linear_ridge * np.eye(known - 1)
        system[known:, known:] += _TURNING_RIDGE * process.kernels(centers)
        return process.weighted(np.linalg.solve(system, rows.T @ self.targets)[known:])

    def fit(self, axes: Array) -> _Fit:
        (axes, points), n_y = self._scaled(axes), self.targets.shape[1]
        centers = _spread_out(points, _kernel_count(len(points)))
        process = GaussianProcess(axes, centers, np.zeros((len(centers), n_y)))
        # In these coordinates a plain ridge is the process's prior (Nyström's approximation).
        prior = np.linalg.cholesky(process.kernels(centers) + 1e-9 * np.eye(len(centers)))
        white, first = np.linalg.inv(prior).T, self.linear.shape[1]

        def gram(own: Indices) -> Array:
            kernels = process.kernels(points[own]) @ white
            rows = np.column_stack(
                [np.ones(len(own)), self.linear[own], kernels, self.targets[own]]
            )
            return np.asarray(rows.T @ rows)

        grams = np.array([gram(own) for own in np.array_split(np.arange(len(points)), _PARTS)])
        solution = _cross_validated(grams, first, n_y, self.linear_ridge)
        bias, slopes, heights = np.split(solution, [1, 1 + first])
        return _Fit(bias[0], slopes, process.weighted(white @ heights))

    def curved_axes(self, process: GaussianProcess) -> Array:
        """The axes along which the slopes of `process` vary, each as long as it deserves."""
        points = process.points(self.values[evenly(len(self.values), _POOL)])
        slopes = process.slopes(points) @ process.forms.T
        slopes = slopes - slopes.mean(axis=1, keepdims=True)
        slopes = np.concatenate(slopes / (self.targets.std(axis=0)[:, None, None] + 1e-12))
        sizes, axes = np.linalg.eigh(slopes.T @ slopes)
        return np.asarray(axes * (sizes.clip(0) + 1e-6 * sizes[-1] + 1e-100) ** _SHARPNESS)

    def _scaled(self, axes: Array) -> tuple[Array, Array]:
        """The axes in widths of a kernel, and the rows along them."""
        axes = axes / (_WIDTH * np.sqrt((self.values @ axes).var(axis=0).sum()))
        return axes, self.values @ axes


def _cross_validated(grams: Array, first: int, n_y: int, linear_ridge: float) -> Array:
    """The bias and the weights, from the Gram matrices of some stretches of a table.

    Each output takes a mean over the ridges that predict each stretch well from the others.
    """
    whole, squares = grams.sum(axis=0), 0.0
    for gram in grams:
        solutions = _ridge_path(whole - gram, first, n_y, linear_ridge)
        predicted = gram[:-n_y, :-n_y] @ solutions - 2 * gram[:-n_y, -n_y:]
        squares = squares + np.diag(gram)[-n_y:] + (solutions * predicted).sum(axis=1)
    errors = np.log(np.maximum(squares, 1e-14)) / 2
    shares = np.exp((errors.min(axis=0) - errors) / _TEMPERATURE)
    shares /= shares.sum(axis=0)
    return np.asarray((shares[:, None] * _ridge_path(whole, first, n_y, linear_ridge)).sum(axis=0))


def _ridge_path(gram: Array, first: int, n_y: int, linear_ridge: float) -> Array:
    """The bias and the weights for each ridge, (ridges, columns, n_y).

    The `first` columns after the constant are linear, and keep a ridge of their own.
    """
    known = slice(1 + first)
    penalties = np.append(0, np.full(first, linear_ridge)) + JITTER * max(gram[0, 0], 1)
    explained = np.linalg.solve(gram[known, known] + np.diag(penalties), gram[known, 1 + first :])
    left = gram[1 + first :, 1 + first :] - gram[1 + first :, known] @ explained
    curved = penalised(left[:-n_y, :-n_y], left[:-n_y, -n_y:], _RIDGES[:, None])
    return np.concatenate([explained[:, -n_y:] - explained[:, :-n_y] @ curved, curved], axis=1)


def _white(regressors: Array, forms: Array) -> Array:
    """Uncorrelated combinations of those forms that have moved."""
    forms = moving_forms(regressors, forms)
    values = regressors @ forms
    return np.asarray(forms @ whitener(values - values.mean(axis=0), _FAINT))


def _kernel_count(rows: int) -> int:
    """About 200. A short log cannot support so many, and a long one gains from more."""
    return min(rows // 4 + 1, max(rows // 30, 200))


def _spread_out(points: Array, count: int) -> Array:
    """Some of the points, drawn as k-means++ does, so that rarely visited regions get theirs."""
    rng = np.random.default_rng(0)
    pool = rng.permutation(points)[:_POOL]
    near = pool - pool.mean(axis=0)  # near zero, where squares lose little to rounding
    squares = np.square(near).sum(axis=1)
    chosen, nearest = [0], np.full(len(pool), np.inf)
    for draw in rng.random(count - 1):
        nearest = np.minimum(nearest, squares + squares[chosen[-1]] - near @ (2 * near[chosen[-1]]))
        chances = nearest.clip(0).cumsum()
        chosen.append(int(np.searchsorted(chances, draw * chances[-1])))
    return np.asarray(pool[np.unique(chosen)])

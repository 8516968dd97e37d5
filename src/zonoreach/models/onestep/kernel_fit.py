"""Fitting a Gaussian process to what a one-step model leaves, along the axes that matter.

A plant bends along a few combinations of its recent values, such as a speed or a difference of
two levels. So the process is fitted a few times over, and each time its axes are turned to where
the last one was most curved (a recursive feature machine, arXiv:2212.13881).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.gaussian_process import GaussianProcess
from zonoreach.models.onestep.lags import Lags, moving_forms
from zonoreach.models.onestep.search import Search
from zonoreach.models.ridge import JITTER, gram_matrix, solve_ridge
from zonoreach.models.whitening import whitener

_VALUES = 20  # about so many are read, from three rows at least. More see further, and blur bends
_FAINT = 1.0  # a variance, as in `whitener`. Less finds bends along faint axes, and magnifies noise
_WIDTH = 2.0  # of a kernel, over the spread of the log's rows. Less bends sharper, and fades sooner
_TURNS = 2  # of the axes. Each aims them better, and costs a fit
_SHARPNESS = 0.45  # an axis grows with this power of its curvature. More drops weak bends
_TURNING_RIDGE = 0.003  # too little for predictions from a noisy log, but it keeps the bends sharp
_RIDGES = np.logspace(-8, 1, 19)  # the noise's variance over the process's. Each costs a solution
_LINEAR_RIDGE = 0.3  # in one-step variances. More holds the linear part to what it was
_TEMPERATURE = 0.01  # as in `Search`. More averages out chance, and lets poor ridges in
# More of each of these fit more steadily, and take longer.
_TURNING_ROWS = 4000  # that turn the axes
_MOST_ROWS = 12_000  # that set the weights
_MOST_LINEAR = 64  # recent values whose linear weights are fitted anew
_PARTS = 3  # stretches of rows that take turns judging the ridges
_POOL = 1000  # rows among which centres are drawn, and at which slopes are taken


def with_process(search: Search, lags: Lags, model: Narx, fit: int) -> Narx:
    """Add a Gaussian process to the linear `model`, from the rows that one `fit` may see."""
    series, order = search.blocks.series, search.blocks.order
    rows = search.blocks.rows_of(fit)
    rows = rows[evenly(len(rows), _MOST_ROWS)]
    regressors = series.regressors(rows, order)
    forms = _whitened(regressors, lags.recent(order, max(_VALUES // series.channels, 3)))
    if not forms.size:  # nothing has moved
        return model
    # The linear part is fitted anew beside the process, since it has taken up some curvature.
    dense = max(min(lags.dense, _MOST_LINEAR // series.channels), 1)
    basis, staleness = replace(lags, dense=dense, tail=max(lags.tail, lags.dense)).basis(order)
    linear = basis / staleness
    residuals = series.changes(rows) - model(regressors)
    noise = np.exp(np.log(residuals.var(axis=0) + 1e-14).mean())
    table = _Table(regressors @ forms, regressors @ linear, residuals, _LINEAR_RIDGE * noise)

    sample = table.thinned(_TURNING_ROWS)
    axes: Array = np.eye(forms.shape[1])
    for _ in range(_TURNS):
        axes = sample.curved_axes(sample.rough_process(axes))
    bias, slopes, process = table.fit(axes)
    process = replace(process, forms=forms @ process.forms)
    return Narx(model.bias + bias, model.weights + linear @ slopes, (process,))


@dataclass(frozen=True, eq=False)
class _Table:
    values: Array  # (rows, ·): what the process reads
    linear: Array  # (rows, ·)
    targets: Array  # (rows, n_y)
    linear_ridge: float

    def thinned(self, most: int) -> _Table:
        rows = evenly(len(self.values), most)
        return _Table(self.values[rows], self.linear[rows], self.targets[rows], self.linear_ridge)

    def rough_process(self, axes: Array) -> GaussianProcess:
        """Fit a process with random centres and a fixed ridge, only to see where it bends."""
        axes, points = self._scaled(axes)
        centers = np.random.default_rng(0).permutation(points)[: _kernel_count(len(points))]
        process = GaussianProcess(axes, centers, np.zeros((len(centers), 0)))
        rows = np.column_stack([np.ones(len(points)), self.linear, process.kernels(points)])
        first_kernel = 1 + self.linear.shape[1]
        system = rows.T @ rows + JITTER * len(rows) * np.eye(rows.shape[1])
        system[1:first_kernel, 1:first_kernel] += self.linear_ridge * np.eye(first_kernel - 1)
        system[first_kernel:, first_kernel:] += _TURNING_RIDGE * process.kernels(centers)
        return process.weighted(np.linalg.solve(system, rows.T @ self.targets)[first_kernel:])

    def fit(self, axes: Array) -> tuple[Array, Array, GaussianProcess]:
        """Fit the bias, the slopes of the linear features, and a process along these axes."""
        axes, points = self._scaled(axes)
        n_y = self.targets.shape[1]
        n_linear = self.linear.shape[1]
        centers = _kmeans_seeds(points, _kernel_count(len(points)))
        process = GaussianProcess(axes, centers, np.zeros((len(centers), n_y)))
        # In these coordinates a plain ridge is the process's prior (Nyström's approximation).
        prior = np.linalg.cholesky(process.kernels(centers) + 1e-9 * np.eye(len(centers)))
        white = np.linalg.inv(prior).T
        grams = [
            gram_matrix(
                self.linear[rows], process.kernels(points[rows]) @ white, self.targets[rows]
            )
            for rows in np.array_split(np.arange(len(points)), _PARTS)
        ]
        solution = _cross_validated(np.array(grams), n_linear, n_y, self.linear_ridge)
        bias, slopes, heights = np.split(solution, [1, 1 + n_linear])
        return bias[0], slopes, process.weighted(white @ heights)

    def curved_axes(self, process: GaussianProcess) -> Array:
        """Return the principal axes of the process's gradients, longer where those vary more."""
        points = process.points(self.values[evenly(len(self.values), _POOL)])
        slopes = process.slopes(points) @ process.forms.T
        slopes = slopes - slopes.mean(axis=1, keepdims=True)
        slopes = np.concatenate(slopes / (self.targets.std(axis=0)[:, None, None] + 1e-12))
        sizes, axes = np.linalg.eigh(slopes.T @ slopes)
        return np.asarray(axes * (sizes.clip(0) + 1e-6 * sizes[-1] + 1e-100) ** _SHARPNESS)

    def _scaled(self, axes: Array) -> tuple[Array, Array]:
        """Return the axes in widths of a kernel, and the rows along them."""
        axes = axes / (_WIDTH * np.sqrt((self.values @ axes).var(axis=0).sum()))
        return axes, self.values @ axes


def _cross_validated(grams: Array, n_linear: int, n_y: int, linear_ridge: float) -> Array:
    """Fit the bias and the weights, from the Gram matrices of some stretches of a table.

    Each output takes a mean over the ridges that predict each stretch well from the others.
    """
    whole = grams.sum(axis=0)
    squares = 0.0
    for gram in grams:  # |y - Xw|² = yᵀy + wᵀ(XᵀXw - 2Xᵀy)
        solutions = _ridge_path(whole - gram, n_linear, n_y, linear_ridge)
        xx, xy = gram[:-n_y, :-n_y], gram[:-n_y, -n_y:]
        yy = np.diag(gram)[-n_y:]
        squares = squares + yy + (solutions * (xx @ solutions - 2 * xy)).sum(axis=1)
    errors = np.log(np.maximum(squares, 1e-14)) / 2
    shares = np.exp((errors.min(axis=0) - errors) / _TEMPERATURE)
    shares /= shares.sum(axis=0)
    solutions = _ridge_path(whole, n_linear, n_y, linear_ridge)
    return np.asarray((shares[:, None] * solutions).sum(axis=0))


def _ridge_path(gram: Array, n_linear: int, n_y: int, linear_ridge: float) -> Array:
    """Fit the bias and the weights for each ridge on the kernels, (ridges, columns, n_y).

    The constant and the linear columns keep one ridge, so a Schur complement takes them out first.
    """
    linear = slice(1 + n_linear)
    rest = slice(1 + n_linear, None)
    penalties = np.append(0, np.full(n_linear, linear_ridge)) + JITTER * max(gram[0, 0], 1)
    on_linear = np.linalg.solve(gram[linear, linear] + np.diag(penalties), gram[linear, rest])
    schur = gram[rest, rest] - gram[rest, linear] @ on_linear
    heights = solve_ridge(schur[:-n_y, :-n_y], schur[:-n_y, -n_y:], _RIDGES[:, None])
    slopes = on_linear[:, -n_y:] - on_linear[:, :-n_y] @ heights
    return np.concatenate([slopes, heights], axis=1)


def _whitened(regressors: Array, forms: Array) -> Array:
    """Return uncorrelated combinations of those forms that have moved."""
    forms = moving_forms(regressors, forms)
    values = regressors @ forms
    return np.asarray(forms @ whitener(values - values.mean(axis=0), _FAINT))


def _kernel_count(rows: int) -> int:
    """Return about 200. A short log cannot support so many, and a long one gains from more."""
    return min(rows // 4 + 1, max(rows // 30, 200))


def _kmeans_seeds(points: Array, count: int) -> Array:
    """Draw up to `count` of the points by k-means++, so that rarely visited regions get some."""
    rng = np.random.default_rng(0)
    pool = rng.permutation(points)[:_POOL]
    centred = pool - pool.mean(axis=0)  # near zero, where squares lose little to rounding
    squares = np.square(centred).sum(axis=1)
    chosen = [0]
    nearest = np.full(len(pool), np.inf)  # each point's squared distance from the chosen ones
    for draw in rng.random(count - 1):
        last = chosen[-1]
        nearest = np.minimum(nearest, squares + squares[last] - centred @ (2 * centred[last]))
        chances = nearest.clip(0).cumsum()
        chosen.append(int(np.searchsorted(chances, draw * chances[-1])))
    return np.asarray(pool[np.unique(chosen)])

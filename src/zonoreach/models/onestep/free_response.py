"""How far disturbances may move a plant without a controller to answer them.

A log under feedback shows little of that. If its excitation is weak, it may fit a stable plant and
an unstable one alike, and the second moves many times as far.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Dimensions
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.search import Search
from zonoreach.models.onestep.unrolled import responses
from zonoreach.models.ridge import JITTER

FILTERING = 8  # rows of history, which filter most sensors well enough
_DRAWS = 200
_CAUTION = 2.0  # on the posterior's variance: a fit that errs towards stability must be covered too
_LARGEST = 1e12  # past this a factor says no more, and sets would overflow


def understatement(search: Search, lags: Lags, kept: Narx, shape: Dimensions) -> Array:
    """By what factor the linear model `kept` may understate each step's errors, (horizon,).

    It is set beside the RMS over plants that fit the log: draws from the posterior of least
    squares on lags like `lags`, with enough of them to be unbiased, and without a ridge.
    """
    order, n_y = shape.order, shape.n_y
    basis = replace(lags, dense=max(lags.dense, FILTERING)).basis(order)[0]
    moments, size = search.moments[-1].of_features(basis), basis.shape[1]
    fitted = moments.ridge_path(np.zeros((1, n_y)))[1]
    noise = np.sqrt(moments.residual_variance(n_y))
    variances, axes = np.linalg.eigh(moments.scatter[:size, :size])
    unsure = axes / np.sqrt((variances.clip(0) + JITTER * moments.count) / _CAUTION)
    draws = np.random.default_rng(0).normal(size=(_DRAWS, size, n_y))
    possible = _variance(shape, basis @ (fitted + unsure @ draws * noise), noise)
    ratios = np.sqrt(possible / _variance(shape, kept.weights[None], noise)).max(axis=1)
    return np.asarray(np.nan_to_num(ratios, nan=_LARGEST).clip(1, _LARGEST))


@np.errstate(over="ignore", invalid="ignore")
def _variance(shape: Dimensions, weights: Array, noise: Array) -> Array:
    """What the disturbances add up to, (horizon, n_y), as a mean over a stack of `weights`."""
    effects = responses(Narx(np.zeros(shape.n_y), weights), shape) * noise
    return np.asarray(np.square(effects).sum(axis=-1).mean(axis=0).cumsum(axis=0))

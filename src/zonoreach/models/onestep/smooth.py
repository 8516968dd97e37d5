"""Fitting bumps: a sparse Gaussian process beside a linear part, one step ahead."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import evenly
from zonoreach.models.onestep.bumps import Bumps
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.search import Search, score, shares
from zonoreach.models.ridge import JITTER

_VALUES = 12  # about so many are read, from two rows at least
_WIDTH = 1.4  # of a bump, in standard deviations of every value at once
_MOST_BUMPS, _ROWS_A_BUMP = 200, 4
_MOST_ROWS = 20_000
_RIDGES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)  # the noise's variance over that of the curved part
_LINEAR_RIDGE = 0.03  # in one-step variances


def with_bumps(search: Search, lags: Lags) -> Narx | None:
    """A stack with one model for each fit: a mean over ridges, weighted by held-out error."""
    blocks = search.blocks
    if (bumps := _placed(search, lags)) is None:
        return None
    # In these coordinates a plain ridge is the process's prior (Nyström's approximation).
    variances, axes = np.linalg.eigh(bumps.at(bumps.centers))
    kept = variances > 1e-9 * variances[-1]
    white = axes[:, kept] / np.sqrt(variances[kept])
    basis, staleness = lags.basis(blocks.order)
    linear, first = basis / staleness, len(staleness)
    moments = blocks.moments(lambda x: np.hstack([x @ linear, bumps.values(x) @ white]), _MOST_ROWS)
    on_linear = _LINEAR_RIDGE * np.exp(np.log(search.noise(lags)).mean()) + JITTER * search.rows

    def stack(solutions: np.ndarray) -> Narx:
        biases, slopes, heights = np.split(solutions, [1, 1 + first], axis=1)
        return Narx(biases, linear @ slopes, (bumps.weighted(white @ heights),))

    solutions = []
    for ridge in _RIDGES:
        penalties = np.repeat([on_linear, ridge], [first, white.shape[1]])
        solutions.append(np.array([fit.solution(penalties) for fit in moments]))
    scores = [score(search.errors(stack(own).unstacked())) for own in solutions]
    return stack(np.tensordot(shares(scores), solutions, 1))


def _placed(search: Search, lags: Lags) -> Bumps | None:
    """Bumps at rows drawn from the log. None if nothing that they would read has moved."""
    series, order = search.blocks.series, search.blocks.order
    rows = series.starts(order, 1)
    regressors = series.regressors(rows[evenly(len(rows), 5000)], order)
    forms = lags.recent(order, max(_VALUES // series.channels, 2))
    spread = (regressors @ forms).std(axis=0)
    if not (moved := spread > 1e-9).any():
        return None
    forms = forms[:, moved] / (_WIDTH * np.sqrt(moved.sum()) * spread[moved])
    count = min(_MOST_BUMPS, search.rows // _ROWS_A_BUMP + 1)
    # Evenly spaced rows could all fall on one phase of a periodic input.
    drawn = np.random.default_rng(0).permutation(regressors)[:count]
    return Bumps(forms, drawn @ forms, np.zeros((len(drawn), series.n_y)))

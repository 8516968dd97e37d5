"""Nonlinear terms for the one-step model: a few products, hinges and signs, picked one by one."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.lags import Lags, moving_forms, place
from zonoreach.models.onestep.search import Search
from zonoreach.models.onestep.terms import Terms
from zonoreach.models.ridge import JITTER, Moments

# The terms on offer. More follow more kinds of curve, but take longer and offer more chance fits.
_MOST_MIXED = 13  # the newest values, of which any two or three make a product
_MOST_ATOMS, _DEPTH = 37, 12  # values and rows; the older values only have squares and cubes
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles at which a hinge may bend
_STEEPNESS = (3, 10)  # a sign is a speed in standard deviations, times this, clipped to ±1

_SIZES = (2, 6, 16, 32, 64)  # the numbers of terms that are tried. More fit finer, and slow queries
_ROWS_A_TERM = 15  # at least. Fewer let a short log try more terms, which overfit
_MOST_ROWS = 20_000  # that are fitted. More are steadier, and slower
_RIDGE = 3.0  # in one-step variances. More tames terms that cancel, and flattens true ones


def with_products(search: Search, lags: Lags, turns: Array) -> Narx | None:
    """A stack with one model for each fit: a mean of some with ever more terms, beside `lags`.

    Each fold picks its own terms. `turns` is a whole turn of each output that is an angle, or 0.
    """
    blocks = search.blocks
    sizes = [size for size in _SIZES if size * _ROWS_A_TERM < search.rows]
    dictionary = _dictionary(search, lags, turns)
    if not sizes or not dictionary.products.size:
        return None
    basis, staleness = lags.basis(blocks.order)
    linear = basis / staleness
    moments = blocks.moments(lambda x: np.hstack([x @ linear, dictionary.values(x)]), _MOST_ROWS)
    noise, count = search.noise(lags), dictionary.products.shape[1]

    def model(solution: Array) -> Narx:
        terms = dictionary.weighted(solution[-count:])
        return Narx(solution[0], linear @ solution[1:-count], (terms,))

    by_size = np.stack([_forward(fit, count, sizes, noise) for fit in moments], axis=1)
    errors = [search.errors([model(solution) for solution in fits[:-1]]) for fits in by_size]
    mean = np.tensordot(search.shares(errors), by_size, 1)
    terms = dictionary.weighted(mean[:, -count:])
    return Narx(mean[:, :1], linear @ mean[:, 1:-count], (terms,))


def _forward(moments: Moments, terms: int, sizes: list[int], noise: Array) -> Array:
    """Forward selection among the last `terms` features: for each size, a bias and all weights.

    It sweeps the scatter matrix, so that what is left of it is what the chosen do not explain.
    """
    count, mean, scatter = moments.count, moments.mean, moments.scatter
    width = len(mean) - len(noise)
    base, own, targets = np.split(np.arange(len(mean)), [width - terms, width])
    penalty = np.full(len(mean), JITTER * count)
    rest = np.append(own, targets)
    spread = np.diag(scatter)[own].clip(0)
    # A strongly nonlinear plant has far less noise than its linear model suggests.
    penalty[own] += _RIDGE * np.exp(np.log(noise).mean()) * spread / count
    penalty[base] += _RIDGE * np.exp(np.log(noise).mean()) * 1e-2
    system = scatter + np.diag(penalty)
    across = system[np.ix_(base, rest)]
    by_base = np.linalg.solve(system[np.ix_(base, base)], across)

    def left(place: int) -> Array:
        """One row of what the linear features leave of the rest."""
        return np.asarray(system[rest[place], rest] - across[:, place] @ by_base)

    diagonal = np.diag(system)[rest] - (across * by_base).sum(axis=0)
    reach = np.column_stack([left(place)[:terms] for place in range(terms, len(rest))])
    swept, chosen, found = np.zeros((0, len(rest))), list(base), []
    for size in range(1, sizes[-1] + 1):
        new = diagonal[:terms] > 1e-7 * spread + 10 * JITTER * count
        if new.any():
            explained = (np.square(reach) / diagonal[terms:].clip(1e-14 * count)).sum(axis=1)
            pick = int(np.argmax(np.where(new, explained / diagonal[:terms].clip(1e-300), -1)))
            column = (left(pick) - swept[:, pick] @ swept) / np.sqrt(diagonal[pick])
            swept, diagonal = np.vstack([swept, column]), diagonal - column**2
            reach = reach - np.outer(column[:terms], column[terms:])
            chosen.append(own[pick])
        if size in sizes:
            weights = np.zeros((width, len(noise)))
            sides = system[np.ix_(chosen, targets)]
            weights[chosen] = np.linalg.solve(system[np.ix_(chosen, chosen)], sides)
            found.append(np.vstack([mean[width:] - mean[:width] @ weights, weights]))
    return np.array(found)


def _dictionary(search: Search, lags: Lags, turns: Array) -> Terms:
    """Products of recent values, powers of older ones, and hinges, signs and waves alone."""
    series, order = search.blocks.series, search.blocks.order
    rows = series.starts(order, 1)
    regressors = series.regressors(rows[evenly(len(rows), _MOST_ROWS)], order)
    atoms = moving_forms(regressors, lags.recent(order, _DEPTH, speeds=True))[:, :_MOST_ATOMS]
    values, count = regressors @ atoms, atoms.shape[1]
    mixed = min(count, _MOST_MIXED)
    knots = np.quantile(values[:, :mixed], _KNOTS, axis=0).ravel()
    angles = np.flatnonzero((turns > 0) & np.array(lags.free))
    waves = np.zeros((len(atoms), len(angles)))
    for column, output in enumerate(angles.tolist()):
        newest = place(order, series.channels, series.n_y, output, 1)
        waves[newest, column] = 2 * np.pi * series.units.spread[output] / turns[output]
    phases = np.repeat([0, np.pi / 2], len(angles))
    speeds = moving_forms(regressors, _speeds(search, lags))
    signs = np.hstack([steepness * speeds for steepness in _STEEPNESS])
    unit = np.ones(signs.shape[1] + len(phases))  # the range of signs and waves
    hinges = np.tile(atoms[:, :mixed], len(_KNOTS))
    forms = np.hstack([np.zeros((len(atoms), 1)), atoms, hinges, signs, waves, waves])
    lower = np.concatenate([[1], values.min(axis=0), knots, -unit])
    largest = values.max(axis=0)
    upper = np.concatenate([[1], largest, np.tile(largest[:mixed], len(_KNOTS)), unit])
    products = [p for p in combinations_with_replacement(range(1 + mixed), 3) if p[1]]
    products += [(k, atom, atom) for atom in range(1 + mixed, 1 + count) for k in (0, atom)]
    products += [(0, 0, factor) for factor in range(1 + count, len(lower))]
    indices = np.array(products, dtype=np.intp).reshape(-1, 3).T
    return Terms(forms, phases, lower, upper, indices, np.zeros((len(products), series.n_y)))


def _speeds(search: Search, lags: Lags) -> Array:
    """The outputs' changes as columns, whose signs give dry friction: recent ones, and the next.

    The next is predicted from so few rows that the terms learn next to nothing of a held-out block
    through it. The mean of two neighbours is the speed at the row between them.
    """
    series, order, n_y = search.blocks.series, search.blocks.order, len(lags.free)
    short = search.least_squares(replace(lags, dense=min(lags.dense, 3), tail=0))
    entries = np.eye(len(short.weights))[: order * series.channels]
    outputs = entries.reshape(order, series.channels, -1)[-(_DEPTH // n_y + 2) :, :n_y]
    changes = np.concatenate([np.diff(outputs, axis=0), short.weights.T[None]])
    return np.concatenate([changes, changes[1:] + changes[:-1]]).reshape(-1, len(short.weights)).T

"""Nonlinear terms for the one-step model: a few products, hinges and signs, picked one by one."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.comparison import SLIGHT, simplest
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.lags import Lags, moving_forms
from zonoreach.models.onestep.search import Search, score
from zonoreach.models.onestep.terms import Terms
from zonoreach.models.ridge import JITTER, Moments

# The terms on offer. More follow more kinds of curve, but take longer and offer more chance fits.
_MOST_MIXED = 13  # the newest values, of which any two or three make a product
_MOST_VALUES = 37  # in all; the older ones only have squares and cubes
_DEPTH = 12  # rows from which they come
_FEW_KNOTS = 5  # where a value's hinges may bend. An output has no more, or rollouts overfit
_MANY_KNOTS = 64  # of an input. More place a dead zone or an actuator's end better, and take longer
_LEVELS_A_KNOT = 4  # that the input has taken. Fewer fit the disturbance of a single hold
_STEEPNESS = (3, 10)  # a sign is a speed in standard deviations, times this, clipped to ±1

_SIZES = (2, 6, 16, 32, 64)  # the numbers of terms that are tried. More fit finer, and slow queries
_ROWS_A_TERM = 15  # at least. Fewer let a short log try more terms, which overfit
_MOST_ROWS = 20_000  # that are fitted. More are steadier, and slower
_RIDGE = 3.0  # in one-step variances. More tames terms that cancel, and flattens true ones


def with_products(search: Search, lags: Lags, turns: Array) -> Narx | None:
    """Fit a stack with the linear features of `lags` and nonlinear terms, if any are on offer.

    Many knots can place a sharp bend in an input's effect, but make a smooth curve wiggle. So they
    are kept only if they beat a few. `turns` is a whole turn of each angle, or 0.
    """
    sizes = [size for size in _SIZES if size * _ROWS_A_TERM < search.rows]
    coarse, fine = (_dictionary(search, lags, turns, knots) for knots in (_FEW_KNOTS, _MANY_KNOTS))
    if not sizes or not coarse.products.size:
        return None
    dictionaries = [coarse, fine] if fine.products.size > coarse.products.size else [coarse]
    stacks = [_with_terms_from(dictionary, search, lags, sizes) for dictionary in dictionaries]
    return stacks[simplest([score(search.errors(stack.unstacked())) for stack in stacks], SLIGHT)]


def _with_terms_from(dictionary: Terms, search: Search, lags: Lags, sizes: list[int]) -> Narx:
    """Let each fold pick its own terms, and average over their `sizes` by held-out errors."""
    blocks = search.blocks
    basis, staleness = lags.basis(blocks.order)
    linear = basis / staleness
    moments = blocks.moments(lambda x: np.hstack([x @ linear, dictionary.values(x)]), _MOST_ROWS)
    noise = search.noise(lags)
    count = dictionary.products.shape[1]

    def model(solution: Array) -> Narx:
        terms = dictionary.weighted(solution[-count:])
        return Narx(solution[0], linear @ solution[1:-count], (terms,))

    by_size = np.stack([_forward_selection(fit, count, sizes, noise) for fit in moments], axis=1)
    errors = [search.errors([model(solution) for solution in fits[:-1]]) for fits in by_size]
    mean = np.tensordot(search.shares(errors), by_size, 1)
    terms = dictionary.weighted(mean[:, -count:])
    return Narx(mean[:, :1], linear @ mean[:, 1:-count], (terms,))


def _forward_selection(moments: Moments, terms: int, sizes: list[int], noise: Array) -> Array:
    """Pick among the last `terms` features by orthogonal least squares, with a small ridge.

    The features before them are always kept. Each pick is one step of a pivoted Cholesky
    factorisation of the scatter matrix. Return a bias and all weights for each of the `sizes`,
    (sizes, 1 + features, n_y).
    """
    count, mean, scatter = moments.count, moments.mean, moments.scatter
    width = len(mean) - len(noise)
    linear, candidates, targets = np.split(np.arange(len(mean)), [width - terms, width])
    spread = np.diag(scatter)[candidates].clip(0)
    # A strongly nonlinear plant has far less noise than its linear model suggests.
    ridge = _RIDGE * np.exp(np.log(noise).mean())
    penalty = np.full(len(mean), JITTER * count)
    penalty[candidates] += ridge * spread / count
    penalty[linear] += ridge * 1e-2
    system = scatter + np.diag(penalty)

    rest = np.append(candidates, targets)
    cross = system[np.ix_(linear, rest)]
    on_linear = np.linalg.solve(system[np.ix_(linear, linear)], cross)

    def partial_row(index: int) -> Array:
        """Return one row of the scatter of `rest`, given the linear features."""
        return np.asarray(system[rest[index], rest] - cross[:, index] @ on_linear)

    # What the chosen features leave: each column's squares, and the candidates times the targets.
    squares = np.diag(system)[rest] - (cross * on_linear).sum(axis=0)
    with_targets = np.column_stack([partial_row(i)[:terms] for i in range(terms, len(rest))])
    cholesky = np.zeros((0, len(rest)))
    chosen = list(linear)
    solutions = []
    for size in range(1, sizes[-1] + 1):
        independent = squares[:terms] > 1e-7 * spread + 10 * JITTER * count
        if independent.any():
            explained = (np.square(with_targets) / squares[terms:].clip(1e-14 * count)).sum(axis=1)
            gains = explained / squares[:terms].clip(1e-300)
            pick = int(np.argmax(np.where(independent, gains, -1)))
            row = (partial_row(pick) - cholesky[:, pick] @ cholesky) / np.sqrt(squares[pick])
            cholesky = np.vstack([cholesky, row])
            squares = squares - row**2
            with_targets = with_targets - np.outer(row[:terms], row[terms:])
            chosen.append(candidates[pick])
        if size in sizes:
            weights = np.zeros((width, len(noise)))
            sides = system[np.ix_(chosen, targets)]
            weights[chosen] = np.linalg.solve(system[np.ix_(chosen, chosen)], sides)
            solutions.append(np.vstack([mean[width:] - mean[:width] @ weights, weights]))
    return np.array(solutions)


def _dictionary(search: Search, lags: Lags, turns: Array, input_knots: int) -> Terms:
    """List the terms on offer: products, powers, hinges, signs of speeds, and waves of angles."""
    series, order = search.blocks.series, search.blocks.order
    regressors = series.regressors(series.sample_rows(order, _MOST_ROWS), order)
    recent = moving_forms(regressors, lags.recent(order, _DEPTH, speeds=True))[:, :_MOST_VALUES]
    size, count = recent.shape
    mixed = min(count, _MOST_MIXED)
    values = regressors @ recent

    on_outputs = recent[series.entry_channels(order) < series.n_y]
    most_knots = np.where(on_outputs.any(axis=0), _FEW_KNOTS, input_knots)
    knots = [_knots(values[:, column], most_knots[column]) for column in range(mixed)]
    bent = np.repeat(range(mixed), [len(places) for places in knots])  # each hinge's value
    hinges = recent[:, bent]

    speeds = moving_forms(regressors, _speeds(search, lags))
    signs = np.hstack([steepness * speeds for steepness in _STEEPNESS])

    angles = np.flatnonzero((turns > 0) & np.array(lags.free))
    waves = np.zeros((size, len(angles)))
    for column, output in enumerate(angles.tolist()):
        newest = lags.index(order, output, 1)
        waves[newest, column] = 2 * np.pi * series.units.spread[output] / turns[output]
    phases = np.repeat([0, np.pi / 2], len(angles))  # a sine and a cosine of each

    # Factor 0 is clipped to the constant one, which makes products of fewer than three factors.
    forms = np.hstack([np.zeros((size, 1)), recent, hinges, signs, waves, waves])
    ones = np.ones(signs.shape[1] + len(phases))  # the range of signs and waves
    largest = values.max(axis=0)
    lower = np.concatenate([[1], values.min(axis=0), *knots, -ones])
    upper = np.concatenate([[1], largest, largest[bent], ones])

    triples = combinations_with_replacement(range(1 + mixed), 3)
    products = [triple for triple in triples if triple[1]]  # of two or three values
    for factor in range(1 + mixed, 1 + count):
        products += [(0, factor, factor), (factor, factor, factor)]
    products += [(0, 0, factor) for factor in range(1 + count, len(lower))]
    indices = np.array(products, dtype=np.intp).reshape(-1, 3).T
    return Terms(forms, phases, lower, upper, indices, np.zeros((len(products), series.n_y)))


def _knots(values: Array, most: int) -> Array:
    """Return evenly spaced quantiles of the values, as many as their logged levels support."""
    count = np.clip(len(np.unique(values)) // _LEVELS_A_KNOT, _FEW_KNOTS, most)
    return np.asarray(np.quantile(values, (np.arange(count) + 0.5) / count))


def _speeds(search: Search, lags: Lags) -> Array:
    """Return forms for the outputs' recent and next changes, whose signs give dry friction.

    The next is predicted from so few rows that the terms learn next to nothing of a held-out block
    through it. The mean of two neighbours is the speed at the row between them.
    """
    series, order = search.blocks.series, search.blocks.order
    short = search.least_squares(replace(lags, dense=min(lags.dense, 3), tail=0))
    entries = np.eye(len(short.weights))[: order * series.channels]
    outputs = entries.reshape(order, series.channels, -1)[-(_DEPTH // lags.n_y + 2) :, : lags.n_y]
    changes = np.concatenate([np.diff(outputs, axis=0), short.weights.T[None]])
    return np.concatenate([changes, changes[1:] + changes[:-1]]).reshape(-1, len(short.weights)).T

"""What a log says about the form of its model: memory, delays and integrators."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data import Runs
from zonoreach.models.comparison import CLEAR, SLIGHT, clearly_better, simplest
from zonoreach.models.markov import hankel_singular_values
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.search import Search, Trial, best
from zonoreach.models.onestep.series import Series
from zonoreach.models.ridge import JITTER
from zonoreach.models.structure import Structure

_PLAIN = 3  # rows of history that are kept if they do as well as any: a query then needs few
_USUAL = 20  # otherwise. More give the models that allow for drift more room, and slow each query
# The square of Dickey and Fuller's statistic at the 1% level.
_UNIT_ROOT = 12.0  # more takes slow, stable outputs for integrators, and less misses true ones
# A likelihood ratio statistic that chance does not reach among 100 lags.
_SIGNIFICANT = 20.0  # less finds the faint start of a response, and also false ones
_PLENTY = 1000  # windows that a history must leave. Fewer allow a longer one, less well calibrated
# An integrator's spread, over its movement within a horizon.
_WANDERING = 3.0  # less finds those that stay near home, and frees stable outputs of their range


def choose_form(
    search: Search, *, feedthrough: bool, free: tuple[bool, ...], shorten: bool, feedback: bool
) -> Structure:
    """Choose the order, the input delays and the integrators by blocked cross-validation.

    `free` marks the outputs that are known to be integrators. Without `shorten`, the order stays
    that of `search`.
    """
    series, longest = search.blocks.series, search.blocks.order
    least_delays = (0 if feedthrough else 1,) * series.n_u
    delays = _delays(search, least_delays)
    trials = search.trials(search.candidates(least_delays, free))
    delayed = search.trials(search.candidates(delays, free)) if delays != least_delays else []
    if delayed and not clearly_better(best(delayed).score - best(trials).score, SLIGHT):
        trials += delayed
    else:
        delays = least_delays

    def best_within(order: int) -> Trial:
        return best([trial for trial in trials if trial.lags.reach <= order])

    orders = sorted({trial.lags.reach for trial in trials} | {longest})
    scores = {order: best_within(order).score for order in orders}
    order = _shortened_order(scores, longest, feedback) if shorten else longest
    # A delay beyond the order belongs to an input whose effect is too small to pay.
    pairs = zip(delays, least_delays, strict=True)
    delays = tuple(delay if delay <= order else least for delay, least in pairs)
    free = _integrators(search, best_within(order))
    errors = np.exp(list(scores.values()))
    singular_values = _singular_values(series, min(longest, _USUAL), feedthrough)
    return Structure(order, feedthrough, delays, free, tuple(orders), errors, singular_values)


def _shortened_order(scores: dict[int, float], longest: int, feedback: bool) -> int:
    """Choose a very short order if it does as well as any, else the usual one, unless more gain.

    Under `feedback` it is never very short. A history too short to filter the sensor's noise biases
    the model there, and its rollouts do not show that: the logged inputs hint at the disturbances.
    """
    orders = list(scores)
    shortest = orders[simplest(list(scores.values()), SLIGHT)]
    usual = max(order for order in orders if order <= _USUAL)
    needs_more = clearly_better(scores[usual] - scores[longest], CLEAR)
    return usual if (feedback or shortest > _PLAIN) and not needs_more else shortest


def _singular_values(series: Series, order: int, feedthrough: bool) -> Array:
    """Return the Hankel singular values, for the report: they fall off after the plant's order."""
    windows = series.windows(series.sample_rows(order, 10_000), order, 1) * series.units.spread
    runs = Runs(windows[..., series.n_y :], windows[..., : series.n_y])
    return hankel_singular_values(runs, feedthrough)[: 2 * order]


def _delays(search: Search, least_delays: tuple[int, ...]) -> tuple[int, ...]:
    """Find each input's delay by forward selection among its ages.

    The age that explains most is picked, then the best younger one, for as long as that adds
    significantly. The last pick is the delay.
    """
    series, order = search.blocks.series, search.blocks.order
    n_y = series.n_y
    count, scatter = search.moments[-1].count, search.moments[-1].scatter
    size = len(scatter) - n_y
    dense = int(np.clip(count // (10 * series.channels), 1, 4))

    def likelihood_ratios(basis: Array, entries: Indices) -> Array:
        """Return -n log(1 - ρ²) for each entry: ρ is its best partial correlation given `basis`."""
        rest = np.append(entries, np.arange(size, size + n_y))
        cross = basis.T @ scatter[:size, rest]
        system = basis.T @ scatter[:size, :size] @ basis + JITTER * count * np.eye(len(cross))
        partial = scatter[np.ix_(rest, rest)] - cross.T @ np.linalg.solve(system, cross)
        squares = np.diag(partial).clip(0) + JITTER * count
        explained = np.square(partial[:-n_y, -n_y:]) / np.outer(squares[:-n_y], squares[-n_y:])
        return np.asarray(-count * np.log1p(-explained.clip(0, 1 - 1e-12)).min(axis=1))

    delays = list(least_delays)
    for index in 2 * list(range(series.n_u)):  # twice, since each delay depends on the others
        delays[index] = least_delays[index]
        lags = Lags(dense, order, tuple(delays), (False,) * n_y)
        ages = np.arange(least_delays[index], order + 1)
        entries = lags.index(order, n_y + index, ages)
        basis = lags.basis(order)[0]
        basis = basis[:, ~basis[entries].any(axis=0)]  # without this input
        while len(ages):
            statistics = likelihood_ratios(basis, entries[: len(ages)])
            if not statistics.max() > _SIGNIFICANT:
                break
            pick = int(statistics.argmax())
            basis = np.column_stack([basis, np.arange(size) == entries[pick]])
            delays[index] = int(ages[pick])
            ages = ages[:pick]
    return tuple(delays)


def _integrators(search: Search, chosen: Trial) -> tuple[bool, ...]:
    """Mark the outputs that wander far, and whose level predicts nothing (a unit-root test)."""
    blocks = search.blocks
    lags = chosen.lags
    windows = np.concatenate([blocks.windows(k, 200) for k in range(len(blocks))])
    outputs = windows[:, blocks.order - 1 :, : blocks.series.n_y]
    movement = np.sqrt(np.square(outputs - outputs[:, :1]).mean(axis=0)).max(axis=0)
    for output in np.flatnonzero(outputs[:, 0].std(axis=0) > _WANDERING * movement):
        free = tuple(
            already_free or index == output for index, already_free in enumerate(lags.free)
        )
        trial = best(search.trials([replace(lags, free=tuple(map(bool, free)))]))
        statistic = search.rows * np.log(search.noise(trial.lags) / search.noise(lags))[output]
        if statistic < _UNIT_ROOT and not clearly_better(trial.score - chosen.score, SLIGHT):
            lags = trial.lags
    return lags.free


def longest_history(series: Series, horizon: int, limit: int) -> int:
    """Return the longest order worth trying, up to `limit`. It must leave most of the windows.

    Many short runs have few windows each, so there it is enough that plenty remain.
    """
    windows = len(series.starts(1, horizon))
    rows = len(series.starts(1, 1))

    def affordable(order: int) -> bool:
        enough = len(series.starts(order, horizon)) >= min(0.7 * windows, _PLENTY)
        return enough and 2 * len(series.starts(order, 1)) >= rows

    longest = max(min(limit, len(series.values) // 10, 1500 // series.channels), 1)
    while longest > 1 and not affordable(longest):
        longest = longest * 4 // 5
    return longest

"""What a log says about the form of its model: memory, delays and integrators."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.data import Runs
from zonoreach.models.comparison import CLEAR, SLIGHT, clearly_better, simplest
from zonoreach.models.markov import hankel_singular_values
from zonoreach.models.onestep.lags import Lags, place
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
    """`free` marks the outputs that are known to be so. Without `shorten`, the order is kept.

    Under `feedback` the history is never plain. One too short to filter the sensor's noise biases
    the model there, and its rollouts do not show that: the logged inputs hint at the disturbances.
    """
    series, longest = search.blocks.series, search.blocks.order
    least_delays = (int(not feedthrough),) * (series.channels - series.n_y)
    delays = _delays(search, least_delays)
    trials = search.trials(search.candidates(least_delays, free))
    late = search.trials(search.candidates(delays, free)) if delays != least_delays else []
    if late and not clearly_better(best(late).score - best(trials).score, SLIGHT):
        trials += late
    else:
        delays = least_delays
    orders = sorted({trial.lags.reach for trial in trials} | {longest})
    scores = {n: best([t for t in trials if t.lags.reach <= n]).score for n in orders}
    order = longest
    if shorten:
        order = orders[simplest(list(scores.values()), SLIGHT)]
        usual = max(n for n in orders if n <= _USUAL)
        needs_more = clearly_better(scores[usual] - scores[longest], CLEAR)
        if (feedback or order > _PLAIN) and not needs_more:
            order = usual
    if max(delays, default=0) > order:  # a late input whose effect is too small to pay
        delays = tuple(d if d <= order else p for d, p in zip(delays, least_delays, strict=True))
    chosen = best([trial for trial in trials if trial.lags.reach <= order])
    free, errors = _integrators(search, chosen), np.exp(list(scores.values()))
    singular_values = _singular_values(series, min(longest, _USUAL), feedthrough)
    return Structure(order, feedthrough, delays, free, tuple(orders), errors, singular_values)


def _singular_values(series: Series, rows: int, feedthrough: bool) -> Array:
    """Of the Hankel matrix, for the report: they fall off after the plant's order."""
    starts, n_y = series.starts(rows, 1), series.n_y
    windows = series.windows(starts[evenly(len(starts), 10_000)], rows, 1) * series.units.spread
    runs = Runs(windows[..., n_y:], windows[..., :n_y])
    return hankel_singular_values(runs, feedthrough)[: 2 * rows]


def _delays(search: Search, least_delays: tuple[int, ...]) -> tuple[int, ...]:
    """For each input: the one age that explains most, or an earlier one that adds to it."""
    series, order = search.blocks.series, search.blocks.order
    n_y, channels = series.n_y, series.channels
    count, scatter = search.moments[-1].count, search.moments[-1].scatter
    size, depth = len(scatter) - n_y, int(np.clip(count // (10 * channels), 1, 4))

    def gains(known: Array, tried: Indices) -> Array:
        rest = np.append(tried, np.arange(size, size + n_y))
        across = known.T @ scatter[:size, rest]
        system = known.T @ scatter[:size, :size] @ known + JITTER * count * np.eye(len(across))
        left = scatter[np.ix_(rest, rest)] - across.T @ np.linalg.solve(system, across)
        spread = np.diag(left).clip(0) + JITTER * count
        share = np.square(left[:-n_y, -n_y:]) / np.outer(spread[:-n_y], spread[-n_y:])
        return np.asarray(-count * np.log1p(-share.clip(0, 1 - 1e-12)).min(axis=1))

    delays = list(least_delays)
    for index in 2 * list(range(len(least_delays))):
        ages, delays[index] = np.arange(least_delays[index], order + 1), least_delays[index]
        own = place(order, channels, n_y, n_y + index, ages)
        known = Lags(depth, order, tuple(delays), (False,) * n_y).basis(order)[0]
        known = known[:, ~known[own].any(axis=0)]
        while len(ages) and (found := gains(known, own[: len(ages)])).max() > _SIGNIFICANT:
            pick = int(found.argmax())
            known = np.column_stack([known, np.arange(size) == own[pick]])
            ages, delays[index] = ages[:pick], int(ages[pick])
    return tuple(delays)


def _integrators(search: Search, chosen: Trial) -> tuple[bool, ...]:
    """The outputs that wander far, and whose level does not help to predict anything."""
    blocks, lags = search.blocks, chosen.lags
    windows = np.concatenate([blocks.windows(k, 200) for k in range(len(blocks))])
    outputs = windows[:, blocks.order - 1 :, : blocks.series.n_y]
    moved = np.sqrt(np.square(outputs - outputs[:, :1]).mean(axis=0)).max(axis=0)
    for output in np.flatnonzero(outputs[:, 0].std(axis=0) > _WANDERING * moved):
        free = tuple(known or index == output for index, known in enumerate(lags.free))
        trial = best(search.trials([replace(lags, free=tuple(map(bool, free)))]))
        statistic = search.rows * np.log(search.noise(trial.lags) / search.noise(lags))[output]
        if statistic < _UNIT_ROOT and not clearly_better(trial.score - chosen.score, SLIGHT):
            lags = trial.lags
    return lags.free


def longest_history(series: Series, horizon: int, limit: int) -> int:
    """The longest history worth trying. It must leave most of the windows.

    Many short runs have few windows each, so there it is enough that plenty remain.
    """
    windows, rows = len(series.starts(1, horizon)), len(series.starts(1, 1))

    def affordable(order: int) -> bool:
        enough = len(series.starts(order, horizon)) >= min(0.7 * windows, _PLENTY)
        return enough and 2 * len(series.starts(order, 1)) >= rows

    longest = max(min(limit, len(series.values) // 10, 1500 // series.channels), 1)
    while longest > 1 and not affordable(longest):
        longest = longest * 4 // 5
    return longest

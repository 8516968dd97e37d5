"""Whether a log's model is nonlinear, and how much of it each kind of nonlinear model makes up."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.parts import BLOCKS
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.kernel_fit import with_process
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.products import with_products
from zonoreach.models.onestep.search import SHARES, Search, score

_WORTH = 0.03  # the gain over the linear model, less a standard error
_WORTH_PROCESS = 0.005  # over products, which are quicker and have proven bounds over ranges
# What a process must gain in its trial. One block says little unless the log is long, so where
# products show curvature, it may even lose there.
_TRIAL, _TRIAL_IF_LIKELY = 0.015, -0.1
_SHORT, _LONG = 2000, 4000  # rows
_NEWEST = BLOCKS - 1


def curved(
    search: Search, lags: Lags, linear: Narx, turns: Array, feedback: bool
) -> tuple[Narx, float]:
    """The stack `linear`, blended with nonlinear ones if that clearly helps.

    Also the blend's held-out error over that of `linear`.
    """
    plain = search.errors(linear.unstacked())
    by_first_step = feedback or search.rows < _SHORT
    stack, errors = linear, plain
    if (products := with_products(search, lags, turns)) is not None:
        stack, errors = search.best_blend(linear, plain, products)
    likely = search.rows < _LONG and clear_gain(plain - errors, by_first_step)
    needed = _TRIAL_IF_LIKELY if likely else _TRIAL
    if (process := _processes(search, lags, linear, stack, needed)) is not None:
        with_it, its_errors = search.best_blend(stack, errors, process)
        if score(its_errors) < score(errors) - _WORTH_PROCESS:
            stack, errors = with_it, its_errors
    kept = stack if clear_gain(plain - errors, by_first_step) else linear
    return kept, float(np.exp((errors - plain).mean()))


def clear_gain(gains: Array, by_first_step: bool) -> bool:
    """From the gains in log error, (blocks, steps).

    Only the newest block is predicted from the past alone, as later rows will be. Terms that merely
    follow a drift gain on the other blocks, and lose on that one.

    `by_first_step`, that step must gain too. A short log holds few independent rollouts, so terms
    can win all of its blocks by chance. Under feedback they can win by reading later inputs.
    """
    by_block = gains.mean(axis=1)
    sure = by_block.mean() - by_block.std(ddof=1) / np.sqrt(len(by_block))
    proven = not by_first_step or gains[:, 0].mean() > _WORTH
    return bool(sure > _WORTH and by_block[-1] > 0 and proven)


def _processes(search: Search, lags: Lags, linear: Narx, known: Narx, needed: float) -> Narx | None:
    """The stack `linear` with a Gaussian process in each model.

    That takes seconds. So the newest block's fold comes first, and the others follow only if a
    blend with it gains `needed` over `known` there.
    """
    starts, before = linear.unstacked(), known.unstacked()[_NEWEST]
    newest = with_process(search, lags, starts[_NEWEST], _NEWEST)
    least = min(search.errors_on(_NEWEST, before.blended(newest, s)).mean() for s in SHARES)
    if least > search.errors_on(_NEWEST, before).mean() - needed:
        return None
    fits = [
        newest if fit == _NEWEST else with_process(search, lags, start, fit)
        for fit, start in enumerate(starts)
    ]
    return Narx.stacked(fits)

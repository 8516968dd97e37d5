"""Whether a log's model is nonlinear, and how much of it each kind of nonlinear model makes up."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.parts import BLOCKS
from zonoreach.models.comparison import CLEAR, SLIGHT, clearly_better, rolls_out_better
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.kernel_fit import with_process
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.products import with_products
from zonoreach.models.onestep.search import SHARES, Search, score

# On fewer rows than this, terms must gain one step ahead too.
_SHORT = 2000  # more keeps out more chance fits, and true curves that only show in rollouts
_NEWEST = BLOCKS - 1  # the index of the newest block


def curved(
    search: Search, lags: Lags, linear: Narx, turns: Array, feedback: bool
) -> tuple[Narx, float]:
    """The stack `linear`, blended with nonlinear ones if that clearly helps.

    Also the blend's held-out error over that of `linear`.
    """
    plain = search.errors(linear.unstacked())
    stack, errors = linear, plain
    if (products := with_products(search, lags, turns)) is not None:
        stack, errors = search.best_blend(linear, plain, products)
    if (process := _processes(search, lags, linear, stack)) is not None:
        with_it, its_errors = search.best_blend(stack, errors, process)
        # Products alone are quicker, and have proven bounds over ranges.
        if clearly_better(score(errors) - score(its_errors), SLIGHT):
            stack, errors = with_it, its_errors
    by_first_step = feedback or search.rows < _SHORT
    helps = rolls_out_better(plain - errors, CLEAR, by_first_step=by_first_step)
    return stack if helps else linear, float(np.exp((errors - plain).mean()))


def _processes(search: Search, lags: Lags, linear: Narx, known: Narx) -> Narx | None:
    """The stack `linear` with a Gaussian process in each model.

    That takes seconds. So the newest block's fold comes first, and the others follow only if a
    blend with it gains over `known` there.
    """
    starts, before = linear.unstacked(), known.unstacked()[_NEWEST]
    newest = with_process(search, lags, starts[_NEWEST], _NEWEST)
    least = min(search.errors_on(_NEWEST, before.blended(newest, s)).mean() for s in SHARES)
    if not clearly_better(search.errors_on(_NEWEST, before).mean() - least, SLIGHT):
        return None
    fits = [
        newest if fit == _NEWEST else with_process(search, lags, start, fit)
        for fit, start in enumerate(starts)
    ]
    return Narx.stacked(fits)

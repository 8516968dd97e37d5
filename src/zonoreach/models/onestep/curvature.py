"""Whether a log's model is nonlinear, and how much of it each kind of nonlinear model makes up."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.products import with_products
from zonoreach.models.onestep.search import Search, score
from zonoreach.models.onestep.smooth import with_bumps

_SHARES = (0.25, 0.5, 0.75, 1.0)
_WORTH = 0.03  # the gain over the linear model, less a standard error
_WORTH_BUMPS = 0.02  # theirs over products, which are quicker and have proven bounds over ranges


def curved(search: Search, lags: Lags, linear: Narx, turns: Array) -> tuple[Narx, float]:
    """The stack `linear`, blended with nonlinear ones if that clearly helps.

    Also the blend's held-out error over that of `linear`, or nan if there is none to try.
    """
    plain = search.errors(linear.unstacked())
    stack, errors = linear, plain
    if (products := with_products(search, lags, turns)) is not None:
        stack, errors = _best_blend(search, linear, products)
    if (bumps := with_bumps(search, lags)) is not None:
        with_them, their_errors = _best_blend(search, stack, bumps)
        if score(their_errors) < score(errors) - _WORTH_BUMPS:
            stack, errors = with_them, their_errors
    if stack is linear:
        return linear, np.nan
    gains = (plain - errors).mean(axis=1)
    return stack if _clear(gains) else linear, float(np.exp(-gains.mean()))


def _best_blend(search: Search, known: Narx, new: Narx) -> tuple[Narx, Array]:
    blends = [known.blended(new, share) for share in _SHARES]
    tried = [(blend, search.errors(blend.unstacked())) for blend in blends]
    return min(tried, key=lambda both: score(both[1]))


def _clear(gains: Array) -> bool:
    """From the gains in log error on each block.

    Only the newest block is predicted from the past alone, as later rows will be. Terms that merely
    follow a drift gain on the other blocks, and lose on that one.
    """
    sure = gains.mean() - gains.std(ddof=1) / np.sqrt(len(gains))
    return bool(sure > _WORTH and gains[-1] > 0)

"""The linear part of a log's model, and by which errors it is chosen.

In open loop those are the errors of rollouts. Under feedback the logged inputs hint at the
disturbances, so rollouts favour a model that takes the controller's work for the plant's own. Its
errors are then too small for a plan. So there only the first step counts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.onestep.dynamics import Narx, rolled_errors
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.search import Search, best, score
from zonoreach.models.onestep.series import Blocks
from zonoreach.models.structure import Structure

# An unbiased model runs away if it errs so many times as much as the one that rollouts choose.
_RUNAWAY = 10.0  # less gives more logs biased centres, and more gives some useless ones
_WINDOWS = 100  # of each block, on which that is judged. More are steadier, and slower


@dataclass(frozen=True, eq=False)
class LinearPart:
    lags: Lags  # of the best candidate
    stack: Narx  # one model for each fit
    contested: bool = False  # rollouts have chosen it, although there may be feedback


def linear_part(search: Search, structure: Structure) -> LinearPart:
    """Where feedback is only suspected, a model that runs away does not give the centres.

    An unstable plant under a controller has such a model. So has a stable one whose smooth inputs
    are logged late, and no test tells the two apart. Then rollouts choose the centres, which suits
    the second, and `understatement` sizes the sets for the first.
    """
    if structure.feedback == "none":
        return _chosen(search, structure)
    unbiased = _chosen(search.one_step_ahead(), structure)
    if structure.feedback == "stated":
        return unbiased
    errors = _error_sizes(search.blocks, unbiased.stack)
    if errors.max() < 1:  # within the outputs' own spread
        return unbiased
    rolled = _chosen(search, structure)
    if (errors < _RUNAWAY * _error_sizes(search.blocks, rolled.stack))[-1].all():
        return unbiased
    return replace(rolled, contested=True)


def _chosen(search: Search, structure: Structure) -> LinearPart:
    """A mean of candidates that read levels, blended with one of those that read only changes.

    The second kind allows for drift, and errs in other ways. So the blend often beats both, even
    where each such candidate alone is too poor to earn a weight. It must not lose one step
    ahead, since feedback may have gone unseen.
    """
    candidates = []
    for delays in structure.delay_options:
        candidates += search.candidates(delays, structure.free)
    trials = search.trials(candidates)
    stack = search.averaged(trials)
    if drifting := search.trials([replace(c, incremental=True) for c in candidates if c.reach > 1]):
        errors = search.errors(stack.unstacked())
        blend, its_errors = search.best_blend(stack, errors, search.averaged(drifting))
        if score(its_errors[:, :1]) <= score(errors[:, :1]):
            stack = blend
    return LinearPart(best(trials).lags, stack)


def _error_sizes(blocks: Blocks, stack: Narx) -> Array:
    """The RMS of the folds' held-out errors, (horizon, n_y)."""
    errors = [
        rolled_errors(fold, blocks.windows(block, _WINDOWS), blocks.order, blocks.series.n_y)
        for block, fold in enumerate(stack.unstacked()[:-1])
    ]
    return np.asarray(np.sqrt(np.square(np.concatenate(errors)).mean(axis=0) + 1e-14))

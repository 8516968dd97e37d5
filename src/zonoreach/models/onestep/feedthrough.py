"""Whether inputs act on the outputs of their own row, or a controller reacts within the sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.models.onestep.dynamics import Narx, roll_out
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.search import Search, best
from zonoreach.models.onestep.series import Blocks, Series
from zonoreach.models.ridge import Moments

_LEAST_SQUARES = np.zeros(1)
_SIGNIFICANT = 20.0  # a likelihood ratio statistic that chance does not reach
_UNMISSABLE = 60.0  # and a mean of it that chance does not bring under that
_ONSET = 4.0  # the response to a step one row on, over that within its own row
_ECHO = 0.2  # what past outputs may say of an input, as a share of what it says of its row's
_OPPOSING = 0.1  # of the instant effect: a later response the other way that has not died out
_EXACT = 0.99  # the share of the outputs' news that the inputs explain, if nothing else moves them
_LAGS, _STEPS = 8, 30


def instant_gain(search: Search) -> float:
    """By what factor the inputs of a row itself cut the held-out error of its outputs."""
    series = search.blocks.series
    n_u, errors = series.channels - series.n_y, []
    for first in (1, 0):
        candidates = search.candidates((first,) * n_u, (False,) * series.n_y)
        trials = search.trials([c for c in candidates if c.reach in (1, 4, 8)], _LEAST_SQUARES)
        errors.append(best(trials).errors[:, 0].mean())
    return float(np.exp(errors[0] - errors[1]))


def plainly_open(search: Search) -> bool:
    """Whether the log looks like a designed experiment.

    Much else is open loop too, but cannot be told from a controller that acts within the sample.
    """
    blocks, along = search.blocks, _along_the_instant_effect(search)
    return _white_or_held(blocks.series, blocks.order, along) or _leads_the_response(blocks, along)


def _white_or_held(series: Series, order: int, along: Array) -> bool:
    """Whether each input is white or moves in steps, and past outputs say nothing of it.

    A controller that sees only white noise is white too. So whiteness counts only if the outputs
    have a predictable part, which a reaction of the size found would have carried into the input.

    A setpoint or dither can cancel that part. But then the inputs do not follow the outputs
    exactly, and what is left of them shows the plant's lasting response, against the reaction.
    """
    found = _Variances.of(series, min(order, 4))
    rows, inputs = series.starts(min(order, 4), 1), series.values[:, series.n_y :]
    held = (inputs[rows] == inputs[rows - 1]).mean(axis=0) > 0.5
    alone, own, both = found.inputs
    unexplained = found.count * np.log(own / both) < _SIGNIFICANT
    white = found.count * np.log(alone / own) < _SIGNIFICANT
    whole, before, after = found.outputs
    shares = 1 - after / before
    carried = (found.count * shares * (whole / before - 1))[shares >= shares.max() / 2]
    opposing = along[:, 1:].mean() <= -_OPPOSING * along[:, 0].mean()
    if opposing and shares.max() < _EXACT:
        return False
    return bool((unexplained & (held | (white & (carried > _UNMISSABLE).all()))).all())


def _leads_the_response(blocks: Blocks, along: Array) -> bool:
    """Whether each input's effect on its own row is the small start of its later one.

    So it is for a smooth input such as a multisine, which has begun to move before it is sampled.
    """
    found = _Variances.of(blocks.series, min(blocks.order, _LAGS))
    (_, own, both), (_, before, noise) = found.inputs, found.outputs
    if np.log(own / both).max() > _ECHO * np.log(before / noise).max():
        return False
    return bool((along[:, 1] > _ONSET * along[:, 0]).all() and (along > 0).all())


@np.errstate(over="ignore", invalid="ignore")
def _along_the_instant_effect(search: Search) -> Array:
    """Each input's step response, as far as it goes the way that it starts, (n_u, steps).

    A regulator's reaction looks like an instant effect of the other sign than the later one.
    """
    series, order = search.blocks.series, search.blocks.order
    n_u = series.channels - series.n_y
    lags = Lags(min(order, _LAGS), 0, (0,) * n_u, (False,) * series.n_y)
    model = Narx(np.zeros(series.n_y), search.least_squares(lags).weights)
    steps = np.repeat(np.eye(n_u)[:, None], _STEPS, axis=1)
    response = roll_out(model, np.zeros((n_u, order, series.channels)), steps)
    return np.asarray((response * response[:, :1] / search.noise(lags)).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class _Variances:
    """What least squares leaves of a row's values."""

    count: int
    inputs: list[Array]  # given nothing, past inputs, and the whole past
    outputs: list[Array]  # given nothing, the whole past, and the row's inputs too

    @classmethod
    def of(cls, series: Series, order: int) -> _Variances:
        n_y, size = series.n_y, order * series.channels
        rows = series.starts(order, 1)
        rows = rows[evenly(len(rows), 20_000)]
        regressors = series.regressors(rows, order)
        table = np.column_stack([np.ones(len(rows)), regressors, series.values[rows, :n_y]])
        gram, past, known = table.T @ table, np.eye(size), np.eye(regressors.shape[1])
        own = past[:, np.arange(size) % series.channels >= n_y]
        of_inputs, of_outputs = Moments.of(gram[:-n_y, :-n_y]), Moments.of(gram)
        n_u, given = series.channels - n_y, (known[:, :0], known[:, :size], known)
        return cls(
            len(rows),
            [of_inputs.of_features(b).residual_variance(n_u) for b in (past[:, :0], own, past)],
            [of_outputs.of_features(b).residual_variance(n_y) for b in given],
        )

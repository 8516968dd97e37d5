"""Whether inputs act on the outputs of their own row, or a controller reacts within the sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.onestep.dynamics import Narx, roll_out
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.search import Search, best
from zonoreach.models.onestep.series import Blocks, Series
from zonoreach.models.ridge import Moments, gram_matrix

_LEAST_SQUARES = np.zeros(1)
_SIGNIFICANT = 20.0  # a likelihood ratio statistic that chance does not reach
_UNMISSABLE = 60.0  # an expected statistic so large that chance leaves it significant
_ONSET = 4.0  # the response to a step one row on, over that within its own row
_ECHO = 0.2  # what past outputs may say of an input, as a share of what it says of its row's
_OPPOSING = 0.1  # of the instant effect: a later response the other way that has not died out
_EXACT = 0.99  # the share of the innovations that the inputs explain, if nothing else moves them
_LAGS = 8  # of the regression that gives a step response
_STEPS = 30  # of that response


def instant_gain(search: Search) -> float:
    """Return the held-out one-step error without feedthrough, over that with it."""
    series = search.blocks.series

    def log_error(delay: int) -> float:
        candidates = search.candidates((delay,) * series.n_u, (False,) * series.n_y)
        short = [lags for lags in candidates if lags.reach in (1, 4, 8)]
        return float(best(search.trials(short, _LEAST_SQUARES)).errors[:, 0].mean())

    return float(np.exp(log_error(1) - log_error(0)))


def plainly_open(search: Search) -> bool:
    """Return whether the log looks like a designed experiment.

    Much else is open loop too, but cannot be told from a controller that acts within the sample.
    """
    response = _aligned_step_response(search)
    return _white_or_held(search.blocks, response) or _leads_the_response(search.blocks, response)


def _white_or_held(blocks: Blocks, response: Array) -> bool:
    """Return whether each input is white or moves in steps, and past outputs say nothing of it.

    A controller that sees only white noise is white too. So whiteness counts only if the outputs
    have a predictable part, which a reaction of the size found would have carried into the input.

    A setpoint or dither can cancel that part. But then the inputs do not follow the outputs
    exactly, and what is left of them shows the plant's lasting response, against the reaction.
    """
    series = blocks.series
    order = min(blocks.order, 4)
    var = _Variances.of(series, order)
    explained = 1 - var.y_given_past_and_u / var.y_given_past
    opposing = response[:, 1:].mean() <= -_OPPOSING * response[:, 0].mean()
    if opposing and explained.max() < _EXACT:
        return False

    rows = series.starts(order, 1)
    inputs = series.values[:, series.n_y :]
    held = (inputs[rows] == inputs[rows - 1]).mean(axis=0) > 0.5
    ignores_outputs = var.count * np.log(var.u_given_past_u / var.u_given_past) < _SIGNIFICANT
    white = var.count * np.log(var.u / var.u_given_past_u) < _SIGNIFICANT
    statistic_if_reacting = var.count * explained * (var.y / var.y_given_past - 1)
    would_show = (statistic_if_reacting[explained >= explained.max() / 2] > _UNMISSABLE).all()
    return bool((ignores_outputs & (held | (white & would_show))).all())


def _leads_the_response(blocks: Blocks, response: Array) -> bool:
    """Return whether each input's effect on its own row is the small start of its later one.

    So it is for a smooth input such as a multisine, which has begun to move before it is sampled.
    """
    var = _Variances.of(blocks.series, min(blocks.order, _LAGS))
    outputs_on_inputs = np.log(var.u_given_past_u / var.u_given_past).max()
    inputs_on_outputs = np.log(var.y_given_past / var.y_given_past_and_u).max()
    if outputs_on_inputs > _ECHO * inputs_on_outputs:
        return False
    return bool((response[:, 1] > _ONSET * response[:, 0]).all() and (response > 0).all())


@np.errstate(over="ignore", invalid="ignore")
def _aligned_step_response(search: Search) -> Array:
    """Return each input's step response, projected on its own first step, (n_u, steps).

    A regulator's reaction looks like an instant effect of the other sign than the later one.
    """
    series, order = search.blocks.series, search.blocks.order
    n_u = series.n_u
    lags = Lags(min(order, _LAGS), 0, (0,) * n_u, (False,) * series.n_y)
    model = Narx(np.zeros(series.n_y), search.least_squares(lags).weights)
    steps = np.repeat(np.eye(n_u)[:, None], _STEPS, axis=1)
    response = roll_out(model, np.zeros((n_u, order, series.channels)), steps)
    return np.asarray((response * response[:, :1] / search.noise(lags)).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class _Variances:
    """The least-squares residual variances of a row's inputs u and outputs y."""

    count: int  # rows
    u: Array
    u_given_past_u: Array
    u_given_past: Array  # of inputs and outputs
    y: Array
    y_given_past: Array
    y_given_past_and_u: Array

    @classmethod
    def of(cls, series: Series, order: int) -> _Variances:
        n_y, n_u = series.n_y, series.n_u
        size = order * series.channels
        rows = series.sample_rows(order, 20_000)
        gram = gram_matrix(series.regressors(rows, order), series.values[rows, :n_y])
        of_inputs = Moments.of(gram[:-n_y, :-n_y])
        of_outputs = Moments.of(gram)
        past = np.eye(size)
        past_inputs = past[:, np.arange(size) % series.channels >= n_y]
        regressor = np.eye(size + n_u)
        for_inputs = (past[:, :0], past_inputs, past)
        for_outputs = (regressor[:, :0], regressor[:, :size], regressor)
        return cls(
            len(rows),
            *(of_inputs.of_features(basis).residual_variance(n_u) for basis in for_inputs),
            *(of_outputs.of_features(basis).residual_variance(n_y) for basis in for_outputs),
        )

"""From one-step models and a trained network to the calibrated sets of a log."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.conformal import Calibration, Rule
from zonoreach.preparation.log_models import LogModels
from zonoreach.sets import Zonotope
from zonoreach.stepwise.fit import Fits
from zonoreach.stepwise.lags import Lags
from zonoreach.stepwise.series import BLOCKS
from zonoreach.stepwise.spread import Unrest, fit_spread
from zonoreach.stepwise.stepper import Stepper, log_error, rolled_errors
from zonoreach.stepwise.unrolled import unrolled
from zonoreach.surrogate.network import Weights
from zonoreach.surrogate.stepwise import StepCoder

_SHARES = (0.5, 1.0)  # of the network's correction
_WORTH = 0.05  # what it must gain, by two standard errors
_STRETCHES = 10  # horizons of validation rows, under which no gain is believed
_MOST_JUDGED = 1000  # windows
_MOST_SCORED, _MOST_NUMBERS = 20_000, 10_000_000
_MOST_WITH_NETWORK = 5000


@dataclass(frozen=True, eq=False)
class Rolled:
    """A finished coder, and the scores of rows that each model had not been fitted to."""

    coder: StepCoder
    transformer: Calibration
    linear: Calibration
    verdict: str  # why the network is in or out


def finished(
    taught: StepCoder, weights: Weights, models: LogModels, fits: Fits, rule: Rule
) -> Rolled:
    """`taught` is the coder that the network was trained with, and `fits` gives the base."""
    shape, series = models.shape, fits.blocks.series

    def coder_of(base: Stepper, share: float) -> StepCoder:
        return replace(taught, stepper=base.blended(taught.stepper, share), share=share)

    def errors(share: float, starts: Indices, *, watched: bool) -> Array:
        steps = [coder_of(base, share).step(weights) for base in fits.base]
        if watched and models.everything is None:
            windows = models.validation.windows(starts, shape.order, shape.horizon)
            return rolled_errors(steps[-1], windows, shape.order, shape.n_y)
        return fits.held_out_errors(steps, starts)

    every = np.concatenate(fits.blocks.starts)
    numbers = (shape.order + shape.horizon) * series.channels
    most = max(min(_MOST_SCORED, _MOST_NUMBERS // numbers), 2000, 2 * rule.needed)
    unseen = every[every >= models.watched[-1] + shape.horizon]
    judged = models.watched[evenly(len(models.watched), _MOST_JUDGED)]
    share, verdict = 0.0, "The log is too short to show that the network helps."
    enough = models.everything is None or len(unseen) >= 2 * rule.needed
    if enough and len(models.watched) >= _STRETCHES * shape.horizon:
        share, verdict = _judge(lambda share: errors(share, judged, watched=True))

    starts = every[evenly(len(every), most)]
    history = series.windows(starts, shape.order, 0)
    linear_errors = fits.held_out_errors(fits.linear, starts)
    constant, linear_sizes = fit_spread(history, linear_errors, None, rule.delta)
    linear = unrolled(fits.linear[-1], series.units, shape, constant.typical)

    def pooled(found: Array, sizes: Array, windows: int) -> Calibration:
        unit = series.units.spread[: shape.n_y]
        sets = Zonotope.box(np.zeros_like(found), sizes * unit)
        calibration = Calibration.fit(rule, linear.floor, sets, found * unit)
        return replace(calibration, scores=with_worst_case(calibration.scores, windows))

    linear_scores, source, count = (
        pooled(linear_errors, linear_sizes, len(every)),
        series,
        len(every),
    )
    if share and models.everything is None:  # these errors only shape the sets
        source, starts = models.validation, judged
    elif share:
        starts, count = (
            unseen[evenly(len(unseen), max(_MOST_WITH_NETWORK, 2 * rule.needed))],
            len(unseen),
        )
    history = source.windows(starts, shape.order, 0)
    found = (
        errors(share, starts, watched=source is not series)
        if share or fits.curved
        else linear_errors
    )
    short = fits.search.least_squares(
        Lags(min(2, shape.order), 0, fits.form.prompt, fits.form.free)
    )
    unrest = Unrest.fit(history, short, shape.n_y) if shape.order > 1 else None
    spread, sizes = fit_spread(history, found, unrest, rule.delta)
    coder = replace(coder_of(fits.base[-1], share), linear=linear, spread=spread)
    return Rolled(coder, pooled(found, sizes, count), linear_scores, verdict)


def with_worst_case(scores: Array, windows: int) -> Array:
    """The scores (count, horizon) of some of `windows` windows, and a stretch of the worst ones.

    Conformal prediction counts the new case as worse than all before it. Windows that overlap are
    one case, so the new one weighs as much as a horizon's worth of them.
    """
    count, horizon = scores.shape
    extra = round(count * horizon / windows)
    return np.concatenate([scores, np.tile(scores.max(axis=0), (extra, 1))])


def _judge(errors: Callable[[float], Array]) -> tuple[float, str]:
    """The share of the network's correction that is clearly best on validation rows, or 0."""

    def losses(share: float) -> Array:
        return np.array([log_error(part).mean() for part in np.array_split(errors(share), BLOCKS)])

    base = losses(0.0)
    gains = {share: base - losses(share) for share in _SHARES}
    sure = {share: g.mean() - 2 * g.std(ddof=1) / np.sqrt(BLOCKS) for share, g in gains.items()}
    share = max(sure, key=lambda share: sure[share])
    ratio = f"With it, the rolled-out validation error is {np.exp(-gains[share].mean()):.2f} of the base's"
    if sure[share] > _WORTH:
        return share, f"{ratio}."
    return 0.0, f"{ratio}, which is no clear gain."

"""From one-step models and a trained network to the calibrated sets of a log."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.conformal import Calibration
from zonoreach.conformal.shaping import Fitted, Shaping
from zonoreach.models.onestep.dynamics import Stepper, log_error, rolled_errors
from zonoreach.models.onestep.fitting import LogModels
from zonoreach.models.onestep.folds import Fits
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.model import StepCoder
from zonoreach.models.onestep.series import BLOCKS
from zonoreach.models.onestep.spread import Unrest, fit_spread
from zonoreach.models.onestep.unrolled import unrolled
from zonoreach.models.weights import Weights

_SHARES = (0.5, 1.0)  # of the network's correction
_WORTH = 0.05  # what it must gain, by two standard errors
_STRETCHES = 10  # horizons of validation rows, under which no gain is believed
_MOST_JUDGED = 1000  # windows
_MOST_SCORED, _MOST_WITH_NETWORK = 20_000, 5000
_MOST_NUMBERS = 10_000_000


@dataclass(frozen=True, eq=False)
class Rolled:
    """A finished coder, and the scores of windows that each model had not been fitted to."""

    coder: StepCoder
    transformer: Calibration
    linear: Calibration
    choice: tuple[str, str]  # what the coder consists of, and why
    gain: float | None  # of slanted sets, as in `Fitted`


def finished(
    taught: StepCoder, weights: Weights, models: LogModels, fits: Fits, shaping: Shaping
) -> Rolled:
    """`taught` is the coder that the network was trained with, and `fits` gives the base."""
    shape, series, rule = models.shape, fits.blocks.series, shaping.rule
    mixture = _Mixture(taught, weights, models, fits)
    windows = np.concatenate(fits.blocks.starts)
    numbers = (shape.order + shape.horizon) * series.channels
    most = max(min(_MOST_SCORED, _MOST_NUMBERS // numbers), 2000, 2 * rule.needed)
    starts = windows[evenly(len(windows), most)]
    history = series.windows(starts, shape.order, 0)
    errors = fits.held_out_errors(fits.linear, starts)
    constant, sizes = fit_spread(history, errors, None, rule.delta)
    linear = unrolled(fits.linear[-1], series.units, shape, constant.typical)

    def pooled(among: Indices, *, judged: bool) -> tuple[Calibration, float | None]:
        unit = series.units.spread[: shape.n_y]
        found = shaping.fit(errors * unit, sizes * unit + linear.floor) if judged else Fitted()
        calibration = found.calibration(rule, linear.floor, errors * unit, sizes * unit)
        return facing_newest(calibration, len(errors) / len(among)), found.gain

    linear_scores, _ = pooled(windows, judged=shaping.slanted)
    unseen = windows[windows >= models.watched[-1] + shape.horizon]  # by the network
    share, verdict = 0.0, "The log is too short to show that the network helps."
    if len(models.watched) >= _STRETCHES * shape.horizon and (
        models.everything is None or len(unseen) >= 2 * rule.needed
    ):
        share, verdict = mixture.best_share()
    if share and models.everything is None:  # these errors only shape the sets
        history = models.validation.windows(mixture.judged, shape.order, 0)
        errors = mixture.validation_errors(share)
    elif share or fits.curved:
        if share:
            starts = unseen[evenly(len(unseen), max(_MOST_WITH_NETWORK, 2 * rule.needed))]
        history, errors = series.windows(starts, shape.order, 0), mixture.errors(share, starts)
    unrest = None
    if shape.order > 1:
        short = fits.search.least_squares(Lags(2, 0, fits.form.prompt, fits.form.free))
        unrest = Unrest.fit(history, short, shape.n_y)
    spread, sizes = fit_spread(history, errors, unrest, rule.delta)
    coder = replace(mixture.coder(fits.base[-1], share), linear=linear, spread=spread)
    scores, gain = pooled(unseen if share and len(unseen) else windows, judged=True)
    return Rolled(coder, scores, linear_scores, _choice(coder, fits, verdict), gain)


def facing_newest(calibration: Calibration, thinning: float) -> Calibration:
    """Widened to hold the newest block too, if that is missed more than chance explains.

    The other blocks are scored by models that have seen later rows, so only this one shows drift
    as the future will. `thinning` is the share of the windows that have a score.
    """
    scores, delta = calibration.scores, calibration.rule.delta
    newest, usual = np.array_split(scores, BLOCKS)[-1], np.quantile(scores, 1 - delta, axis=0)
    cases = len(newest) / thinning / scores.shape[1]
    if (newest > usual).mean() <= delta + np.sqrt(delta * (1 - delta) / cases):
        return calibration
    needed = np.quantile(newest, 1 - delta, axis=0)
    factors = np.divide(needed, usual, out=np.ones_like(usual), where=usual > 0)
    return replace(calibration, scores=scores * np.maximum(factors, 1))


def without_validation(coder: StepCoder, models: LogModels) -> StepCoder:
    """The same form of coder, from the fold that has not seen the newest block."""
    fits = models.known
    radius = np.sqrt(coder.linear.variance) / coder.units.spread[: coder.units.n_y]
    linear = unrolled(fits.linear[-2], coder.units, models.shape, radius)
    return replace(coder, stepper=fits.base[-2], linear=linear)


@dataclass(frozen=True, eq=False)
class _Mixture:
    """Means of the base and of the network, which brings its own older base."""

    taught: StepCoder
    weights: Weights
    models: LogModels
    fits: Fits

    @property
    def judged(self) -> Indices:
        return self.models.watched[evenly(len(self.models.watched), _MOST_JUDGED)]

    def coder(self, base: Stepper, share: float) -> StepCoder:
        return replace(self.taught, stepper=base.blended(self.taught.stepper, share), share=share)

    def errors(self, share: float, starts: Indices) -> Array:
        steps = [self.coder(base, share).step(self.weights) for base in self.fits.base]
        return self.fits.held_out_errors(steps, starts)

    def validation_errors(self, share: float) -> Array:
        if self.models.everything is not None:
            return self.errors(share, self.judged)
        shape, step = self.models.shape, self.coder(self.fits.base[-1], share).step(self.weights)
        windows = self.models.validation.windows(self.judged, shape.order, shape.horizon)
        return rolled_errors(step, windows, shape.order, shape.n_y)

    def best_share(self) -> tuple[float, str]:
        """The network's share that is clearly best on the validation rows, or 0."""
        stretches = (np.array_split(self.validation_errors(s), BLOCKS) for s in (0.0, *_SHARES))
        losses = np.array([[log_error(part).mean() for part in own] for own in stretches])
        gains = losses[0] - losses[1:]
        sure = gains.mean(axis=1) - 2 * gains.std(axis=1, ddof=1) / np.sqrt(BLOCKS)
        best = int(sure.argmax())
        ratio = f"The network multiplies the validation error by {np.exp(-gains[best].mean()):.2f}"
        if sure[best] > _WORTH:
            return _SHARES[best], f"{ratio}."
        return 0.0, f"{ratio}, which is no clear gain."


def _choice(coder: StepCoder, fits: Fits, verdict: str) -> tuple[str, str]:
    parts = ["the linear model"]
    if coder.stepper.terms:
        parts.append("nonlinear terms")
    if coder.share:
        parts.append("the network" if coder.share == 1 else "half of the network's correction")
    if coder.spread.unrest is not None:
        parts.append("widths that follow the history")
    if np.isfinite(fits.ratio):
        doubt = "" if fits.curved else ", which is no clear gain"
        verdict = (
            f"Nonlinear terms multiply the held-out error by {fits.ratio:.2f}{doubt}. {verdict}"
        )
    return ", with ".join(parts[:2]) + "".join(f" and {part}" for part in parts[2:]), verdict

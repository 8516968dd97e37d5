"""Which layers of a log's model are kept, and its errors on rows that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.data.parts import BLOCKS
from zonoreach.models.comparison import CLEAR, COSTLY, rolls_out_better
from zonoreach.models.onestep.corrected import Corrected
from zonoreach.models.onestep.dynamics import log_error, rolled_errors
from zonoreach.models.onestep.folds import ALL_ROWS, WITHOUT_LAST_BLOCK, Folds
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.model import OneStepModel
from zonoreach.models.onestep.series import Series
from zonoreach.models.onestep.spread import Spread, Volatility, fit_spread
from zonoreach.models.onestep.unrolled import unrolled

_SHARES = (0.5, 1.0)  # of the network's correction. Each more costs a pass, and may win by chance
_STRETCHES = 10  # horizons of validation rows, at least. Fewer let a lucky network through
# More windows make steadier figures, and cost time and memory.
_MOST_VALIDATED = 1000
_MOST_SCORED = 10_000
_MOST_WITH_NETWORK = 5000
_MOST_NUMBERS = 10_000_000  # in those windows, for the same reason
_FIRST_LOOK = 150  # windows on which most networks are dropped. Fewer are quicker, and less fair


@dataclass(frozen=True, eq=False)
class Validation:
    """The windows that validate the network."""

    series: Series
    starts: Indices
    in_last_block: bool  # or else they are a part of their own, which no fold has seen

    def thinned(self, most: int) -> Validation:
        return replace(self, starts=self.starts[evenly(len(self.starts), most)])

    def suffices(self, horizon: int) -> bool:
        """Return whether there are enough windows to believe a gain on them."""
        return len(self.starts) >= _STRETCHES * horizon

    def later(self, folds: Folds) -> Indices:
        """Return the windows after these, whose errors owe nothing to the network's training."""
        windows = np.concatenate(folds.blocks.starts)
        return np.asarray(windows[windows >= self.starts[-1] + folds.shape.horizon])


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Errors in time order and the radii of their boxes, both (count, horizon, n_y)."""

    errors: Array
    radii: Array
    windows: int  # among how many they were picked


@dataclass(frozen=True, eq=False)
class Selection:
    model: OneStepModel
    dynamics: Corrected  # the model's
    held_out: HeldOut
    linear_held_out: HeldOut
    choice: tuple[str, str]  # what the model consists of, and why


def select(
    trained: Corrected, folds: Folds, validation: Validation, delta: float, needed: int
) -> Selection:
    """Choose the layers of the kept model, and collect its held-out errors for calibration.

    `trained` holds the network and the base that it learnt to correct. Calibration will take at
    least `needed` windows.
    """
    shape, series = folds.shape, folds.series
    unit = series.units.output_spread
    windows = np.concatenate(folds.blocks.starts)
    numbers = (shape.order + shape.horizon) * series.channels
    most = max(min(_MOST_SCORED, _MOST_NUMBERS // numbers), 2000, 2 * needed)
    starts = windows[evenly(len(windows), most)]
    history = series.windows(starts, shape.order, 0)
    errors = folds.held_out_errors(folds.linear, starts, shape.horizon)
    constant_spread, sizes = fit_spread(history, errors, None, delta)
    linear = unrolled(folds.linear[ALL_ROWS], series.units, shape, constant_spread.typical)
    linear_held_out = HeldOut(errors * unit, sizes * unit, len(windows))

    share, on_the_network = _network_share(trained, folds, validation, needed)
    if share and not validation.in_last_block:  # these errors only shape the sets
        sample = validation.thinned(_MOST_VALIDATED)
        history = sample.series.windows(sample.starts, shape.order, 0)
        errors = _validation_errors(trained, share, folds, sample)
    elif share or folds.curved:
        if share:
            windows = validation.later(folds)
            starts = windows[evenly(len(windows), max(_MOST_WITH_NETWORK, 2 * needed))]
        models = [trained.beside(base, share) for base in folds.base]
        history = series.windows(starts, shape.order, 0)
        errors = folds.held_out_errors(models, starts, shape.horizon)
    spread, sizes = fit_spread(history, errors, _volatility(folds, history), delta)
    dynamics = trained.beside(folds.base[ALL_ROWS], share)
    return Selection(
        OneStepModel(series.units, linear, dynamics, spread),
        dynamics,
        HeldOut(errors * unit, sizes * unit, len(windows)),
        linear_held_out,
        (_layers(dynamics, spread), _evidence(folds, on_the_network)),
    )


def _network_share(
    trained: Corrected, folds: Folds, validation: Validation, needed: int
) -> tuple[float, str]:
    """Return the network's share that clearly helps in validation, or 0, and the evidence."""
    if trained.network is None:
        return 0.0, "No network was trained."
    too_few = not validation.suffices(folds.shape.horizon)
    if too_few or (validation.in_last_block and len(validation.later(folds)) < 2 * needed):
        return 0.0, "The log is too short to show that the network helps."
    gains = _gains(trained, folds, validation.thinned(_FIRST_LOOK))
    if gains.mean(axis=(1, 2)).max() > CLEAR:
        gains = _gains(trained, folds, validation.thinned(_MOST_VALIDATED))
    best = int(gains.mean(axis=(1, 2)).argmax())
    feedback = folds.structure.feedback != "none"
    evidence = f"The network multiplies the validation error by {np.exp(-gains[best].mean()):.2f}"
    if feedback:
        evidence += f", and one step ahead by {np.exp(-gains[best, :, 0].mean()):.2f}"
    if rolls_out_better(gains[best], COSTLY, by_first_step=feedback):
        return _SHARES[best], f"{evidence}."
    return 0.0, f"{evidence}, which is no clear gain."


def without_last_block(chosen: Selection, folds: Folds) -> OneStepModel:
    """Return the same form of model, from the fold that has not seen the validation rows."""
    model = chosen.model
    radius = np.sqrt(model.linear.variance) / model.units.output_spread
    linear = unrolled(folds.linear[WITHOUT_LAST_BLOCK], model.units, folds.shape, radius)
    return replace(
        model, linear=linear, dynamics=replace(chosen.dynamics, base=folds.base[WITHOUT_LAST_BLOCK])
    )


def _volatility(folds: Folds, history: Array) -> Volatility | None:
    if folds.shape.order == 1:
        return None
    two_lags = Lags(2, 0, folds.structure.least_delays, folds.structure.free)
    return Volatility.fit(history, folds.search.least_squares(two_lags), folds.shape.n_y)


def _gains(trained: Corrected, folds: Folds, validation: Validation) -> Array:
    """Return what each share of the network takes off the log error, (shares, BLOCKS, steps)."""
    losses = []
    for share in (0.0, *_SHARES):
        errors = _validation_errors(trained, share, folds, validation)
        losses.append([log_error(part) for part in np.array_split(errors, BLOCKS)])
    return np.asarray(np.array(losses[0]) - losses[1:])


def _validation_errors(
    trained: Corrected, share: float, folds: Folds, validation: Validation
) -> Array:
    """Return the errors, each with a base that has not seen it. One that had would be flattered."""
    shape = folds.shape
    if validation.in_last_block:
        models = [trained.beside(base, share) for base in folds.base]
        return folds.held_out_errors(models, validation.starts, shape.horizon)
    windows = validation.series.windows(validation.starts, shape.order, shape.horizon)
    return rolled_errors(
        trained.beside(folds.base[ALL_ROWS], share), windows, shape.order, shape.n_y
    )


def _layers(dynamics: Corrected, spread: Spread) -> str:
    layers = []
    if dynamics.base.terms:
        layers.append("nonlinear terms")
    if dynamics.share:
        layers.append("the network" if dynamics.share == 1 else "half of the network's correction")
    if spread.varies:
        layers.append("widths that follow the history")
    return f"the linear model, with {' and '.join(layers)}" if layers else "the linear model"


def _evidence(folds: Folds, on_the_network: str) -> str:
    unclear = "" if folds.curved else ", which is no clear gain"
    on_terms = f"Nonlinear terms multiply the held-out error by {folds.ratio:.2f}{unclear}."
    return f"{on_terms} {on_the_network}"

"""Whether a log has shown enough to answer a query."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from zonoreach.arrays import Array, Indices, Mask, as_array, evenly
from zonoreach.data.examples import Examples
from zonoreach.data.query import Dimensions, Query
from zonoreach.models.onestep.folds import Fits
from zonoreach.models.onestep.lags import JITTER, Lags, centred
from zonoreach.models.onestep.series import Units
from zonoreach.models.onestep.unrolled import responses
from zonoreach.predictor.checks import Check, first_cause

_MARGIN = 0.1  # of the logged range, on each side
_STRAIGHT_MARGIN = 0.4  # the same for outputs, where the log shows no curvature
_GLITCH = 1.0  # past the middle 98% of the values, in units of their range
_DOUBT = 0.5  # the variance that the fit's uncertainty may add, as a share of the noise's
_USUAL = 2.0  # or this many times what it adds to nearly all of the log's own windows
_MOST_NOISE_DOUBT = 3.0
_CHECKED_STEPS = 4
_NUMBERS = 2_000_000  # in the regressors of one chunk
_EXPERIMENT = "move the setpoint, or add steps or dither to the input, and log that"
UNIDENTIFIED = (
    "the log cannot identify the plant: its inputs follow from its outputs, as under a fixed "
    f"controller, so it does not show what a plan would do; {_EXPERIMENT}"
)


@dataclass(frozen=True, eq=False)
class LogDomain:
    """The ranges of a log, and how well it determines the response to a query.

    Passing does not make a query exchangeable with the log's windows. Failing shows that the
    tube would rest on something that the log has not shown.
    """

    units: Units
    ends: Array  # (2, channels): the logged range; infinite for an output whose level is free
    margins: Array  # (channels,): how far a query may leave it, as a share of it
    middle: Array  # (regressor size,)
    whitener: Array  # (regressor size, features): a feature's square is its leverage
    forms: Array  # (checks, horizon * horizon): from leverages to a share of the noise's variance
    noise_doubt: Array  # (checks,): what unanswered disturbances add, past the logged windows
    most_doubt: float

    @classmethod
    def fit(cls, fits: Fits, shape: Dimensions) -> LogDomain:
        series, lags, order = fits.blocks.series, fits.lags, shape.order
        # Richer than the model: a log that cannot tell two models apart must not pick one.
        dense = min(max(lags.dense, 4), 8, max(fits.search.rows // (8 * series.channels), 1))
        families = dict.fromkeys([fits.form.prompt, fits.form.delays])
        bases = [Lags(dense, order, d, _unlimited(fits)).basis(order)[0] for d in families]
        axes, values, _ = np.linalg.svd(np.hstack(bases), full_matrices=False)
        basis, size = axes[:, values > 1e-9], len(axes)
        count, mean, scatter = centred(fits.search.grams[-1])
        values, axes = np.linalg.eigh(basis.T @ scatter[:size, :size] @ basis)
        whitener = basis @ axes / np.sqrt(values.clip(0) + JITTER * count)
        margins = np.full(series.channels, _MARGIN)
        margins[: shape.n_y] = _MARGIN if fits.curved else _STRAIGHT_MARGIN
        ends = _ends(series.values) * series.units.spread + series.units.mean
        ends[:, np.flatnonzero(lags.free)] = [[-np.inf], [np.inf]]
        effects = responses(fits.linear[-1], shape) @ _noise(fits)
        found = cls(
            series.units, ends, margins, np.zeros(size), whitener, _forms(effects), np.zeros(1), 0.0
        )
        disturbed = sum(
            found.doubt(_disturbed(effects, shape, k)).sum(axis=0) for k in range(shape.horizon)
        )
        found = replace(found, middle=mean[:size])
        starts = series.starts(order, shape.horizon)
        own = found.doubt(series.windows(starts[evenly(len(starts), 2000)], order, shape.horizon))
        usual = _USUAL * float(np.quantile(own.max(axis=-1), 0.95))
        unseen = np.maximum(disturbed - own.mean(axis=0), 0)
        return replace(found, noise_doubt=unseen, most_doubt=max(_DOUBT, usual))

    @property
    def has_sets(self) -> bool:
        return False

    @property
    def identified(self) -> bool:
        """Whether the log determines the response to any plan at all."""
        return bool(self.noise_doubt.max() <= _MOST_NOISE_DOUBT)

    @property
    def widening(self) -> Array:
        """A factor on each step's scores, for the doubt that no window of the log can show.

        A controller answers the disturbances, so the log holds little of their free response. The
        factor allows for that, and as much again for a plan that leaves the controller as far.
        """
        horizon = len(self._places)
        worst = self.noise_doubt.reshape(-1, self.units.n_y).max(axis=1).clip(0, _MOST_NOISE_DOUBT)
        doubt = np.interp(range(horizon), evenly(horizon, _CHECKED_STEPS), worst)
        return np.asarray(np.sqrt(1 + 2 * doubt))

    @cached_property
    def allowed_doubt(self) -> Array:
        """The most that a query may have, (checks,). None may have any if nothing is identified."""
        allowed = self.most_doubt + 1.5 * self.noise_doubt
        return np.asarray(allowed if self.identified else np.full_like(allowed, -1))

    @cached_property
    def allowed(self) -> Array:
        """The least and the largest value of each channel, given or predicted, (2, channels)."""
        lower, upper = self.ends
        room = self.margins * (upper - lower) + 1e-12 * np.abs(self.ends).max(axis=0)
        return np.stack([lower - room, upper + room])

    def input_range(self) -> tuple[Array, Array]:
        """The least and the largest logged value of each input."""
        return self.ends[0, self.units.n_y :], self.ends[1, self.units.n_y :]

    def over(self, examples: Examples) -> LogDomain:
        """With the ranges of the measured examples that a predictor is calibrated on."""
        query = examples.query
        outputs = np.concatenate([query.outputs.center, examples.outcomes[:, 0]], axis=-2)
        inputs = np.concatenate([query.inputs.center, query.plan.center], axis=-2)
        ends = _ends(np.concatenate([outputs, inputs], axis=-1).reshape(-1, self.ends.shape[1]))
        return replace(self, ends=np.where(np.isinf(self.ends), self.ends, ends))

    def doubt(self, windows: Array) -> Array:
        """What the fit's uncertainty adds to the error along standardised windows, (..., checks).

        It is a share of the variance that the noise causes, by the delta method.
        """
        flat = windows.reshape(*windows.shape[:-2], windows.shape[-2] * windows.shape[-1])
        if flat.ndim == 2 and len(flat) > 1 and len(flat) * self._places.size > _NUMBERS:
            return np.concatenate([self.doubt(part) for part in np.array_split(windows, 2)])
        white = (flat[..., self._places] - self.middle) @ self.whitener
        leverages = (white @ white.mT).reshape(*flat.shape[:-1], self.forms.shape[1])
        return as_array(leverages @ self.forms.T)

    def objection(self, query: Query, names: Sequence[str], path: Array) -> str:
        """Why the log says nothing about some query of the batch, whose outputs take `path`."""
        return first_cause(self.checks(query, names, path))

    def checks(self, query: Query, names: Sequence[str], path: Array) -> Iterator[Check]:
        """The tests behind `objection`."""
        n_y, allowed = self.units.n_y, self.allowed

        def outside(what: str, lower: Array, upper: Array, first: int, inside: Mask) -> str:
            where = tuple(np.argwhere(~inside)[0])
            channel = first + where[-1]
            least, most = allowed[:, channel]
            value = lower[where] if lower[where] < least else upper[where]
            return (
                f'{what}"{names[channel]}" reaches {value:.6g}, outside {least:.6g} to {most:.6g} '
                f"(the calibrated range, and {self.margins[channel]:.0%} more on each side)"
            )

        for what, lower, upper, first in (
            ("", query.outputs.lower, query.outputs.upper, 0),
            ("", query.inputs.lower, query.inputs.upper, n_y),
            ("", query.plan.lower, query.plan.upper, n_y),
            ("the prediction of ", path, path, 0),
        ):
            least, most = allowed[:, first : first + lower.shape[-1]]
            inside = (lower >= least) & (upper <= most)
            yield Check(inside, partial(outside, what, lower, upper, first, inside))
        outputs = np.concatenate([query.outputs.center, path], axis=-2)
        inputs = np.concatenate([query.inputs.center, query.plan.center], axis=-2)
        windows = self.units.standard(outputs, inputs)
        windows = windows.reshape(-1, *windows.shape[-2:])
        yield Check(self.determined(windows), partial(self._undetermined, query, names, windows))

    def _undetermined(self, query: Query, names: Sequence[str], windows: Array) -> str:
        if not self.identified:
            return UNIDENTIFIED
        for channel in range(self.units.n_y, len(names)):
            if not self.middle[channel] and windows[..., channel].any():  # zero only if constant
                return (
                    f'"{names[channel]}" stayed at {self.units.mean[channel]:.6g} in the fitting '
                    "data, so its effect is unknown"
                )
        if not query.dimensions.n_u or not self._history_known(windows).all():
            return "the rows of the history combine their values unlike any in the log"
        return (
            "the log does not determine the response to this plan, since its inputs never moved "
            f"that way independently of its outputs and of each other; {_EXPERIMENT}"
        )

    def determined(self, windows: Array) -> Mask:
        return as_array((self.doubt(windows) <= self.allowed_doubt).all(axis=-1))

    def _history_known(self, windows: Array) -> Mask:
        first = windows.reshape(len(windows), -1)[:, self._places[0]]
        return np.asarray(
            np.square((first - self.middle) @ self.whitener).sum(1) <= self.most_doubt
        )

    @cached_property
    def _places(self) -> Indices:
        """Where each step's regressor stands in a flattened window, (horizon, regressor size)."""
        channels, n_y = self.ends.shape[1], self.units.n_y
        past = len(self.middle) - (channels - n_y)
        first = np.append(np.arange(past), past + np.arange(n_y, channels))
        return np.asarray(first + channels * np.arange(round(self.forms.shape[1] ** 0.5))[:, None])


def _unlimited(fits: Fits) -> tuple[bool, ...]:
    """The free outputs whose level could not pull them back even within the whole log's length.

    For the others the log bounds that pull only so far, which the doubt then accounts for.
    """
    series = fits.blocks.series
    wandered = series.values[:, : series.n_y].std(axis=0)
    sure = 3 * np.sqrt(fits.search.noise(fits.lags) * len(series.values)) < wandered
    return tuple(map(bool, np.array(fits.lags.free) & (sure | (fits.turns > 0))))


def _noise(fits: Fits) -> Array:
    """A square root of the covariance of the one-step errors."""
    series, order = fits.blocks.series, fits.blocks.order
    rows = series.starts(order, 1)
    rows = rows[evenly(len(rows), 5000)]
    errors = series.changes(rows) - fits.base[-1](series.regressors(rows, order))
    values, axes = np.linalg.eigh(errors.T @ errors / len(rows))
    return np.asarray(axes * np.sqrt(values.clip(0) + 1e-18))


def _forms(effects: Array) -> Array:
    """For some steps and each output: how one-step errors at two steps act on it together."""
    (horizon, n_y, _), forms = effects.shape, []
    for step in evenly(horizon, _CHECKED_STEPS):
        acting = np.zeros((n_y, horizon, n_y))
        acting[:, : step + 1] = effects[step::-1].swapaxes(0, 1)
        together = acting @ acting.mT
        forms.append(together / np.trace(together, axis1=1, axis2=2)[:, None, None])
    return np.concatenate(forms).reshape(-1, horizon * horizon)


def _disturbed(effects: Array, shape: Dimensions, step: int) -> Array:
    """How each part of the disturbance at `step` moves a window whose inputs stay as planned."""
    windows = np.zeros((shape.n_y, shape.order + shape.horizon, shape.n_y + shape.n_u))
    windows[:, shape.order + step :, : shape.n_y] = np.moveaxis(
        effects[: shape.horizon - step], -1, 0
    )
    return windows


def _ends(rows: Array) -> Array:
    """Each channel's range. One failed reading must not open the domain to all between."""
    low, high = np.quantile(rows, (0.01, 0.99), axis=0, method="nearest")
    wild = (np.maximum(low - rows, rows - high) > _GLITCH * (high - low)) & (high > low)
    kept = np.where(wild, low, rows)
    return np.stack([kept.min(axis=0), kept.max(axis=0)])

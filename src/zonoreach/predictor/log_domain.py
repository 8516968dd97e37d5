"""Whether a log has shown enough to answer a query."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from zonoreach.arrays import Array, Indices, Mask, as_array, evenly
from zonoreach.data.examples import Examples
from zonoreach.data.logs.names import quoted
from zonoreach.data.query import Dimensions, Query
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.free_response import understatement
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.series import Units
from zonoreach.models.onestep.unrolled import responses
from zonoreach.models.ridge import JITTER, Moments
from zonoreach.predictor.corners import Corners
from zonoreach.predictor.domain import (
    RANGE_MARGIN,
    Check,
    Forecast,
    glitches,
    range_checks,
    ranged_names,
    within_ends,
)

_STRAIGHT_MARGIN = 0.4  # of an output's range, on each side, where the log shows no curvature
_TOLERATED = 0.5  # the variance that the fit's uncertainty may add, as a share of the noise's
_USUAL = 2.0  # or this many times what it adds to nearly all of the log's own windows
# Sets are widened for the variance 1 + 2 hidden, and a query's is 1 + hidden + its uncertainty.
# So it may add this many times `hidden`, and pass the sets' by a share of `_TOLERATED` at most.
_LEEWAY = 1 + 2 * _TOLERATED
_MOST_HIDDEN = 3.0  # past this the sets would be mostly allowance, and the plant counts as unknown
_CHECKED_STEPS = 4  # spread over the horizon; each costs time in every query
_WINDOWS = 100  # of each block, which show what is usual
_NUMBERS = 2_000_000  # in the regressors of one chunk
_EXPERIMENT = "move the setpoint, or add steps or dither to {}, and log that"
_FOLLOWING = (
    "the log cannot identify the plant: its inputs follow from its outputs, as under a fixed "
    "controller, so it does not show what a plan would do"
)
UNIDENTIFIED = f"{_FOLLOWING}; {_EXPERIMENT.format('an input that you choose')}"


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
    hidden: Array  # (checks,): what unanswered disturbances add, past the logged windows
    tolerated: float
    leeway: float = 1.5  # `_LEEWAY`, as it was when the predictor was made
    understated: Array | None = None  # (horizon,): by `understatement`, under feedback

    @classmethod
    def fit(cls, folds: Folds) -> LogDomain:
        shape = folds.shape
        series, lags, order = folds.series, folds.lags, shape.order
        # Richer than the model: a log that cannot tell two models apart must not pick one.
        dense = min(max(lags.dense, 4), 8, max(folds.search.rows // (8 * series.channels), 1))
        families = folds.structure.delay_options
        bases = [Lags(dense, order, d, _unlimited(folds)).basis(order)[0] for d in families]
        axes, values, _ = np.linalg.svd(np.hstack(bases), full_matrices=False)
        basis, size = axes[:, values > 1e-9], len(axes)
        moments = folds.search.moments[-1]
        whitener = _whitener(basis, moments)
        margins = np.full(series.channels, RANGE_MARGIN)
        margins[: shape.n_y] = RANGE_MARGIN if folds.curved else _STRAIGHT_MARGIN
        ends = _ends(series.values) * series.units.spread + series.units.mean
        ends[:, np.flatnonzero(lags.free)] = [[-np.inf], [np.inf]]
        effects = responses(folds.linear[-1], shape) @ _noise(folds)
        found = cls(
            series.units, ends, margins, np.zeros(size), whitener, _forms(effects), np.zeros(1), 0.0
        )
        disturbed = sum(
            found.uncertainty(_disturbed(effects, shape, k)).sum(axis=0)
            for k in range(shape.horizon)
        )
        found = replace(found, middle=moments.mean[:size])
        blocks = [folds.blocks.windows(block, _WINDOWS) for block in range(len(folds.blocks))]
        own = found.uncertainty(np.concatenate(blocks))
        held_out = [
            replace(found, whitener=_whitener(basis, fold), middle=fold.mean[:size]).uncertainty(
                new
            )
            for fold, new in zip(folds.search.moments, blocks, strict=False)
        ]
        # The errors that calibrate are those of held-out windows, and so hold their uncertainty.
        calibrated = np.median([_nearly_all(block) for block in held_out])
        tolerated = max(_TOLERATED, _USUAL * _nearly_all(own), float(calibrated))
        unseen = np.maximum(disturbed - own.mean(axis=0), 0)
        if folds.structure.feedback != "none":
            understated = understatement(folds.search, lags, folds.linear[-1], shape)
            found = replace(found, understated=understated)
        return replace(found, hidden=unseen, tolerated=tolerated, leeway=_LEEWAY)

    @property
    def identified(self) -> bool:
        """Whether the log determines the response to any plan at all."""
        return bool(self.hidden.max() <= _MOST_HIDDEN)

    @property
    def widening(self) -> Array:
        """A factor on each step's errors, for the uncertainty that no logged window can show."""
        factors = self._for_hidden
        return factors if self.understated is None else np.maximum(factors, self.understated)

    @property
    def replay_widening(self) -> float:
        """A replay's variants stand in for `understated`, and its model is never contested."""
        return float(self._for_hidden[-1])

    @property
    def _for_hidden(self) -> Array:
        """A controller answers the disturbances, so the log holds little of their free response.

        These factors allow for that to first order, and as much again for a plan that leaves the
        controller as far.
        """
        horizon = len(self._places)
        worst = self.hidden.reshape(-1, self.units.n_y).max(axis=1).clip(0, _MOST_HIDDEN)
        uncertainty = np.interp(range(horizon), evenly(horizon, _CHECKED_STEPS), worst)
        return np.asarray(np.sqrt(1 + 2 * uncertainty))

    @cached_property
    def allowed_uncertainty(self) -> Array:
        """The most that a query may have, (checks,). None may have any if nothing is identified."""
        allowed = self.tolerated + self.leeway * self.hidden
        return np.asarray(allowed if self.identified else np.full_like(allowed, -1))

    @cached_property
    def allowed(self) -> Array:
        """The least and the largest value of each channel, given or predicted, (2, channels)."""
        lower, upper = self.ends
        room = self.margins * (upper - lower) + 1e-12 * np.abs(self.ends).max(axis=0)
        return np.stack([lower - room, upper + room])

    @property
    def extent(self) -> Array:
        return np.asarray(self.allowed[1] - self.allowed[0])[: self.units.n_y]

    def room(self, query: Query, path: Array) -> Array:
        allowed = self.allowed_uncertainty
        return np.asarray(
            (allowed - self.uncertainty(self._windows(query, path))) / np.abs(allowed)
        )

    def over(self, examples: Examples) -> LogDomain:
        """With the ranges of the measured examples that a predictor is calibrated on."""
        query = examples.query
        outputs = np.concatenate([query.outputs.center, examples.outcomes[:, 0]], axis=-2)
        inputs = np.concatenate([query.inputs.center, query.plan.center], axis=-2)
        ends = _ends(np.concatenate([outputs, inputs], axis=-1).reshape(-1, self.ends.shape[1]))
        return replace(self, ends=np.where(np.isinf(self.ends), self.ends, ends))

    def uncertainty(self, windows: Array) -> Array:
        """What the fit's uncertainty adds to the error along standardised windows, (..., checks).

        It is a share of the variance that the noise causes, by the delta method.
        """
        flat = windows.reshape(*windows.shape[:-2], windows.shape[-2] * windows.shape[-1])
        if flat.ndim == 2 and len(flat) > 1 and len(flat) * self._places.size > _NUMBERS:
            return np.concatenate([self.uncertainty(part) for part in np.array_split(windows, 2)])
        white = (flat[..., self._places] - self.middle) @ self.whitener
        leverages = (white @ white.mT).reshape(*flat.shape[:-1], self.forms.shape[1])
        return as_array(leverages @ self.forms.T)

    def checks(self, query: Query, forecast: Forecast) -> Iterator[Check]:
        n_y, history = self.units.n_y, query.outputs
        yield within_ends(self.allowed[:, :n_y], history, "", forecast.names)
        yield from range_checks(self.allowed, query, forecast)
        windows = self._windows(query, forecast.path.center)
        windows = windows.reshape(-1, *windows.shape[-2:])
        asked = self._asked(forecast.steps)
        known = (self.uncertainty(windows) <= self.allowed_uncertainty)[..., asked]
        yield Check(known, partial(self._undetermined, query, forecast, windows))
        if forecast.radius is not None and forecast.slopes is not None:
            yield self._at_corners(query, forecast, forecast.radius, forecast.slopes)

    def _at_corners(self, query: Query, forecast: Forecast, radius: Array, slopes: Array) -> Check:
        """Whether the tube of a query with ranges has room for what the model is unsure of.

        A plan whose own sets lie well inside that tube can afford more uncertainty than one at
        its edge. So a swing that the log has never shown passes if it hardly moves the outputs.
        """
        path, asked = forecast.path, self._asked(forecast.steps)
        checked = evenly(path.shape[0], _CHECKED_STEPS)
        corners = Corners.of(query, slopes[checked])
        moves = np.moveaxis(slopes @ corners.factors.T, -1, 0)
        found = self.uncertainty(self._windows(query.at(corners.factors), path.center + moves))
        steps = np.minimum(checked, forecast.steps - 1)
        spare = ((path.radius - np.abs(moves)).clip(0)[:, steps] / radius[steps]).reshape(
            len(moves), -1
        )
        # Sets grow with the root of the variance.
        passed = (1 + found <= (1 + self.allowed_uncertainty) * (1 + spare) ** 2)[:, asked]

        def cause() -> str:
            first = int(np.argmin(passed.all(axis=1)))
            channel, swings = corners.channels[first], corners.swings[first]
            named = ranged_names(query, forecast.names)
            if channel is not None:
                named = f'"{forecast.names[channel]}"'
            advice = "narrow it, or log such moves"
            if swings:
                advice = "narrow it, or give an error that stays the same as an offset"
            return f"the log does not show the response to all of the range of {named}; {advice}"

        return Check(passed, cause)

    def _asked(self, steps: int) -> slice:
        """The checks up to the first that speaks for all of `steps` steps."""
        return slice((bisect_left(self._checked, steps - 1) + 1) * self.units.n_y)

    @cached_property
    def _checked(self) -> list[int]:
        return list(map(int, evenly(len(self._places), _CHECKED_STEPS)))

    def _windows(self, query: Query, path: Array) -> Array:
        outputs = np.concatenate([query.outputs.center, path], axis=-2)
        inputs = np.concatenate([query.inputs.center, query.plan.center], axis=-2)
        return self.units.standard(outputs, inputs)

    def _undetermined(self, query: Query, forecast: Forecast, windows: Array) -> str:
        names, advice = forecast.names, "log for longer"
        if chosen := [n for n in names[self.units.n_y :] if n not in forecast.disturbances]:
            advice = _EXPERIMENT.format(" or ".join(map(quoted, chosen)))
        if not self.identified:
            return f"{_FOLLOWING}; {advice}"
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
            f"that way independently of its outputs and of each other; {advice}"
        )

    def _history_known(self, windows: Array) -> Mask:
        first = windows.reshape(len(windows), -1)[:, self._places[0]]
        return np.asarray(np.square((first - self.middle) @ self.whitener).sum(1) <= self.tolerated)

    @cached_property
    def _places(self) -> Indices:
        """Where each step's regressor stands in a flattened window, (horizon, regressor size)."""
        channels, n_y = self.ends.shape[1], self.units.n_y
        past = len(self.middle) - (channels - n_y)
        first = np.append(np.arange(past), past + np.arange(n_y, channels))
        return np.asarray(first + channels * np.arange(round(self.forms.shape[1] ** 0.5))[:, None])


def _whitener(basis: Array, moments: Moments) -> Array:
    size = len(basis)
    values, axes = np.linalg.eigh(basis.T @ moments.scatter[:size, :size] @ basis)
    return np.asarray(basis @ axes / np.sqrt(values.clip(0) + JITTER * moments.count))


def _nearly_all(uncertainty: Array) -> float:
    """What 95% of some windows stay under, at every check."""
    return float(np.quantile(uncertainty.max(axis=-1), 0.95))


def _unlimited(folds: Folds) -> tuple[bool, ...]:
    """The free outputs whose level could not pull them back even within the whole log's length.

    For the others the log bounds that pull only so far, which the uncertainty then accounts for.
    """
    series = folds.series
    wandered = series.values[:, : series.n_y].std(axis=0)
    sure = 3 * np.sqrt(folds.search.noise(folds.lags) * len(series.values)) < wandered
    return tuple(map(bool, np.array(folds.lags.free) & (sure | (folds.turns > 0))))


def _noise(folds: Folds) -> Array:
    """A square root of the covariance of the one-step errors."""
    series, order = folds.series, folds.blocks.order
    rows = series.starts(order, 1)
    rows = rows[evenly(len(rows), 5000)]
    errors = series.changes(rows) - folds.base[-1](series.regressors(rows, order))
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
    """Each channel's range, without its glitches."""
    kept = np.where(glitches(rows), np.median(rows, axis=0), rows)
    return np.stack([kept.min(axis=0), kept.max(axis=0)])

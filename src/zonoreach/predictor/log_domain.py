"""Whether a log has shown enough to answer a query."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Protocol

import numpy as np

from zonoreach.arrays import Array, Mask, evenly
from zonoreach.data.examples import Examples
from zonoreach.data.logs.names import quoted
from zonoreach.data.query import Query
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.series import Units
from zonoreach.models.protocols import Dynamics
from zonoreach.predictor.domain import (
    RANGE_MARGIN,
    Check,
    Prediction,
    glitches,
    range_checks,
    ranged_names,
    within_ends,
)
from zonoreach.predictor.uncertainty import CHECKED_STEPS, Uncertainty
from zonoreach.predictor.widening import FreeResponse, timetable_variance
from zonoreach.reach.tube import Sources

# Of an output's range, on each side, where the log shows no curvature. More follows a drifting
# plant further, on less evidence.
_STRAIGHT_MARGIN = 0.4
# The variance that the models' spread may add, as a share of the noise's; or else so many times
# what it adds to nearly all of the log's own windows. More answers more, and covers those less.
_MOST_VARIANCE = 1.0
_TIMES_USUAL = 2.0
_MOST_SHIFT = 1.5**2  # in variances. More leaves the plant outside, and less refuses mere misfit
_WINDOWS = 500  # which show what is usual. More are surer, and slower
_EXPERIMENT = "move the setpoint, or add steps or dither to {}, and log that"
_FOLLOWING = (
    "the log cannot identify the plant: its inputs follow from its outputs, as under a fixed "
    "controller, so it does not show what a plan would do"
)
UNIDENTIFIED = f"{_FOLLOWING}; {_EXPERIMENT.format('an input that you choose')}"


class Measure(Protocol):
    """The model's own error on standardised windows, as `Uncertainty` describes it."""

    def __call__(self, windows: Array, /) -> Array: ...

    def cause(self, window: Array, /) -> str: ...


@dataclass(frozen=True, eq=False)
class LogDomain:
    """The ranges of a log, and how well it determines the response to a query.

    Passing does not make a query exchangeable with the log's windows. Failing shows that the
    tube would rest on something that the log has not shown.
    """

    units: Units
    ends: Array  # (2, channels): the logged range; infinite for an output whose level is free
    margins: Array  # (channels,): how far a query may leave it, as a share of it
    still: Mask  # (n_u,): the inputs that never moved in the fitting data
    uncertainty: Measure
    allowed_uncertainty: Array  # (checks,): the most that a query may have; -1 if none is answered
    widening: Array  # (horizon,): on each step's errors, for what a controller or a timer hid
    sources: Sources | None = None  # of a usual tube's width

    @classmethod
    def fit(cls, folds: Folds, plausible: Plausible) -> LogDomain:
        """Take the ranges from the log, and the limit on uncertainty from its own windows."""
        shape, series = folds.shape, folds.series
        margins = np.full(series.channels, RANGE_MARGIN)
        margins[: shape.n_y] = RANGE_MARGIN if folds.curved else _STRAIGHT_MARGIN
        ends = _ends(series.values) * series.units.spread + series.units.mean
        ends[:, np.flatnonzero(folds.lags.free)] = [[-np.inf], [np.inf]]
        still = np.count_nonzero(series.values[:, shape.n_y :], axis=0) == 0

        noise = _noise_root(folds, plausible.dynamics)
        uncertainty = Uncertainty.of(plausible, folds.linear[-1], shape, noise)
        starts = np.concatenate(folds.blocks.starts)
        windows = series.windows(starts[evenly(len(starts), _WINDOWS)], shape.order, shape.horizon)
        features, pushes = uncertainty.features_and_pushes(windows)
        spread = uncertainty.spread(features)
        usual_spread = float(np.quantile(spread.max(axis=-1), 0.95))
        most_spread = max(_MOST_VARIANCE, _TIMES_USUAL * usual_spread)

        # Sets that are widened have room for more: as much as their variance has grown.
        free_response = FreeResponse.of(folds, plausible, noise)
        checked = evenly(shape.horizon, CHECKED_STEPS)
        growth = np.square(free_response.factors[checked]).repeat(shape.n_y)
        allowed = most_spread + growth - 1
        uncertainty = replace(uncertainty, shift_weight=allowed / growth / _MOST_SHIFT)
        if not free_response.identified:
            allowed = np.full_like(allowed, -1)

        variance = np.square(free_response.factors) + timetable_variance(uncertainty, pushes)
        widening = np.sqrt(variance)
        noise_share = float(np.mean(1 / widening) / np.sqrt(1 + spread.mean()))
        sources = Sources(noise=noise_share, model=1 - noise_share, few_runs=0.0)
        return cls(series.units, ends, margins, still, uncertainty, allowed, widening, sources)

    @property
    def identified(self) -> bool:
        """Whether the log determines the response to any plan at all."""
        return bool((self.allowed_uncertainty >= 0).all())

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
        uncertainty = self.uncertainty(self._windows(query, path))
        return np.asarray((allowed - uncertainty) / np.abs(allowed))

    def over(self, examples: Examples) -> LogDomain:
        """Take the ranges from the measured examples that a predictor is calibrated on."""
        query = examples.query
        outputs = np.concatenate([query.outputs.center, examples.outcomes[:, 0]], axis=-2)
        inputs = np.concatenate([query.inputs.center, query.plan.center], axis=-2)
        ends = _ends(np.concatenate([outputs, inputs], axis=-1).reshape(-1, self.ends.shape[1]))
        return replace(self, ends=np.where(np.isinf(self.ends), self.ends, ends))

    def checks(self, query: Query, prediction: Prediction) -> Iterator[Check]:
        """Test the ranges, and then that the plausible models agree on the response."""
        yield within_ends(self.allowed[:, : self.units.n_y], query.outputs, "", prediction.names)
        yield from range_checks(self.allowed, query, prediction)
        windows = self._windows(query, prediction.path.center)
        windows = windows.reshape(-1, *windows.shape[-2:])
        asked = self._asked(prediction.steps)
        determined = (self.uncertainty(windows) <= self.allowed_uncertainty)[..., asked]
        yield Check(determined, partial(self._why_undetermined, query, prediction, windows))
        if prediction.radius is not None and prediction.slopes is not None:
            yield self._at_corners(query, prediction, prediction.radius, prediction.slopes)

    def _at_corners(
        self, query: Query, prediction: Prediction, radius: Array, slopes: Array
    ) -> Check:
        """Test that the tube of a query with ranges has room for what the model is unsure of.

        A plan whose own sets lie well inside that tube can afford more uncertainty than one at
        its edge. So a swing that the log has never shown passes if it hardly moves the outputs.
        """
        path = prediction.path
        checked = evenly(path.shape[0], CHECKED_STEPS)
        corners = Corners.of(query, slopes[checked])
        moves = np.moveaxis(slopes @ corners.factors.T, -1, 0)  # of the centres, by each corner
        windows = self._windows(query.at(corners.factors), path.center + moves)
        uncertainty = self.uncertainty(windows)

        # How far each corner's sets lie inside the tube, in radii. They grow with the root of the
        # variance.
        steps = np.minimum(checked, prediction.steps - 1)
        slack = (path.radius - np.abs(moves)).clip(0)[:, steps] / radius[steps]
        slack = slack.reshape(len(moves), -1)
        passed = 1 + uncertainty <= (1 + self.allowed_uncertainty) * (1 + slack) ** 2
        passed = passed[:, self._asked(prediction.steps)]

        def cause() -> str:
            failed = int(np.argmin(passed.all(axis=1)))
            channel = corners.channels[failed]
            if channel is None:
                named = ranged_names(query, prediction.names)
            else:
                named = f'"{prediction.names[channel]}"'
            if corners.swings[failed]:
                advice = "narrow it, or give an error that stays the same as an offset"
            else:
                advice = "narrow it, or log such moves"
            return f"the log does not show the response to all of the range of {named}; {advice}"

        return Check(passed, cause)

    def _asked(self, steps: int) -> slice:
        """Select the checks up to the first that speaks for all of `steps` steps."""
        return slice((bisect_left(self._checked, steps - 1) + 1) * self.units.n_y)

    @cached_property
    def _checked(self) -> list[int]:
        return list(map(int, evenly(len(self.widening), CHECKED_STEPS)))

    def _windows(self, query: Query, path: Array) -> Array:
        outputs = np.concatenate([query.outputs.center, path], axis=-2)
        inputs = np.concatenate([query.inputs.center, query.plan.center], axis=-2)
        return self.units.standard(outputs, inputs)

    def _why_undetermined(self, query: Query, prediction: Prediction, windows: Array) -> str:
        names, n_y = prediction.names, self.units.n_y
        movable = [quoted(name) for name in names[n_y:] if name not in prediction.disturbances]
        advice = _EXPERIMENT.format(" or ".join(movable)) if movable else "log for longer"
        if not self.identified:
            return f"{_FOLLOWING}; {advice}"
        for channel in range(n_y, len(names)):
            if self.still[channel - n_y] and windows[..., channel].any():
                return (
                    f'"{names[channel]}" stayed at {self.units.mean[channel]:.6g} in the fitting '
                    "data, so its effect is unknown"
                )
        excess = self.uncertainty(windows) - self.allowed_uncertainty
        excess = np.nan_to_num(excess[:, self._asked(prediction.steps)], nan=np.inf)
        worst = int(excess.max(axis=1).argmax())
        if cause := self.uncertainty.cause(windows[worst]):
            return cause
        fails_at_first_step = not (excess[worst, :n_y] <= 0).all()
        if fails_at_first_step or not query.dimensions.n_u:
            return "the rows of the history combine their values unlike any in the log"
        return (
            "the log does not determine the response to this plan, since its inputs never moved "
            f"that way independently of its outputs and of each other; {advice}"
        )


@dataclass(frozen=True, eq=False)
class Corners:
    """The queries within one query's ranges that are most likely to be unlike the data.

    Signals are held at an end of their range, or swing between the ends at every step.
    """

    factors: Array  # (corners, generators), for `Query.at`
    channels: list[int | None]  # the one signal that each moves, or None for several
    swings: list[bool]

    @classmethod
    def of(cls, query: Query, slopes: Array) -> Corners:
        """Move each signal alone, all together, each against the rest, and along the `slopes`."""
        shape = query.dimensions
        generators = query.ranges().generators
        # The channel and the row of each value of the query.
        channels = np.array(shape.regressor_channels(shape.order))
        output_rows = np.arange(shape.order).repeat(shape.n_y)
        input_rows = np.arange(shape.order + shape.horizon).repeat(shape.n_u)
        rows = np.append(output_rows, input_rows)

        ranged = np.unique(channels[generators.any(axis=1)]).tolist()
        alone = [1.0 * (channels == channel) for channel in ranged]
        patterns: list[tuple[int | None, Array]] = list(zip(ranged, alone, strict=True))
        if len(ranged) > 1:
            patterns.append((None, np.ones(len(rows))))
            patterns += [(None, 1 - 2 * pattern) for pattern in alone]

        factors, moved_channels, swings = [], [], []
        for swing, (channel, pattern), sign in product((False, True), patterns, (1, -1)):
            direction = sign * pattern * (-1) ** rows if swing else sign * pattern
            factors.append(np.sign(direction @ np.sign(generators)))
            moved_channels.append(channel)
            swings.append(swing)
        slopes = slopes.reshape(-1, generators.shape[1])
        extremes = np.sign(np.vstack([slopes, -slopes]))
        return cls(
            np.vstack([factors, extremes]),
            moved_channels + [None] * len(extremes),
            swings + [False] * len(extremes),
        )


def _noise_root(folds: Folds, dynamics: Dynamics) -> Array:
    """Return a square root of the covariance of the one-step errors."""
    series, order = folds.series, folds.blocks.order
    rows = series.starts(order, 1)
    rows = rows[evenly(len(rows), 5000)]
    errors = series.changes(rows) - dynamics(series.regressors(rows, order))
    values, axes = np.linalg.eigh(errors.T @ errors / len(rows))
    return np.asarray(axes * np.sqrt(values.clip(0) + 1e-18))


def _ends(rows: Array) -> Array:
    """Return each channel's range without its glitches, (2, channels)."""
    kept = np.where(glitches(rows), np.median(rows, axis=0), rows)
    return np.stack([kept.min(axis=0), kept.max(axis=0)])

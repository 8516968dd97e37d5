"""Whether a query is like those that a predictor was calibrated on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.examples import Examples
from zonoreach.data.query import Dimensions, Query
from zonoreach.models.whitening import principal_axes
from zonoreach.predictor.domain import RANGE_MARGIN, Check, Prediction, glitches, ranged_names
from zonoreach.reach.span import Span, largest_square
from zonoreach.sets import Zonotope

# Times the distance of the farthest calibrated query.
_DISTANCE_MARGIN = 1.5  # less refuses ordinary queries, and more answers stranger ones
_LEAST_QUERIES = 5  # to judge combinations. With fewer, nearly every new query would be refused
_ONE_QUERY = (
    "this predictor is calibrated for one ensemble query, predictor.evidence.query, and this is "
    "another; to ask about sets that are fitted to other runs, train with data.calibrate_on=family"
)


@dataclass(frozen=True, eq=False)
class WindowDomain:
    """The range of each value and set size, and how far their combination may lie from the rest.

    Passing this test does not make a query exchangeable with the calibration data. Failing it
    shows that it is not.
    """

    shape: Dimensions
    measured: bool  # sets in a query stand for all the measured queries within them
    unlearnt: Array  # (n_u,): the value of each input that never moved in fitting; NaN for others
    lower: Array  # (2, size): centres, then radii
    upper: Array
    shapes: Array  # (2, order, n_y, n_y): the range of G Gᵀ over the output sets
    span: Span | None  # None where there were too few queries to judge combinations
    distance: float
    # The experiment gave each step its own input set, so an input has a range at each step.
    by_step: bool = field(default=False, kw_only=True)

    @classmethod
    def fit(cls, query: Query, unlearnt: Array, by_step: bool = False) -> WindowDomain:
        """Fit the domain to a batch of calibration queries."""
        order = query.dimensions.order
        measured = query.is_measured
        values = np.stack([query.regressor_center(order), query.regressor_radius(order)], axis=-2)
        values = values.reshape(-1, *values.shape[-2:])
        if measured:
            values = values[_glitch_free(values[:, 0])]
        ends = np.stack([values.min(axis=0), values.max(axis=0)])
        if measured and not by_step:  # a signal has one range, wherever in the window it stands
            channels = np.array(query.dimensions.regressor_channels(order))
            lowest, highest = ends[:, 0]
            for entries in channels == np.unique(channels)[:, None]:
                lowest[entries] = lowest[entries].min()
                highest[entries] = highest[entries].max()
        lower, upper = _range(ends)
        shapes = _shapes(query)
        shapes = _range(shapes.reshape(-1, *shapes.shape[-3:]))
        span, distance = _fit_ellipsoid(values[:, 0])
        return cls(
            query.dimensions,
            measured,
            unlearnt,
            lower,
            upper,
            shapes,
            span,
            distance,
            by_step=by_step,
        )

    @property
    def identified(self) -> bool:
        return True

    @property
    def widening(self) -> Array:
        return np.ones(self.shape.horizon)

    @property
    def sources(self) -> None:
        return None

    @property
    def ends(self) -> Array:
        low, high = self._accepted
        margin = (high - low) * RANGE_MARGIN / (1 + 2 * RANGE_MARGIN)
        return np.stack([low + margin, high - margin])

    @property
    def allowed(self) -> Array:
        """The accepted range of each input. Predicted outputs are not limited."""
        allowed = self._accepted.copy()
        allowed[:, : self.shape.n_y] = [[-np.inf], [np.inf]]
        return allowed

    @property
    def extent(self) -> Array:
        return np.asarray(self.upper[0] - self.lower[0] + 2 * self.upper[1])[: self.shape.n_y]

    @property
    def _accepted(self) -> Array:
        """The range of each output and input over the whole window, (2, channels)."""
        channels = np.array(self.shape.regressor_channels(self.shape.order))
        entries = channels == np.unique(channels)[:, None]
        lowest = np.where(entries, self.lower[0], np.inf).min(axis=1)
        highest = np.where(entries, self.upper[0], -np.inf).max(axis=1)
        return np.stack([lowest, highest])

    def room(self, query: Query, path: Array) -> Array:
        if self.span is None:
            return np.zeros((*query.shape, 0))
        white = self.span.coordinates(query.regressor_center(self.shape.order))
        return np.asarray(1 - np.square(white).sum(axis=-1, keepdims=True) / self.distance**2)

    def over(self, examples: Examples) -> WindowDomain:
        return WindowDomain.fit(examples.query, self.unlearnt, self.by_step)

    def checks(self, query: Query, prediction: Prediction) -> Iterator[Check]:
        if not self.measured and query.is_measured:
            cause = (
                "this predictor answers ensemble queries; train with query=measured for histories"
            )
            yield Check(np.array(False), partial(str, cause))
        for check in self._likeness_checks(query, prediction.names):
            yield Check(check.passed, lambda: _ONE_QUERY) if self._of_one_query else check
        if self.measured:
            yield from self._unmoved_input_checks(query, prediction.names)

    @property
    def _of_one_query(self) -> bool:
        """Whether all calibration runs shared one ensemble query, so that no value has a range."""
        return not self.measured and np.allclose(self.lower, self.upper, rtol=1e-9, atol=0)

    def _unmoved_input_checks(self, query: Query, names: tuple[str, ...]) -> Iterator[Check]:
        """Check that the query holds still each input that moved in calibration, not in fitting."""
        for index in np.flatnonzero(~np.isnan(self.unlearnt)).tolist():
            channel = self.shape.n_y + index
            rest = self.unlearnt[index]
            lower, upper = self._accepted[:, channel]
            rounding = 1e-11 * max(abs(lower), abs(upper))
            if upper - lower > rounding:
                cause = (
                    f'"{names[channel]}" stayed at {rest:.6g} in the fitting data, so its effect '
                    "is unknown"
                )
                for sets in (query.inputs, query.plan):
                    moves = (abs(sets.center - rest) + sets.radius)[..., index]
                    yield Check(moves <= rounding, partial(str, cause))

    def _likeness_checks(self, query: Query, names: tuple[str, ...]) -> Iterator[Check]:
        """Check each value's range, the shapes of the sets, and the values' combination."""
        has_ranges = self.measured and not query.is_measured
        shape = query.dimensions
        order = shape.order
        center = query.regressor_center(order)
        radius = query.regressor_radius(order)
        parts: list[tuple[str, int, Array]] = [("", 0, center), ("the radius of ", 1, radius)]
        if has_ranges:
            parts = [("", 0, center - radius), ("", 0, center + radius)]

        def outside(what: str, row: int, values: Array, inside: Mask) -> str:
            where = tuple(np.argwhere(~inside)[0])
            name = names[shape.regressor_channels(order)[where[-1]]]
            return (
                f'{what}"{name}" reaches {values[where]:.6g}, outside '
                f"{self.lower[row, where[-1]]:.6g} to {self.upper[row, where[-1]]:.6g} "
                f"(the calibrated range, and {RANGE_MARGIN:.0%} more on each side)"
            )

        for what, row, values in parts:
            inside = (values >= self.lower[row]) & (values <= self.upper[row])
            yield Check(inside, partial(outside, what, row, values, inside))
        if not has_ranges and query.outputs.count:
            shapes = _shapes(query)
            alike = (shapes >= self.shapes[0]) & (shapes <= self.shapes[1])
            yield Check(alike, lambda: "the output sets are shaped unlike the calibrated ones")
        if (span := self.span) is not None:
            sets = query.regressor(order) if has_ranges else Zonotope.point(center)
            preface = "each value lies in the calibrated range, but "
            yield Check(
                self._within_distance(span, sets),
                lambda: preface + self._unusual_part(span, query, names),
            )

    def _within_distance(self, span: Span, sets: Zonotope) -> Mask:
        center = span.coordinates(sets.center)[..., 1:]
        generators = span.whitener.T @ sets.generators
        square = 1 + largest_square(center, generators)
        return (square <= self.distance**2) & span.holds(sets)

    def _unusual_part(self, span: Span, query: Query, names: tuple[str, ...]) -> str:
        """Say whether the ranges, the history or the plan make the combination unusual."""
        shape = query.dimensions
        center = query.regressor_center(shape.order)
        if self._within_distance(span, Zonotope.point(center)).all():
            ranged = ranged_names(query, names)
            return f"the ranges of {ranged} admit swings that no calibrated query had"
        plan = slice(shape.regressor_size(shape.order, 0, False), None)
        white = (center.reshape(-1, len(span.mean)) - span.mean) @ span.whitener
        reachable = np.linalg.qr(span.whitener[plan].T)[0]  # what another plan could change
        rest = np.square(white - white @ reachable @ reachable.T).sum(axis=1)
        if not shape.n_u or (1 + rest > self.distance**2).any():
            return "the rows of the history combine them unlike any calibrated query"
        return "the history and plan combine them unlike any calibrated query"


def _fit_ellipsoid(rows: Array) -> tuple[Span | None, float]:
    """Return whitened coordinates for the rows, and the Mahalanobis distance that is accepted."""
    count, size = rows.shape
    if count < _LEAST_QUERIES:
        return None, 0.0
    enough = count >= 5 * size
    span = Span.fit(rows) if enough else _regularised_span(rows)
    leverage = np.square(span.coordinates(rows)).sum(axis=1).max()
    # As if it had not been in the fit. Among few rows a leverage near one is ordinary.
    left_out = leverage / max(1 - leverage / count, 0.1 if enough else 0.02)
    return span, float(_DISTANCE_MARGIN * np.sqrt(left_out))


def _glitch_free(rows: Array) -> Mask:
    """Mark the rows without a glitch, or all rows if that would leave under half."""
    kept = np.asarray(~glitches(rows).any(axis=1))
    return kept if kept.mean() >= 0.5 else np.ones_like(kept)


def _regularised_span(rows: Array) -> Span:
    """Whiten too few rows with a ridge, which leaves four degrees of freedom for five rows."""
    count, size = rows.shape
    mean = rows.mean(axis=0)
    spread = rows.std(axis=0)
    unit = np.where(spread > 1e-13 * np.abs(mean), spread, np.inf)  # the range guards a constant
    variances, axes = principal_axes((rows - mean) / unit)
    ridges = np.logspace(-10, 4, 57)[:, None]
    freedom = (variances / (variances + ridges)).sum(axis=1)
    ridge = ridges[np.argmax(freedom <= 0.8 * count)]
    return Span(mean, axes / np.sqrt(variances + ridge) / unit[:, None], np.zeros((size, 0)))


def _shapes(query: Query) -> Array:
    return np.asarray(query.outputs.generators @ query.outputs.generators.mT)


def _range(values: Array) -> Array:
    """Return the least and the largest of the values, each moved outwards by the margin."""
    lower, upper = values.min(axis=0), values.max(axis=0)
    room = RANGE_MARGIN * (upper - lower) + 1e-12 * np.maximum(np.abs(lower), np.abs(upper))
    return np.stack([lower - room, upper + room])

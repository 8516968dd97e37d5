"""Whether a query is like those that a predictor was calibrated on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.query import Dimensions, Query
from zonoreach.predictor.checks import Check, first_cause
from zonoreach.reach.span import Span, largest_square
from zonoreach.sets import Zonotope

RANGE_MARGIN = 0.1  # of the calibrated range, on each side
_DISTANCE_MARGIN = 1.5  # times the distance of the farthest calibrated query
_LEAST_QUERIES = 5  # to judge combinations
_GLITCH = 1.0  # past the middle 98% of the values, in units of their range


@dataclass(frozen=True, eq=False)
class Domain:
    """The range of each value and set size, and how far their combination may lie from the rest.

    Passing this test does not make a query exchangeable with the calibration data. Failing it
    shows that it is not.
    """

    lower: Array  # (2, size): centres, then radii
    upper: Array
    shapes: Array  # (2, order, n_y, n_y): the range of G Gᵀ over the output sets
    span: Span | None  # None where there were too few queries to judge combinations
    distance: float

    @classmethod
    def fit(cls, query: Query) -> Domain:
        order = query.dimensions.order
        values = np.stack([query.regressor_center(order), query.regressor_radius(order)], axis=-2)
        values = values.reshape(-1, *values.shape[-2:])
        if query.is_measured:
            values = values[_ordinary(values[:, 0])]
        ends = np.stack([values.min(axis=0), values.max(axis=0)])
        if query.is_measured:  # a signal has one range, wherever in the window it stands
            channels = np.array(query.dimensions.regressor_channels(order))
            for own in channels == np.unique(channels)[:, None]:
                ends[0, 0, own], ends[1, 0, own] = ends[0, 0, own].min(), ends[1, 0, own].max()
        lower, upper = _range(ends)
        shapes = _shapes(query)
        span, distance = None, 0.0
        rows, count = values[:, 0], len(values)
        if count >= _LEAST_QUERIES:
            enough = count >= 5 * rows.shape[1]
            span = Span.fit(rows) if enough else _regularised_span(rows)
            leverage = np.square(span.coordinates(rows)).sum(axis=1).max()
            # As if it had not been in the fit. Among few rows a leverage near one is ordinary.
            left_out = leverage / max(1 - leverage / count, 0.1 if enough else 0.02)
            distance = float(_DISTANCE_MARGIN * np.sqrt(left_out))
        return cls(lower, upper, _range(shapes.reshape(-1, *shapes.shape[-3:])), span, distance)

    @property
    def has_sets(self) -> bool:
        """Whether any calibrated query was more than points."""
        return bool(self.upper[1].any())

    def objection(self, query: Query, names: Sequence[str], *, ranges: bool = False) -> str:
        """Why some query of the batch is unlike the calibrated ones, or "".

        With `ranges`, the query's sets stand for all the measured queries within them.
        """
        return first_cause(self.checks(query, names, ranges=ranges))

    def checks(
        self, query: Query, names: Sequence[str], *, ranges: bool = False
    ) -> Iterator[Check]:
        """The tests behind `objection`."""
        shape, order = query.dimensions, query.dimensions.order
        center, radius = query.regressor_center(order), query.regressor_radius(order)
        parts: list[tuple[str, int, Array]] = [("", 0, center), ("the radius of ", 1, radius)]
        if ranges:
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
        if not ranges and query.outputs.count:
            shapes = _shapes(query)
            alike = (shapes >= self.shapes[0]) & (shapes <= self.shapes[1])
            yield Check(alike, lambda: "the output sets are shaped unlike the calibrated ones")
        if (span := self.span) is not None:
            sets = query.regressor(order) if ranges else Zonotope.point(center)
            each = "each value lies in the calibrated range, but "
            yield Check(
                self._near(span, sets), lambda: each + self._unusual_part(span, center, shape)
            )

    def _near(self, span: Span, sets: Zonotope) -> Mask:
        middle, spread = span.coordinates(sets.center)[..., 1:], span.whitener.T @ sets.generators
        square = 1 + largest_square(middle, spread)
        return (square <= self.distance**2) & span.holds(sets)

    def _unusual_part(self, span: Span, center: Array, shape: Dimensions) -> str:
        if self._near(span, Zonotope.point(center)).all():
            return "the ranges admit swings from step to step that no calibrated query had"
        plan = slice(shape.regressor_size(shape.order, 0, False), None)
        white = (center.reshape(-1, len(span.mean)) - span.mean) @ span.whitener
        reachable = np.linalg.qr(span.whitener[plan].T)[0]  # what another plan could change
        rest = np.square(white - white @ reachable @ reachable.T).sum(axis=1)
        if not shape.n_u or (1 + rest > self.distance**2).any():
            return "the rows of the history combine them unlike any calibrated query"
        return "the history and plan combine them unlike any calibrated query"


def _ordinary(rows: Array) -> Mask:
    """Which rows have no glitch. One failed reading must not open the domain to all between."""
    low, high = np.quantile(rows, (0.01, 0.99), axis=0, method="nearest")
    wild = (np.maximum(low - rows, rows - high) > _GLITCH * (high - low)) & (high > low)
    kept: Mask = ~wild.any(axis=1)
    return kept if kept.mean() >= 0.5 else np.ones_like(kept)


def _regularised_span(rows: Array) -> Span:
    """Coordinates from too few rows to whiten: a ridge leaves four directions for five rows."""
    count, size = rows.shape
    mean, spread = rows.mean(axis=0), rows.std(axis=0)
    unit = np.where(spread > 1e-13 * np.abs(mean), spread, np.inf)  # the range guards a constant
    standard = (rows - mean) / unit
    variances, axes = np.linalg.eigh(standard.T @ standard / count)
    variances = variances.clip(0)
    ridges = np.logspace(-10, 4, 57)[:, None]
    ridge = ridges[np.argmax((variances / (variances + ridges)).sum(axis=1) <= 0.8 * count)]
    return Span(mean, axes / np.sqrt(variances + ridge) / unit[:, None], np.zeros((size, 0)))


def _shapes(query: Query) -> Array:
    return np.asarray(query.outputs.generators @ query.outputs.generators.mT)


def _range(values: Array) -> Array:
    lower, upper = values.min(axis=0), values.max(axis=0)
    room = RANGE_MARGIN * (upper - lower) + 1e-12 * np.maximum(np.abs(lower), np.abs(upper))
    return np.stack([lower - room, upper + room])

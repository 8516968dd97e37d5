"""Whether a query is like those that a predictor was calibrated on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.reach.query import Query
from zonoreach.reach.span import Span
from zonoreach.sets import Zonotope

_RANGE_MARGIN = 0.1  # of the calibrated range, on each side
_DISTANCE_MARGIN = 1.5  # times the distance of the farthest calibrated query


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
        lower, upper = _range(values)
        shapes = _shapes(query)
        span, distance = None, 0.0
        count, size = values[:, 0].shape
        if count >= 5 * size:
            span = Span.fit(values[:, 0])
            leverage = np.square(span.coordinates(values[:, 0])).sum(axis=1).max()
            left_out = leverage / max(1 - leverage / count, 0.1)  # as if it had not been in the fit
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
        order = query.dimensions.order
        center, radius = query.regressor_center(order), query.regressor_radius(order)
        checks: list[tuple[str, int, Array]] = [("", 0, center), ("the radius of ", 1, radius)]
        if ranges:
            checks = [("", 0, center - radius), ("", 0, center + radius)]
        for what, row, values in checks:
            outside = (values < self.lower[row]) | (values > self.upper[row])
            if outside.any():
                where = tuple(np.argwhere(outside)[0])
                name = names[query.dimensions.regressor_channels(order)[where[-1]]]
                return (
                    f'{what}"{name}" reaches {values[where]:.6g}, outside the calibrated range '
                    f"{self.lower[row, where[-1]]:.6g} to {self.upper[row, where[-1]]:.6g}"
                )
        if not ranges and query.outputs.count:
            shapes = _shapes(query)
            if ((shapes < self.shapes[0]) | (shapes > self.shapes[1])).any():
                return "the output sets are shaped unlike the calibrated ones"
        if self.span is not None:
            sets = query.regressor(order) if ranges else Zonotope.point(center)
            middle = np.linalg.norm(self.span.coordinates(sets.center), axis=-1)
            spread = self.span.whitener.T @ sets.generators
            farthest = middle + np.sqrt(np.abs(spread.mT @ spread).sum(axis=(-2, -1)))
            if (farthest > self.distance).any() or not self.span.holds(sets).all():
                return (
                    "each value lies in the calibrated range, but the history and plan combine "
                    "them unlike any calibrated query"
                )
        return ""


def _shapes(query: Query) -> Array:
    return np.asarray(query.outputs.generators @ query.outputs.generators.mT)


def _range(values: Array) -> Array:
    lower, upper = values.min(axis=0), values.max(axis=0)
    room = _RANGE_MARGIN * (upper - lower) + 1e-12 * np.maximum(np.abs(lower), np.abs(upper))
    return np.stack([lower - room, upper + room])

"""Enclosing a model that can only be run, such as a network: a search for its extreme answers."""

from collections.abc import Callable

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.data.query import Query
from zonoreach.models.protocols import Enclosure
from zonoreach.sets import Zonotope

_MOST_CORNERS = 48  # aimed at single steps and outputs. More find more, and each costs a query
_MIXED = 8  # random queries, which show how the ranges act together
_ALLOWANCE = 1.25  # on the largest departure from the slopes, for the queries that were not tried


def searched(sets_of: Callable[[Query], Zonotope], query: Query) -> Enclosure:
    """The slopes over each range, and around them the worst that the likeliest corners show."""
    count = query.ranges().count
    alone = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    first = sets_of(query.at(alone))
    together = _likely_corners(_slopes(first.center), _slopes(first.radius))
    second = sets_of(query.at(together))

    factors, middle = np.vstack([alone, together]), first[0]
    centers = np.concatenate([first.center, second.center])
    radii = np.concatenate([first.radius, second.radius])
    slopes, below, above = _fit(factors, centers)
    sweep = Zonotope(np.zeros_like(middle.center), slopes)
    sweep = sweep + Zonotope.box(sweep.center, (above - below) / 2)

    growth, _, beyond = _fit(factors, radii)
    largest = middle.radius + np.abs(growth).sum(axis=-1) + beyond
    center = middle.center + (above + below) / 2
    varies = bool((radii != middle.radius).any())
    sets = Zonotope.box(center, largest) if varies else Zonotope(center, middle.generators)
    return Enclosure(sets, sweep, sizes_vary=varies, proven=False)


def _slopes(values: Array) -> Array:
    """From the middle and both ends of each range, to (horizon, n_y, ranges)."""
    upper, lower = np.split(values[1:], 2)
    return np.moveaxis((upper - lower) / 2, 0, -1)


def _fit(factors: Array, values: Array) -> tuple[Array, Array, Array]:
    """The slopes, and how far below and above them the values may lie."""
    count = factors.shape[1]
    slopes = _slopes(values[: 1 + 2 * count])
    departures = values - values[0] - np.moveaxis(slopes @ factors.T, -1, 0)
    # Each range may bend its own way at once, so their separate bends add up.
    upper, lower = np.split(departures[1 : 1 + 2 * count], 2)
    bends = (upper + lower) / 2
    below = np.minimum(departures.min(axis=0), np.minimum(bends, 0).sum(axis=0))
    above = np.maximum(departures.max(axis=0), np.maximum(bends, 0).sum(axis=0))
    return slopes, _ALLOWANCE * below, _ALLOWANCE * above


def _likely_corners(moves: Array, growth: Array) -> Array:
    """The corners that the slopes point to for the sets' ends, and a few random ones."""
    count = moves.shape[-1]
    aims = np.concatenate([growth + moves, growth - moves]).reshape(-1, count)
    corners = np.unique(np.where(aims < 0, -1.0, 1.0), axis=0)
    mixed = np.random.default_rng(0).choice([-1.0, 1.0], (_MIXED, count))
    return np.vstack([corners[evenly(len(corners), _MOST_CORNERS)], mixed])

"""Enclosing a model that can only be run, such as a network: a search for its extreme answers."""

from collections.abc import Callable

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.data.query import Query
from zonoreach.models.protocols import Enclosure
from zonoreach.sets import Zonotope

_MOST_AIMED = 96  # queries aimed at single steps and outputs. More find more, and take longer
# Random corners show how far the ranges' effects fail to add up.
_MIXED = 48  # more measure that better, and take longer
# What is allowed for the queries that were not tried. More misses less, and widens every tube.
_INTERPLAY = 1.5  # deviations of that failure
_BEND = 0.5  # of the most that one range's effect bends, since an extreme may lie inside it
_ALLOWANCE = 0.01  # of the width that was found


def searched(sets_of: Callable[[Query], Zonotope], query: Query) -> Enclosure:
    """Each range is tried by itself, and then all together at whatever moved each answer most."""
    count = query.ranges().count
    alone = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    first = sets_of(query.at(alone))
    middle, moves, growth = first[0], _effects(first.center), _effects(first.radius)
    aims = [moves + growth, growth - moves] + [growth] * bool(growth.any())
    together = _aimed(np.concatenate(aims))
    second = sets_of(query.at(together))

    lower, upper = _extremes(first.center, second.center, moves, together)
    center = (lower + upper) / 2
    sweep = Zonotope.box(np.zeros_like(center), (upper - lower) / 2)
    sets, varies = Zonotope(center, middle.generators), bool((second.radius != middle.radius).any())
    if varies:
        sets = Zonotope.box(center, _extremes(first.radius, second.radius, growth, together)[1])
    return Enclosure(sets, sweep, (moves[..., 2] - moves[..., 0]) / 2, varies, proven=False)


def _effects(values: Array) -> Array:
    """What each range does at its lower end, middle and upper end, (horizon, n_y, ranges, 3)."""
    upper, lower = np.split(np.moveaxis(values[1:] - values[0], 0, -1), 2, axis=-1)
    return np.stack([lower, np.zeros_like(lower), upper], axis=-1)


def _aimed(effects: Array) -> Array:
    """For each answer the factors and the corner that raise it most; then held and random ones."""
    count = effects.shape[-2]
    best = effects.argmax(axis=-1).reshape(-1, count) - 1.0
    ends = np.where(effects[..., 2] < effects[..., 0], -1.0, 1.0).reshape(-1, count)
    aimed = np.unique(np.vstack([best, ends]), axis=0)
    held = np.array([[-1.0], [1.0]]).repeat(count, axis=1)
    mixed = np.random.default_rng(0).choice([-1.0, 1.0], (_MIXED, count))
    return np.vstack([aimed[evenly(len(aimed), _MOST_AIMED)], held, mixed])


def _extremes(first: Array, second: Array, effects: Array, factors: Array) -> tuple[Array, Array]:
    """The least and the largest answer to expect, (horizon, n_y)."""
    picked = np.eye(3)[factors.astype(int) + 1]
    interplay = second - first[0] - np.einsum("hyrf,qrf->qhy", effects, picked)
    found = np.concatenate([first, second])
    lower, upper = found.min(axis=0), found.max(axis=0)
    if len(factors) > _MOST_AIMED + _MIXED:  # so some answers had no query aimed at them
        lower = np.minimum(lower, first[0] + effects.min(axis=-1).sum(axis=-1))
        upper = np.maximum(upper, first[0] + effects.max(axis=-1).sum(axis=-1))
    bend = np.abs(effects[..., 0] + effects[..., 2]).max(axis=-1, initial=0)
    allowance = _INTERPLAY * _with_neighbours(interplay[-_MIXED:].std(axis=0)) + _BEND * bend
    allowance += _ALLOWANCE * (upper - lower)
    return lower - allowance, upper + allowance


def _with_neighbours(sizes: Array) -> Array:
    """The largest of each step and those beside it: few queries may hide a step's roughness."""
    padded = np.pad(sizes, ((1, 1), (0, 0)))
    return np.asarray(np.max([padded[:-2], sizes, padded[2:]], axis=0))

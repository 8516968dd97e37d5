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
    """Search one query's ranges for the extreme sets. The result is not proven.

    Each range is first moved to its two ends by itself. Then all move together, to whatever
    raised or lowered each answer most, and to random corners.
    """
    count = query.ranges().count
    alone = sets_of(query.at(np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])))
    middle = alone[0]
    moves = _effects(alone.center)
    growth = _effects(alone.radius)
    aims: list[Array] = [moves + growth, growth - moves]  # at the upper and the lower bounds
    if growth.any():
        aims.append(growth)
    factors = _aimed(np.concatenate(aims))
    together = sets_of(query.at(factors))

    lower, upper = _extremes(alone.center, together.center, moves, factors)
    center = (lower + upper) / 2
    sweep = Zonotope.box(np.zeros_like(center), (upper - lower) / 2)
    sizes_vary = bool((together.radius != middle.radius).any())
    if sizes_vary:
        sets = Zonotope.box(center, _extremes(alone.radius, together.radius, growth, factors)[1])
    else:
        sets = Zonotope(center, middle.generators)
    slopes = (moves[..., 2] - moves[..., 0]) / 2
    return Enclosure(sets, sweep, slopes, sizes_vary, proven=False)


def _effects(values: Array) -> Array:
    """Return each range's effect at its lower end, middle and upper end: (horizon, n_y, ·, 3)."""
    upper, lower = np.split(np.moveaxis(values[1:] - values[0], 0, -1), 2, axis=-1)
    return np.stack([lower, np.zeros_like(lower), upper], axis=-1)


def _aimed(effects: Array) -> Array:
    """Return factors on the ranges: those that raise each answer most, all ±1, and random ones."""
    count = effects.shape[-2]
    best = effects.argmax(axis=-1).reshape(-1, count) - 1.0
    ends = np.where(effects[..., 2] < effects[..., 0], -1.0, 1.0).reshape(-1, count)
    aimed = np.unique(np.vstack([best, ends]), axis=0)
    held = np.array([[-1.0], [1.0]]).repeat(count, axis=1)
    mixed = np.random.default_rng(0).choice([-1.0, 1.0], (_MIXED, count))
    return np.vstack([aimed[evenly(len(aimed), _MOST_AIMED)], held, mixed])


def _extremes(alone: Array, together: Array, effects: Array, factors: Array) -> tuple[Array, Array]:
    """Return the least and the largest answer to expect, (horizon, n_y), with an allowance."""
    picked = np.eye(3)[factors.astype(int) + 1]
    interplay = together - alone[0] - np.einsum("hyrf,qrf->qhy", effects, picked)
    answers = np.concatenate([alone, together])
    lower, upper = answers.min(axis=0), answers.max(axis=0)
    if len(factors) > _MOST_AIMED + _MIXED:  # so some answers had no query aimed at them
        lower = np.minimum(lower, alone[0] + effects.min(axis=-1).sum(axis=-1))
        upper = np.maximum(upper, alone[0] + effects.max(axis=-1).sum(axis=-1))
    bend = np.abs(effects[..., 0] + effects[..., 2]).max(axis=-1, initial=0)
    allowance = _INTERPLAY * _with_neighbours(interplay[-_MIXED:].std(axis=0)) + _BEND * bend
    allowance += _ALLOWANCE * (upper - lower)
    return lower - allowance, upper + allowance


def _with_neighbours(sizes: Array) -> Array:
    """Take the largest of each step and its neighbours: few queries may hide its roughness."""
    padded = np.pad(sizes, ((1, 1), (0, 0)))
    return np.asarray(np.max([padded[:-2], sizes, padded[2:]], axis=0))

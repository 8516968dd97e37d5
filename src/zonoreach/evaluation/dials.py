"""The values that a designed experiment may give each input, and step sequences over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from zonoreach.arrays import Array, finite
from zonoreach.data.logs.names import quoted
from zonoreach.data.logs.words import as_logged, patterns, places_of
from zonoreach.errors import InputError
from zonoreach.online import model
from zonoreach.predictor import Predictor

Ranges = Mapping[str, tuple[float, float]]
Levels = Mapping[str, Sequence[float]]
_GRID_LEVELS = 5  # levels over an input's range, which leave no gap that is refused
_VISIT_ROWS = 20  # rows at an unlogged level: twice what any log needs to know it


@dataclass(frozen=True, eq=False)
class Dial:
    """One input column that an experiment may set: within bounds, or to a few settings."""

    name: str
    places: list[int]  # its inputs in the model; a column of words may have several
    bounds: Array  # (2,)
    settings: Array  # (count, places): the only ones that it has; none if it is continuous
    least_hold: int  # the rows for which the log kept a setting, as a compressor must
    unlogged: Array  # levels that the log lacks, which the experiment visits first

    @property
    def moves(self) -> bool:
        if len(self.settings):
            return len(self.settings) > 1
        return bool(np.ptp(self.bounds))

    def levels(self, mean: float, swing: float, count: int) -> Array:
        """Return the settings, or `count` even levels up to `swing` of the way to each bound."""
        if len(self.settings):
            return self.settings
        middle = np.clip(mean, *self.bounds)
        low, high = middle + swing * (self.bounds - middle)
        even = np.linspace(low, high, count)
        return np.clip([[float(f"{level:.6g}")] for level in even], *self.bounds)

    def sequence(self, levels: Array, rows: int, hold: float, rng: Generator) -> Array:
        """Draw steps between random levels, about every `hold` rows: (rows, places)."""
        jumps = rng.integers(1, max(len(levels), 2), rows)
        visited = (rng.integers(len(levels)) + jumps.cumsum()) % len(levels)
        holds = np.ceil(hold * rng.uniform(0.5, 1.5, rows)).clip(self.least_hold)
        hold_of_row = holds.cumsum().searchsorted(range(rows), "right")
        steps = levels[visited[hold_of_row]]
        first = self.unlogged.repeat(_VISIT_ROWS)[:rows, None]
        steps[: len(first)] = first
        return np.asarray(steps)


def dials_of(predictor: Predictor, bounds: Ranges, levels: Levels) -> list[Dial]:
    """Return a dial for each column that is no disturbance.

    A column keeps its logged settings if they are words, or a few values 1 apart such as 0 and 1.
    """
    layout = predictor.layout
    logged = np.array(model.logged_range(predictor))
    holds = model.logged_holds(predictor)
    ends = given_ranges(bounds, layout.inputs, logged)
    dials = []
    for name in as_logged(layout).inputs:
        places = places_of(name, layout)
        index = places[0]
        if layout.inputs[index] not in layout.chosen:
            continue
        settings, gaps = model.logged_settings(predictor, index)
        if name in layout.words:
            settings = patterns(layout.words[name])
        elif name in levels and name in bounds:
            raise InputError(f"{quoted(name)} has both levels and bounds. Give one of them.")
        elif name in levels:
            settings = np.unique(finite(levels[name], f"levels of {quoted(name)}"))
        elif name in bounds or (np.diff(settings) != 1).any():
            settings = np.zeros(0)
        grid = np.linspace(ends[0, index], ends[1, index], 0 if len(settings) else _GRID_LEVELS)
        in_gap = ((grid[:, None] > gaps[:, 0]) & (grid[:, None] < gaps[:, 1])).any(axis=1)
        unlogged = grid[in_gap | (grid < logged[0, index]) | (grid > logged[1, index])]
        least_hold = holds[index] if holds and len(settings) else 1
        settings = settings.reshape(-1, len(places))
        dials.append(Dial(name, places, ends[:, index], settings, least_hold, unlogged))
    return dials


def given_ranges(ranges: Ranges, names: Sequence[str], defaults: Array) -> Array:
    """Return the lows and the highs, (2, names), with `defaults` where a side is open."""
    ends = np.transpose([ranges.get(name, (-np.inf, np.inf)) for name in names]).reshape(2, -1)
    ends = np.where(np.isfinite(ends), ends, defaults)
    for name, (low, high) in zip(names, ends.T, strict=True):
        if low > high:
            raise InputError(f"The range of {quoted(name)} lies outside the log's. Give both ends.")
    return ends

"""Outputs that were not measured at every row, but drawn as straight lines between readings.

The lines lack the noise of readings, and each leads to a reading that is still to come. A model of
them looks far better than it is.

Rounding moves a value off its line by one step of the last digit at most. Anything more is a bend.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from zonoreach.arrays import Array, Indices, Mask
from zonoreach.data.logs.clock import OFF, median_step
from zonoreach.data.logs.names import listed
from zonoreach.data.logs.records import Layout, Log
from zonoreach.data.runs import Runs
from zonoreach.errors import InputError

if TYPE_CHECKING:
    from zonoreach.data.logs.table import Block

_MOST_ROWS = 20_000  # that are examined
_CLEAR = 10  # rounding steps over which a line must rise, for its rate to be known
_DELAYS = np.arange(100)[:, None]  # rows from the step of an input to the corner that it makes
_EXPLAINED = 0.9  # of the corners' variance. A controller's reaction can explain a smaller share

_LEAST_LINES = 5  # in a stretch. Fewer do not show on which rows its readings are
_LEAST_ROWS = 2 * _LEAST_LINES  # of a stretch
_SPACINGS = range(2, 121)  # and then their multiples
_STRAYS = 0.02  # the share of rows that may lie off the lines
_BENT = 0.1  # the share of all chords that must be bent, for the straight ones to stand out
_SIGNIFICANT = 20.0  # a log likelihood ratio that chance does not reach
_ARMS = (3, 6, 12, 24)  # rows on each side of a corner. Longer arms see through more rounding
_SHARP = 20  # rounding steps by which the arms part. A curve with straight arms stays under 16
_SLOPING = 5  # rounding steps that a line rises by. Less may be the tail of a response
_LEAST_CORNERS = 10
_LEAST_SHARE = 0.25  # of the rows, on lines between uneven corners


@dataclass(frozen=True, eq=False)
class Interpolation:
    names: tuple[str, ...]  # of the outputs that are interpolated
    spacing: int  # rows between those at which all of them are measured; 0 if that is uneven
    measured: Mask  # those rows
    period: float = 0  # the time between them, if it is known

    def __str__(self) -> str:
        when = f"{self.spacing} rows apart" if self.spacing else "at uneven or different times"
        return (
            f"The values of {listed(self.names)} are interpolated: straight lines join readings "
            f"{when}."
        )

    def is_skipped(self, layout: Layout) -> bool:
        """Return whether resampling as in `layout` can take the readings alone."""
        if not (layout.resampled and layout.period and self.period):
            return False
        readings = layout.period / self.period
        return math.isclose(readings, round(readings), rel_tol=1e-5)

    def noted_in(self, log: Log) -> Log:
        """Mark these outputs in `log`, and add a warning that names the way out."""
        likely: dict[str, object] = {}
        if self.period:
            advice = f"Set data.period={self.period:g} to use the readings alone."
            likely["period"] = int(self.period) if self.period.is_integer() else self.period
        elif self.spacing:
            advice = f"Keep one row in {self.spacing}, from row {self.measured.argmax() + 1} on."
        else:
            advice = "Export the raw readings, without compression or interpolation."
        warning = f"{self} Tubes from them are far too narrow, and have no guarantee. {advice}"
        layout = replace(log.layout, interpolated=self.names)
        return replace(log, layout=layout, warnings=(*log.warnings, warning), likely=likely)


def interpolation_in(rows: Block, layout: Layout) -> Interpolation | None:
    """Detect interpolated outputs in a log's rows as written, before any resampling."""
    steps = rows.steps()
    n_u = len(layout.inputs)
    starts = rows.interrupted | (steps < 0) | (steps > (1 + OFF) * median_step(steps))
    starts[1:] |= np.diff(rows.runs) != 0
    interpolation = interpolation_of(
        rows.values[:, :n_u], rows.values[:, n_u:], starts, layout.outputs
    )
    if interpolation is None or not interpolation.spacing:
        return interpolation
    period = median_step(rows[interpolation.measured].steps())
    return replace(interpolation, period=float(f"{period:g}"))


def interpolation_of(
    inputs: Array, outputs: Array, starts: Mask, names: Sequence[str]
) -> Interpolation | None:
    """Detect interpolated outputs in evenly spaced rows. `starts` marks those after a gap."""
    spacings = {}
    measured = np.ones(len(outputs), dtype=bool)
    for name, values in zip(names, outputs.T, strict=True):
        stretches = _stretches(values, starts)
        if (spacing := _spacing(values, inputs, [*_first_rows(stretches)])) is None:
            continue
        spacings[name] = spacing
        readings = np.zeros(len(values), dtype=bool)
        for rows in stretches if spacing else ():
            readings[rows][_even_readings(values[rows], spacing)] = True
        measured &= readings
    if not spacings:
        return None
    spacing = math.lcm(*spacings.values())
    together = 2 * spacing * measured.sum() > len(measured)
    return Interpolation(tuple(spacings), spacing if together else 0, measured)


def refuse_interpolated(stretches: Sequence[Runs], names: Sequence[str]) -> None:
    """Refuse interpolated outputs in rows that are to calibrate a predictor."""
    rows = Runs.concatenate(stretches)
    starts = np.concatenate([np.arange(stretch.rows) == 0 for stretch in stretches])
    if interpolation := interpolation_of(rows.inputs, rows.outputs, starts, names):
        raise InputError(
            f"{interpolation} That would make the tubes too narrow. Give measured values."
        )


def _stretches(values: Array, starts: Mask) -> list[slice]:
    known = np.isfinite(values)
    edges = np.flatnonzero(starts | np.diff(known, prepend=False))
    pairs = pairwise([*edges.tolist(), len(values)])
    return [
        slice(first, end) for first, end in pairs if end - first >= _LEAST_ROWS and known[first]
    ]


def _first_rows(stretches: Sequence[slice]) -> Iterator[slice]:
    """Yield the first stretches, with up to `_MOST_ROWS` rows in all."""
    left = _MOST_ROWS
    for rows in stretches:
        if left < _LEAST_ROWS:
            return
        yield slice(rows.start, min(rows.stop, rows.start + left))
        left -= rows.stop - rows.start


def _spacing(values: Array, inputs: Array, stretches: Sequence[slice]) -> int | None:
    """Return the rows between an output's readings: 0 if uneven, None if every row is one."""
    if not (parts := [values[rows] for rows in stretches]):
        return None
    step = _rounding_step(np.concatenate(parts))
    if not _mostly_straight(parts, step):
        return None
    if spacing := _even_spacing(parts, step):
        readings = (_even_readings(part, spacing) for part in parts)
        lines = [np.column_stack([rows[:-1], rows[1:]]) for rows in readings]
    elif not (lines := _uneven_lines(parts, step)):
        return None
    ends = np.concatenate(
        [rows.start + pairs for rows, pairs in zip(stretches, lines, strict=True)]
    )
    firsts, lasts = ends.T
    slopes = (values[lasts] - values[firsts]) / (lasts - firsts)
    held = _forward_filled(inputs[: lasts.max() + 1])
    caused_by_plant = (
        _two_rates(slopes, step / (lasts - firsts))
        or _turned_by_steps(slopes, ends, held)
        or _follows_an_input(values, firsts, held, step)
    )
    return None if caused_by_plant else spacing


def _forward_filled(inputs: Array) -> Array:
    """Fill each empty or failed cell with the value above it."""
    latest = np.maximum.accumulate(np.arange(len(inputs))[:, None] * np.isfinite(inputs))
    return np.nan_to_num(np.take_along_axis(inputs, latest, axis=0), posinf=0)


def _two_rates(slopes: Array, rounding: Array) -> bool:
    """Return whether most lines rise at one rate or fall at one, as under a rate limit."""
    alike = [
        np.abs(slopes[side] - np.median(slopes[side])) <= rounding[side]
        for side in (slopes > _CLEAR * rounding, slopes < -_CLEAR * rounding)
        if side.any()
    ]
    return bool(alike and np.concatenate(alike).mean() > 0.5)


def _turned_by_steps(slopes: Array, ends: Indices, inputs: Array) -> bool:
    """Return whether steps of the inputs explain the corners, as they do for a quiet integrator."""
    bends = np.diff(slopes)
    causes = [np.ones(len(slopes) - 1)]
    before = (ends[:-1, 1] - 1 - _DELAYS).clip(0)
    after = (ends[1:, 0] - _DELAYS).clip(0)
    for column in inputs.T:
        if 2 * np.count_nonzero(np.diff(column)) <= len(column):
            steps = column[after] - column[before]
            causes.append(steps[_unexplained(bends, steps).argmin()])
    table = np.column_stack(causes)
    left = bends - table @ np.linalg.lstsq(table, bends)[0]
    return bool(left.var() < (1 - _EXPLAINED) * bends.var())


def _follows_an_input(values: Array, corners: Indices, inputs: Array, step: float) -> bool:
    """Return whether the corners are those of one input, as when ramps are tracked."""
    delayed = (corners - _DELAYS).clip(0)
    return any(_unexplained(values[corners], u[delayed]).min() < step**2 for u in inputs.T)


def _unexplained(values: Array, causes: Array) -> Array:
    """Return the variance that a regression on each row of `causes` by itself leaves."""
    values = values - values.mean()
    causes = causes - causes.mean(axis=1, keepdims=True)
    gains = causes @ values / np.maximum(np.square(causes).sum(axis=1), 1e-300)
    return np.asarray((values - gains[:, None] * causes).var(axis=1))


def _rounding_step(values: Array) -> float:
    """Return the rounding step of the largest values, which is the coarsest."""
    sizes = np.unique(np.abs(values))
    largest = sizes[-max(len(sizes) // 10, 100) :]
    gaps = np.diff(largest)
    single_precision = 2.0**-22 * largest[-1]
    return float(1.01 * (gaps.min() if gaps.size else 0) + single_precision)


def _mostly_straight(stretches: Sequence[Array], step: float) -> bool:
    """Return whether enough rows lie on the line between their neighbours, unlike noise."""
    bends = np.concatenate([np.abs(np.diff(values, 2)) for values in stretches])
    return bool(np.mean(bends <= 2 * step) >= _LEAST_SHARE)


def _even_spacing(stretches: Sequence[Array], step: float) -> int:
    """Return the rows from one reading to the next, or 0 if that number varies."""
    fitting = [spacing for spacing in _SPACINGS if _has_spacing(stretches, spacing, step)]
    if not fitting:
        return 0
    multiples = range(fitting[-1], max(map(len, stretches)) // _LEAST_LINES + 1, fitting[-1])
    return max(spacing for spacing in multiples if _has_spacing(stretches, spacing, step))


def _even_readings(values: Array, spacing: int) -> Indices:
    """Return the rows, `spacing` apart, whose lines pass closest to the rows halfway between.

    There are none if the stretch is too short to tell.
    """
    if len(values) < _LEAST_LINES * spacing:
        return np.zeros(0, dtype=int)
    errors = _chord_errors(values, spacing)
    return np.arange(np.abs(errors).mean(axis=0).argmin(), len(values), spacing)


def _chord_errors(values: Array, spacing: int) -> Array:
    """Return how far each chord of `spacing` rows misses its middle row, (chords, first row)."""
    half = spacing // 2
    count = (len(values) // spacing - 1) * spacing
    starts, middles, ends = (values[first : first + count] for first in (0, half, spacing))
    return (middles - starts - (ends - starts) * half / spacing).reshape(-1, spacing)


def _has_spacing(stretches: Sequence[Array], spacing: int, step: float) -> bool:
    """Return whether chords are straight from one starting row, and bent from the others.

    A smooth signal has straight chords too, but from every row alike.
    """
    evidence = 0.0
    rows = 0
    for values in stretches:
        if len(values) < _LEAST_LINES * spacing:
            continue
        bent = np.abs(_chord_errors(values, spacing)) > step
        shares = bent.mean(axis=0)
        if shares.min() > _STRAYS or shares.mean() < _BENT:
            continue
        readings = _even_readings(values, spacing)
        between = np.arange(readings[0], readings[-1])
        lines = np.interp(between, readings, values[readings])
        if np.mean(np.abs(values[between] - lines) > step) <= _STRAYS:
            evidence -= len(bent) * np.log1p(shares.min() - shares.mean()) + np.log(spacing)
            rows += len(values)
    return evidence > _SIGNIFICANT and 2 * rows > sum(map(len, stretches))


def _uneven_lines(stretches: Sequence[Array], step: float) -> list[Indices]:
    """Return the rows that start and end a line between corners, (count, 2) a stretch.

    The list is empty unless most of the lines are straight and slope.
    """
    lines: list[Indices] = []
    lengths: list[int] = []
    sloping: list[bool] = []
    for values in stretches:
        edges = np.flatnonzero(np.diff(_corners(values, step), prepend=False, append=False))
        lines.append(np.column_stack([edges[1:-1:2] - 1, edges[2::2]]))
        for first, last in lines[-1]:
            line = np.linspace(values[first], values[last], last - first + 1)
            straight = np.abs(values[first : last + 1] - line).max() <= 2 * step
            sloping.append(straight and abs(line[-1] - line[0]) > _SLOPING * step)
            lengths.append(last - first)
    if sum(sloping) < max(_LEAST_CORNERS, len(sloping) / 2):
        return []
    return lines if np.dot(lengths, sloping) >= _LEAST_SHARE * sum(map(len, stretches)) else []


def _corners(values: Array, step: float) -> Mask:
    """Mark the rows that bend sharply, or near which two straight arms meet at a clear angle."""
    marked = np.pad(np.abs(np.diff(values, 2)) > _SHARP * step, 1)
    for arm in (arm for arm in _ARMS if len(values) > 2 * arm + 2):
        windows = sliding_window_view(values, arm + 1)
        chords = np.linspace(windows[:, 0], windows[:, -1], arm + 1, axis=1)
        straight = np.abs(windows - chords).max(axis=1) <= step
        rises = windows[:, -1] - windows[:, 0]
        distance = arm + 2
        sharp = np.abs(rises[distance:] - rises[:-distance]) > _SHARP * step
        marked[arm + 1 : -arm - 1] |= straight[:-distance] & straight[distance:] & sharp
    return marked

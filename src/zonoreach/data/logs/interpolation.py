"""Outputs that were not measured at every row, but drawn as straight lines between readings.

The lines lack the noise of readings, and each leads to a reading that is still to come. A model of
them looks far better than it is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from zonoreach.arrays import Array, Indices, Mask
from zonoreach.data.logs import straight_lines
from zonoreach.data.logs.clock import OFF
from zonoreach.data.logs.names import listed
from zonoreach.data.logs.records import Layout, Log
from zonoreach.data.runs import Runs
from zonoreach.errors import InputError

if TYPE_CHECKING:
    from zonoreach.data.logs.table import Block

_MOST_ROWS = 20_000  # that are examined
_LEAST_ROWS = 2 * straight_lines.LEAST_LINES  # of a stretch
_CLEAR = 10  # rounding steps over which a line must rise, for its rate to be known
_DELAYS = np.arange(100)[:, None]  # rows from the step of an input to the corner that it makes
_EXPLAINED = 0.9  # of the corners' variance. A controller's reaction can explain a smaller share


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
        """Whether resampling as in `layout` can take the readings alone."""
        if not (layout.resampled and layout.period and self.period):
            return False
        readings = layout.period / self.period
        return math.isclose(readings, round(readings), rel_tol=1e-5)

    def noted_in(self, log: Log) -> Log:
        """`log` with these outputs marked, and a warning that names the way out."""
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
    """For the rows of a log as they were written, before any resampling."""
    steps, n_u = rows.steps(), len(layout.inputs)
    starts = rows.interrupted | (steps < 0) | (steps > (1 + OFF) * _usual(steps))
    starts[1:] |= np.diff(rows.runs) != 0
    drawn = interpolation_of(rows.values[:, :n_u], rows.values[:, n_u:], starts, layout.outputs)
    if drawn is None or not drawn.spacing:
        return drawn
    return replace(drawn, period=float(f"{_usual(rows[drawn.measured].steps()):g}"))


def _usual(steps: Array) -> float:
    """The median step forward in time, or 0 without a clock."""
    forward = steps[steps > 0]
    return float(np.median(forward)) if forward.size else 0.0


def interpolation_of(
    inputs: Array, outputs: Array, starts: Mask, names: Sequence[str]
) -> Interpolation | None:
    """For evenly spaced rows, of which `starts` marks those that follow a gap."""
    spacings, measured = {}, np.ones(len(outputs), dtype=bool)
    for name, values in zip(names, outputs.T, strict=True):
        stretches = _stretches(values, starts)
        if (spacing := _spacing(values, inputs, [*_first_rows(stretches)])) is None:
            continue
        spacings[name] = spacing
        readings = np.zeros(len(values), dtype=bool)
        for rows in stretches if spacing else ():
            readings[rows][straight_lines.even_readings(values[rows], spacing)] = True
        measured &= readings
    if not spacings:
        return None
    spacing = math.lcm(*spacings.values())
    together = 2 * spacing * measured.sum() > len(measured)
    return Interpolation(tuple(spacings), spacing if together else 0, measured)


def refuse_interpolated(stretches: Sequence[Runs], names: Sequence[str]) -> None:
    """For rows that are to calibrate a predictor."""
    rows = Runs.concatenate(stretches)
    starts = np.concatenate([np.arange(stretch.rows) == 0 for stretch in stretches])
    if drawn := interpolation_of(rows.inputs, rows.outputs, starts, names):
        raise InputError(f"{drawn} That would make the tubes too narrow. Give measured values.")


def _stretches(values: Array, starts: Mask) -> list[slice]:
    known = np.isfinite(values)
    edges = np.flatnonzero(starts | np.diff(known, prepend=False))
    pairs = pairwise([*edges.tolist(), len(values)])
    return [
        slice(first, end) for first, end in pairs if end - first >= _LEAST_ROWS and known[first]
    ]


def _first_rows(stretches: Sequence[slice]) -> Iterator[slice]:
    """Up to `_MOST_ROWS` in all."""
    left = _MOST_ROWS
    for rows in stretches:
        if left < _LEAST_ROWS:
            return
        yield slice(rows.start, min(rows.stop, rows.start + left))
        left -= rows.stop - rows.start


def _spacing(values: Array, inputs: Array, stretches: Sequence[slice]) -> int | None:
    """The rows between one output's readings: 0 if uneven, and None if every row is one."""
    if not (parts := [values[rows] for rows in stretches]):
        return None
    step = straight_lines.rounding_step(np.concatenate(parts))
    if not straight_lines.mostly_straight(parts, step):
        return None
    if spacing := straight_lines.even_spacing(parts, step):
        readings = (straight_lines.even_readings(part, spacing) for part in parts)
        lines = [np.column_stack([rows[:-1], rows[1:]]) for rows in readings]
    elif not (lines := straight_lines.uneven_lines(parts, step)):
        return None
    ends = np.concatenate(
        [rows.start + pairs for rows, pairs in zip(stretches, lines, strict=True)]
    )
    firsts, lasts = ends.T
    slopes = (values[lasts] - values[firsts]) / (lasts - firsts)
    held = _held(inputs[: lasts.max() + 1])
    caused_by_plant = (
        _two_rates(slopes, step / (lasts - firsts))
        or _turned_by_steps(slopes, ends, held)
        or _follows_an_input(values, firsts, held, step)
    )
    return None if caused_by_plant else spacing


def _held(inputs: Array) -> Array:
    """With the value above in each empty or failed cell."""
    latest = np.maximum.accumulate(np.arange(len(inputs))[:, None] * np.isfinite(inputs))
    return np.nan_to_num(np.take_along_axis(inputs, latest, axis=0), posinf=0)


def _two_rates(slopes: Array, rounding: Array) -> bool:
    """Whether most lines rise at one rate or fall at one, as under a rate limit or a pump."""
    alike = [
        np.abs(slopes[side] - np.median(slopes[side])) <= rounding[side]
        for side in (slopes > _CLEAR * rounding, slopes < -_CLEAR * rounding)
        if side.any()
    ]
    return bool(alike and np.concatenate(alike).mean() > 0.5)


def _turned_by_steps(slopes: Array, ends: Indices, inputs: Array) -> bool:
    """Whether steps of the inputs explain the corners, as they do for a quiet integrator."""
    bends, causes = np.diff(slopes), [np.ones(len(slopes) - 1)]
    before, after = (ends[:-1, 1] - 1 - _DELAYS).clip(0), (ends[1:, 0] - _DELAYS).clip(0)
    for column in inputs.T:
        if 2 * np.count_nonzero(np.diff(column)) <= len(column):
            steps = column[after] - column[before]
            causes.append(steps[_unexplained(bends, steps).argmin()])
    table = np.column_stack(causes)
    left = bends - table @ np.linalg.lstsq(table, bends)[0]
    return bool(left.var() < (1 - _EXPLAINED) * bends.var())


def _follows_an_input(values: Array, corners: Indices, inputs: Array, step: float) -> bool:
    """Whether the corners are those of one input but for rounding, as when ramps are tracked."""
    delayed = (corners - _DELAYS).clip(0)
    return any(_unexplained(values[corners], u[delayed]).min() < step**2 for u in inputs.T)


def _unexplained(values: Array, causes: Array) -> Array:
    """The variance that a regression on each row of `causes` by itself leaves."""
    values, causes = values - values.mean(), causes - causes.mean(axis=1, keepdims=True)
    gains = causes @ values / np.maximum(np.square(causes).sum(axis=1), 1e-300)
    return np.asarray((values - gains[:, None] * causes).var(axis=1))

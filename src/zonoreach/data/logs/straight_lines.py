"""Finding the straight lines that a historian draws between a signal's readings.

A signal comes as stretches of evenly spaced rows. Rounding moves a value off its line by one step
of the last digit at most, and anything more is a bend.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from zonoreach.arrays import Array, Indices, Mask

LEAST_LINES = 5  # in a stretch. Fewer do not show on which rows its readings are
_SPACINGS = range(2, 121)  # and then their multiples
_STRAYS = 0.02  # the share of rows that may lie off the lines
_BENT = 0.1  # the share of all chords that must be bent, for the straight ones to stand out
_SIGNIFICANT = 20.0  # a log likelihood ratio that chance does not reach
_ARMS = (3, 6, 12, 24)  # rows on each side of a corner. Longer arms see through more rounding
_SHARP = 20  # rounding steps by which the arms part. A curve with straight arms stays under 16
_SLOPING = 5  # rounding steps that a line rises by. Less may be the tail of a response
_LEAST_CORNERS = 10
_LEAST_SHARE = 0.25  # of the rows, on lines between uneven corners


def rounding_step(values: Array) -> float:
    """That of the largest values, which is the coarsest if significant digits were counted."""
    sizes = np.unique(np.abs(values))
    largest = sizes[-max(len(sizes) // 10, 100) :]
    gaps = np.diff(largest)
    single_precision = 2.0**-22 * largest[-1]
    return float(1.01 * (gaps.min() if gaps.size else 0) + single_precision)


def mostly_straight(stretches: Sequence[Array], step: float) -> bool:
    """Whether enough rows lie on the line between their neighbours. Noise leaves few there."""
    bends = np.concatenate([np.abs(np.diff(values, 2)) for values in stretches])
    return bool(np.mean(bends <= 2 * step) >= _LEAST_SHARE)


def even_spacing(stretches: Sequence[Array], step: float) -> int:
    """The rows from one reading to the next, if that is always the same number; or else 0."""
    fitting = [spacing for spacing in _SPACINGS if _has_spacing(stretches, spacing, step)]
    if not fitting:
        return 0
    multiples = range(fitting[-1], max(map(len, stretches)) // LEAST_LINES + 1, fitting[-1])
    return max(spacing for spacing in multiples if _has_spacing(stretches, spacing, step))


def even_readings(values: Array, spacing: int) -> Indices:
    """The rows, `spacing` apart, whose lines pass closest to the rows halfway between.

    There are none if the stretch is too short to tell.
    """
    if len(values) < LEAST_LINES * spacing:
        return np.zeros(0, dtype=int)
    errors = _chord_errors(values, spacing)
    return np.arange(np.abs(errors).mean(axis=0).argmin(), len(values), spacing)


def _chord_errors(values: Array, spacing: int) -> Array:
    """How far each chord of `spacing` rows misses its middle row, (chords, first row)."""
    half, count = spacing // 2, (len(values) // spacing - 1) * spacing
    starts, middles, ends = (values[first : first + count] for first in (0, half, spacing))
    return (middles - starts - (ends - starts) * half / spacing).reshape(-1, spacing)


def _has_spacing(stretches: Sequence[Array], spacing: int, step: float) -> bool:
    """Whether the chords from one row on are straight, and those from the others too seldom are.

    A smooth signal has straight chords too, but from every row alike.
    """
    evidence, rows = 0.0, 0
    for values in stretches:
        if len(values) < LEAST_LINES * spacing:
            continue
        bent = np.abs(_chord_errors(values, spacing)) > step
        shares = bent.mean(axis=0)
        if shares.min() > _STRAYS or shares.mean() < _BENT:
            continue
        readings = even_readings(values, spacing)
        between = np.arange(readings[0], readings[-1])
        lines = np.interp(between, readings, values[readings])
        if np.mean(np.abs(values[between] - lines) > step) <= _STRAYS:
            evidence -= len(bent) * np.log1p(shares.min() - shares.mean()) + np.log(spacing)
            rows += len(values)
    return evidence > _SIGNIFICANT and 2 * rows > sum(map(len, stretches))


def uneven_lines(stretches: Sequence[Array], step: float) -> list[Indices]:
    """For each stretch, the rows that start and end a line between two corners, (count, 2).

    The list is empty unless most of them are straight and slope.
    """
    lines, lengths, sloping = list[Indices](), list[int](), list[bool]()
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
    """The rows that bend sharply, or near which two straight arms meet at a clear angle."""
    marked = np.pad(np.abs(np.diff(values, 2)) > _SHARP * step, 1)
    for arm in (arm for arm in _ARMS if len(values) > 2 * arm + 2):
        windows = sliding_window_view(values, arm + 1)
        chords = np.linspace(windows[:, 0], windows[:, -1], arm + 1, axis=1)
        straight = np.abs(windows - chords).max(axis=1) <= step
        rises, distance = windows[:, -1] - windows[:, 0], arm + 2
        sharp = np.abs(rises[distance:] - rises[:-distance]) > _SHARP * step
        marked[arm + 1 : -arm - 1] |= straight[:-distance] & straight[distance:] & sharp
    return marked

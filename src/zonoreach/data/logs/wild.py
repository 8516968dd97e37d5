"""Readings that a plant can hardly have made. A few of them widen every tube."""

import numpy as np

from zonoreach.arrays import Array, Indices, Mask
from zonoreach.data.logs.names import counted, typed
from zonoreach.data.logs.table import Block, Table

# Each of these, if lower, finds milder faults and accuses more healthy logs.
_FAR = 20  # times the range of the middle 98% of a column
_SUDDEN = 10  # times the move that nine rows in ten stay under
_UNMATCHED = 3  # times the largest moves of the other rows
_ABRUPT = 4  # times nearer to the surrounding level than a spike are the rows on both its sides

_LONGEST = 5  # rows of one spike; what lasts longer may be the plant's doing
_DELAY = 10  # rows after the pulse of an input in which a spike may be the answer to it
_MOST_LISTED = 10  # values or lines in one warning


def wild_warning(table: Table, block: Block, index: int, column: int, n_u: int) -> str | None:
    """Return a warning about outliers in signal `index`. The first `n_u` signals are inputs."""
    known = np.flatnonzero(np.isfinite(block.values[:, index]))
    values = block.values[known, index]
    wild = _out_of_range(values)
    if index >= n_u:  # an input may be pulsed on purpose
        spikes = _spikes(values, block.runs[known])
        if spikes.any() and not _follow_pulses(known[spikes], block.values[:, :n_u]):
            wild |= spikes
    if not wild.any():
        return None
    first = int(wild.argmax())
    lines = block.lines[known[wild]]
    around = values[~wild][max(first - _LONGEST, 0) : first + _LONGEST]
    finding = (
        f"{table.where(lines[0])}: column {table.label(column)} holds {values[first]:g}, far from "
        f"the {np.median(around):g} around it ({counted(len(lines), 'such value')}). A few "
        "failed readings make every tube much wider."
    )
    return f"{finding} {_advice(table, block, values[wild], lines)}"


def _advice(table: Table, block: Block, wild: Array, lines: Indices) -> str:
    """Say how to drop wild values. `missing` holds for all columns, so may drop true ones too."""
    distinct = np.unique(wild)
    places = ", ".join(map(str, lines[:_MOST_LISTED]))
    if len(lines) > _MOST_LISTED:
        places += ", ..."
    by_hand = f"empty those cells ({table.row_word}{'s' if len(lines) > 1 else ''} {places})"
    if len(distinct) > _MOST_LISTED:
        return f"If that is what they are, {by_hand}."
    numbers = [int(v) if v.is_integer() and abs(v) < 1e15 else v for v in distinct.tolist()]
    option = typed(f"{table.options.prefix}missing", [*table.options.missing, *numbers])
    if others := int(np.isin(block.values, distinct).sum()) - len(wild):
        return (
            f"If that is what they are, {by_hand}, or set {option}, which also drops "
            f"{counted(others, 'other cell')} with such a value."
        )
    return f"If that is what they are, set {option}."


def _out_of_range(values: Array) -> Mask:
    """Mark values far outside the usual range, such as the -9999 or 9.9e37 of a failed reading."""
    low, high = np.quantile(values[:: 1 + len(values) // 99_991], (0.01, 0.99), method="nearest")
    reach = _FAR * (high - low) or np.inf
    return np.asarray((values < low - reach) | (values > high + reach))


def _spikes(values: Array, runs: Indices) -> Mask:
    """Mark the rows that leap from the level around them, if the signal is back at once."""
    moves = np.abs(np.diff(values))
    depths = np.zeros(len(values))
    if not moves.any():
        return depths > 0
    resolution = moves[moves > 0].min()
    before = np.flatnonzero(moves > _SUDDEN * max(np.quantile(moves, 0.9), resolution))
    around = before[:, None] + np.arange(-3 * _LONGEST, 3 * _LONGEST + 1)
    level = np.median(values[around.clip(0, len(values) - 1)], axis=1, keepdims=True)
    for length in range(1, _LONGEST + 1):
        rows = (before[:, None] + np.arange(length + 2)).clip(max=len(values) - 1)
        away = np.abs(values[rows] - level)
        abrupt = away[:, 1:-1].min(axis=1) > _ABRUPT * away[:, [0, -1]].max(axis=1)
        spiked = abrupt & (runs[rows[:, 0]] == runs[rows[:, -1]])
        depths[rows[spiked, 1:-1]] = away[spiked, 1:-1]
    others = moves[(depths[:-1] == 0) & (depths[1:] == 0) & (np.diff(runs) == 0)]
    return depths > (_UNMATCHED * np.quantile(others, 0.999) if others.size else np.inf)


def _follow_pulses(rows: Indices, inputs: Array) -> bool:
    """Return whether all `rows` closely follow a pulse of an input that is mostly calm."""
    moves = np.nan_to_num(np.abs(np.diff(inputs, axis=0)))
    sudden = np.cumsum(moves > _SUDDEN * np.quantile(moves, 0.9, axis=0), axis=0)
    last = (rows + _LONGEST).clip(max=len(moves) - 1)
    first = (rows - _DELAY).clip(min=0)
    return bool((sudden[last] - sudden[first] >= 2).any(axis=1).all())

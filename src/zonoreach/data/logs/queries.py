"""Files that a trained predictor is asked about: histories, plans and followed logs."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import BinaryIO

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs.clock import jumps
from zonoreach.data.logs.files import Restarted, open_table
from zonoreach.data.logs.grid import Grid
from zonoreach.data.logs.names import counted, listed, quoted, without_unit
from zonoreach.data.logs.records import Layout, ReadOptions, Row
from zonoreach.data.logs.signals import Signals, by_name, by_position, column_of, find_samples
from zonoreach.data.logs.table import Block, Table
from zonoreach.errors import InputError

_NO_CONSTANTS: Mapping[str, float] = MappingProxyType({})
_DETECT = ReadOptions(prefix="")


def _breaks(block: Block, signals: Signals, layout: Layout, before: float = np.nan) -> Mask:
    """Which rows do not follow the row above by one period."""
    if signals.time is None:
        return block.interrupted
    return jumps(np.diff(block.times, prepend=before), layout.period, layout.tick)


def _last_rows(
    table: Table, signals: Signals, layout: Layout, block: Block, rows: int, advice: str
) -> Array:
    """The last `rows` rows, refused unless they are complete and consecutive."""
    start, selection = len(block.lines) - rows, signals.selection
    if (empty := np.flatnonzero(~selection.complete(block)[start:])).size:
        row = start + empty[-1]
        cells = zip(selection.values, block.values[row], strict=True)
        other = selection.run if block.runs[row] < 0 else selection.time
        column = next((c for c, value in cells if np.isnan(value)), other or 0)
        name = table.label(column)
        raise InputError(f"{table.where(block.lines[row])}: column {name} is empty. {advice}")
    if (changed := np.flatnonzero(np.diff(block.runs[start:]))).size:
        line = block.lines[start + 1 + changed[-1]]
        raise InputError(f"{table.where(line)}: another run starts here. {advice}")
    if (broken := np.flatnonzero(_breaks(block, signals, layout)[start + 1 :])).size:
        row = start + 1 + broken[-1]
        cause = "text interrupts the rows above this one"
        if signals.time is not None:
            cause = f"time jumps by {block.times[row] - block.times[row - 1]:g}"
            cause += f", but the sampling period is {layout.period:g}" if layout.period else ""
        raise InputError(f"{table.where(block.lines[row])}: {cause}. {advice}")
    return signals.values(block)[start:]


def read_history(
    path: str | Path,
    layout: Layout,
    rows: int,
    *,
    constant: Mapping[str, float] = _NO_CONSTANTS,
    options: ReadOptions = _DETECT,
) -> tuple[Array, Array]:
    """The last `rows` outputs (rows, n_y) and inputs (rows, n_u), oldest first.

    An input that the file lacks takes its value from `constant`.
    """
    with open_table(path, options, (*layout.inputs, *layout.outputs)) as table:
        signals = find_samples(table, layout, constant)
        block = table.read(signals.selection)
    if len(block.lines) < rows:
        raise InputError(
            f"{table.source} has {counted(len(block.lines), 'row')}, but the predictor needs the "
            f"last {rows}. Give a longer history."
        )
    advice = f"End the history with {counted(rows, 'complete row')}, one a sample."
    values = _last_rows(table, signals, layout, block, rows, advice)
    return values[:, len(layout.inputs) :], values[:, : len(layout.inputs)]


def _bound_names(name: str, side: str) -> list[str]:
    """`Q1 (%)_min`, and `Q1_min (%)`, which also matches `Q1_min`."""
    bare = without_unit(name)
    return [f"{bare}_{side}{name.removeprefix(bare)}", f"{name}_{side}"]


def _range_columns(table: Table, layout: Layout, name: str) -> tuple[int | None, int | None]:
    """The columns of an input's lower and upper bound, which are the same for a point."""
    signals = {column_of(table, other) for other in (*layout.inputs, *layout.outputs)}

    def bound(side: str) -> int | None:
        found = (column_of(table, spelling) for spelling in _bound_names(name, side))
        return next((c for c in found if c is not None and c not in signals), None)

    point, lower, upper = column_of(table, name), bound("min"), bound("max")
    if lower is None and upper is None:
        return point, point
    if point is not None or lower is None or upper is None:
        bare = without_unit(name)
        raise InputError(
            f"{table.source} must give either {quoted(name)} alone or both "
            f"{quoted(bare + '_min')} and {quoted(bare + '_max')}. It has {listed(table.names)}."
        )
    return lower, upper


def _refuse_strays(table: Table, layout: Layout, signals: Signals) -> None:
    """A misspelt column must not pass for a constant input that was left out."""
    if None in signals.columns:
        others = (column_of(table, name) for name in (*layout.outputs, layout.run) if name)
        known = {*signals.columns, signals.time, table.time_column(0), *others}
        if set(range(len(table.names))) - known:
            raise table.unknown(signals.names[signals.columns.index(None)])


def read_plan(
    path: str | Path,
    layout: Layout,
    *,
    constant: Mapping[str, float] = _NO_CONSTANTS,
    options: ReadOptions = _DETECT,
) -> tuple[Array, Array]:
    """Lower and upper bounds (rows, n_u) on the planned inputs; equal where a plan has points."""
    inputs = layout.inputs
    if not inputs:
        raise InputError(f"The predictor has no inputs, so {path} cannot be a plan. Leave it out.")
    bounds = [n for name in inputs for side in ("min", "max") for n in _bound_names(name, side)]
    with open_table(path, options, (*inputs, *bounds)) as table:
        if table.skipped_text:  # skipping a mistyped first row would shift the whole plan
            raise InputError(
                f"{table.where(table.skipped_text)} holds text where the plan should start. "
                "Fix or remove it, or put units in brackets."
            )
        columns = [c for name in inputs for c in _range_columns(table, layout, name)]
        twice = [name for name in inputs for _ in range(2)]
        if table.named or any(column is not None for column in columns):
            signals = by_name(table, layout, twice, columns, constant)
            _refuse_strays(table, layout, signals)
        else:
            points = by_position(table, layout, inputs, constant)
            columns = [column for column in points.columns for _ in range(2)]
            signals = Signals(twice, columns, points.time, constant)
        block = table.read(signals.selection)
    advice = "Give one row a sample, each with every input, and no blank rows."
    values = _last_rows(table, signals, layout, block, len(block.lines), advice)
    lower, upper = values[:, 0::2], values[:, 1::2]
    for row, column in np.argwhere(lower > upper)[:1]:
        raise InputError(
            f"{table.where(block.lines[row])}: the minimum of {quoted(inputs[column])}, "
            f"{lower[row, column]:g}, is above its maximum, {upper[row, column]:g}. Swap them."
        )
    return lower, upper


def follow_rows(
    source: str | Path | BinaryIO,
    layout: Layout,
    *,
    follow: bool = False,
    constant: Mapping[str, float] = _NO_CONSTANTS,
    options: ReadOptions = _DETECT,
) -> Iterator[Row]:
    """Each complete row as soon as its line ends, in constant memory for text.

    With `follow`, wait at the end of a text file given by path, and start over if it is truncated
    or replaced.
    """

    def ready(grid: Grid) -> bool:
        return grid.starts_with_numbers(find_samples(grid, layout, constant).selection.values)

    wanted, n_u, fresh = (*layout.inputs, *layout.outputs), len(layout.inputs), False
    while True:
        with (
            suppress(Restarted),
            open_table(source, options, wanted, ready=ready, follow=follow) as table,
        ):
            signals, before, run = find_samples(table, layout, constant), np.nan, 0
            selection = signals.selection
            for block in table.blocks(selection, 1):
                breaks, before = _breaks(block, signals, layout, before), block.times[-1]
                breaks, run = breaks | (np.diff(block.runs, prepend=run) != 0), block.runs[-1]
                for line, values, complete, broken in zip(
                    block.lines,
                    signals.values(block),
                    selection.complete(block),
                    breaks,
                    strict=True,
                ):
                    if complete:
                        yield Row(int(line), values[:n_u], values[n_u:], fresh or bool(broken))
                    fresh = not complete
            return
        fresh = True

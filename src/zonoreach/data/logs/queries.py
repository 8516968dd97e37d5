"""Files that a trained predictor is asked about: histories, plans and followed logs."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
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
from zonoreach.data.logs.table import Block, Selection, Table
from zonoreach.errors import InputError

_NO_CONSTANTS: Mapping[str, float] = MappingProxyType({})
_DETECT = ReadOptions(prefix="")


@dataclass(frozen=True)
class _Signals:
    """Where each signal comes from: a column of the table, or else a constant."""

    names: Sequence[str]
    columns: Sequence[int | None]
    time: int | None
    constant: Mapping[str, float]

    @property
    def selection(self) -> Selection:
        return Selection(tuple(c for c in self.columns if c is not None), self.time)

    def values(self, block: Block) -> Array:
        """(rows, signals)."""
        values = np.empty((len(block.lines), len(self.names)))
        values[:] = [self.constant.get(name, np.nan) for name in self.names]
        values[:, [column is not None for column in self.columns]] = block.values
        return values


def _column(table: Table, name: str) -> int | None:
    found = table.lookup(name)
    if len(found) > 1:
        raise InputError(f"{table.source}: {quoted(name)} has {len(found)} columns. Give it one.")
    return found[0] if found else None


def _time(table: Table, layout: Layout, beside: int) -> int | None:
    """The training log's time column. Under another name it may have another unit."""
    if layout.time is None:
        return None
    if not isinstance(table, Grid) and (plain := table.time_column(beside)) is not None:
        return plain
    return _column(table, layout.time)


def _by_position(
    table: Table, layout: Layout, names: Sequence[str], constant: Mapping[str, float]
) -> _Signals:
    """Signals of a file without names: as in the training log, or just these in order."""
    in_order = tuple(range(len(names)))
    varying = [name for name in names if name not in constant]
    if table.may_be_one_column and table.width == 2 and len(varying) == 1:
        raise InputError(
            f"{table.source} could hold two columns, or one with decimal commas. "
            f"Set {table.options.prefix}delimiter=comma or {table.options.prefix}decimal=comma."
        )
    if table.width == layout.width:
        trained = layout.positions[: len(names)]
        if table.width == len(names) and trained != in_order:
            raise InputError(
                f"{table.source} has no column names, and could be in the training log's order "
                f"or in the order {listed(names)}. Add a first line with the names."
            )
        return _Signals(names, trained, layout.positions[-1] if layout.time else None, constant)
    if table.width == len(names):
        return _Signals(names, in_order, None, constant)
    if table.width == len(varying):
        columns = [varying.index(name) if name in varying else None for name in names]
        return _Signals(names, columns, None, constant)
    other = f", or the training log's {layout.width}" if layout.width > len(names) else ""
    raise InputError(
        f"{table.source} has {counted(table.width, 'column')} and no names. "
        f"Give {counted(len(names), 'column')} ({listed(names)}){other}, or a line of names."
    )


def _by_name(
    table: Table,
    layout: Layout,
    names: Sequence[str],
    columns: Sequence[int | None],
    constant: Mapping[str, float],
) -> _Signals:
    owners: dict[int, str] = {}
    for name, column in zip(names, columns, strict=True):
        if column is None and name not in constant:
            raise table.unknown(name)
        if column is not None and owners.setdefault(column, name) != name:
            raise InputError(
                f"{table.source}: column {quoted(table.names[column])} fits both "
                f"{quoted(owners[column])} and {quoted(name)}. Use the full names."
            )
    if not owners:
        raise table.unknown(names[0])
    return _Signals(names, columns, _time(table, layout, min(owners)), constant)


def _samples(table: Table, layout: Layout, constant: Mapping[str, float]) -> _Signals:
    """The inputs, then the outputs."""
    names = (*layout.inputs, *layout.outputs)
    columns = [_column(table, name) for name in names]
    if table.named or any(column is not None for column in columns):
        return _by_name(table, layout, names, columns, constant)
    return _by_position(table, layout, names, constant)


def _breaks(block: Block, signals: _Signals, layout: Layout, before: float = np.nan) -> Mask:
    """Which rows do not follow the row above by one period."""
    if signals.time is None:
        return block.interrupted
    return jumps(np.diff(block.times, prepend=before), layout.period, layout.tick)


def _last_rows(
    table: Table, signals: _Signals, layout: Layout, block: Block, rows: int, advice: str
) -> Array:
    """The last `rows` rows, refused unless they are complete and consecutive."""
    start, selection = len(block.lines) - rows, signals.selection
    if (empty := np.flatnonzero(~selection.complete(block)[start:])).size:
        row = start + empty[-1]
        cells = zip(selection.values, block.values[row], strict=True)
        column = next((c for c, value in cells if np.isnan(value)), selection.time or 0)
        name = quoted(table.names[column]) if table.named else column + 1
        raise InputError(f"{table.where(block.lines[row])}: column {name} is empty. {advice}")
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
        signals = _samples(table, layout, constant)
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
    signals = {_column(table, other) for other in (*layout.inputs, *layout.outputs)}

    def bound(side: str) -> int | None:
        found = (_column(table, spelling) for spelling in _bound_names(name, side))
        return next((c for c in found if c is not None and c not in signals), None)

    point, lower, upper = _column(table, name), bound("min"), bound("max")
    if lower is None and upper is None:
        return point, point
    if point is not None or lower is None or upper is None:
        bare = without_unit(name)
        raise InputError(
            f"{table.source} must give either {quoted(name)} alone or both "
            f"{quoted(bare + '_min')} and {quoted(bare + '_max')}. It has {listed(table.names)}."
        )
    return lower, upper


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
            signals = _by_name(table, layout, twice, columns, constant)
        else:
            points = _by_position(table, layout, inputs, constant)
            columns = [column for column in points.columns for _ in range(2)]
            signals = _Signals(twice, columns, points.time, constant)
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
        return grid.starts_with_numbers(_samples(grid, layout, constant).selection.values)

    wanted, n_u, fresh = (*layout.inputs, *layout.outputs), len(layout.inputs), False
    while True:
        with (
            suppress(Restarted),
            open_table(source, options, wanted, ready=ready, follow=follow) as table,
        ):
            signals, before = _samples(table, layout, constant), np.nan
            selection = signals.selection
            for block in table.blocks(selection, 1):
                breaks, before = _breaks(block, signals, layout, before), block.times[-1]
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

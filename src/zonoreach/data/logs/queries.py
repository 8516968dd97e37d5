"""Files that a trained predictor is asked about: histories and followed logs."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import BinaryIO

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs import records
from zonoreach.data.logs.files import PACKED, Restarted, open_table
from zonoreach.data.logs.names import counted
from zonoreach.data.logs.pace import StreamPace
from zonoreach.data.logs.records import Layout, Now, Past, ReadOptions, Row
from zonoreach.data.logs.roles import refuse_interleaved
from zonoreach.data.logs.series import Sampler, complete, in_order, merged, sampled
from zonoreach.data.logs.signals import Signals, find_samples, with_trained_options
from zonoreach.data.logs.sources import pivoted, tables
from zonoreach.data.logs.stamps import are_stamps
from zonoreach.data.logs.table import Block, Table
from zonoreach.data.logs.words import as_logged, indicated
from zonoreach.errors import InputError
from zonoreach.warning import warn

NO_CONSTANTS: Mapping[str, float] = MappingProxyType({})
DETECT = ReadOptions(prefix="")


def pass_on_warnings(table: Table) -> None:
    """Emit a table's warnings, since a history, plan or stream has no report to hold them."""
    for warning in table.warnings:
        warn(warning)


def last_rows(
    table: Table, signals: Signals, layout: Layout, block: Block, rows: int, advice: str
) -> Array:
    """Return the last `rows` rows, and refuse them unless they are complete and consecutive."""
    start = len(block.lines) - rows
    if (empty := np.flatnonzero(~complete(block, timed=signals.time is not None)[start:])).size:
        row = start + empty[-1]
        cells = zip(signals.columns, block.values[row], strict=True)
        label_or_time = signals.label if block.runs[row] < 0 else signals.time
        column = next((c for c, value in cells if not np.isfinite(value)), label_or_time)
        name = table.label(column or 0)
        raise InputError(f"{table.where(block.lines[row])}: column {name} is empty. {advice}")
    if (changed := np.flatnonzero(np.diff(block.runs[start:]))).size:
        line = block.lines[start + 1 + changed[-1]]
        raise InputError(f"{table.where(line)}: another run starts here. {advice}")
    if (broken := np.flatnonzero(block.interrupted[start + 1 :])).size:
        row = start + 1 + broken[-1]
        cause = "text interrupts the rows above this one"
        if signals.time is not None:
            cause = f"time jumps by {block.times[row] - block.times[row - 1]:g}"
            if layout.period and not signals.foreign:
                cause += f", but the sampling period is {layout.period:g}"
        raise InputError(f"{table.where(block.lines[row])}: {cause}. {advice}")
    since = block.stretch_starts()[-1]
    signals.pace(layout).check_latest(block.times[since:], rows, table.source)
    return block.values[start:]


def _count_consecutive(block: Block, signals: Signals) -> int:
    """Count the last rows that are complete and consecutive."""
    whole = complete(block, timed=signals.time is not None)
    follows = whole[:-1] & ~block.interrupted[1:] & (np.diff(block.runs) == 0)
    return len(whole) - 1 - int(np.flatnonzero(~follows).max(initial=-1))


def read_history(
    path: str | Path,
    layout: Layout,
    rows: int,
    *,
    most: int = 0,
    constant: Mapping[str, float] = NO_CONSTANTS,
    options: ReadOptions = DETECT,
) -> tuple[Array, Array]:
    """Read the last rows of a history.

    Parameters
    ----------
    path : path
    layout : Layout
        That of the training log.
    rows : int
        How many rows are needed.
    most : int, optional
        Return up to this many rows, as far back as they are complete and consecutive.
    constant : mapping, optional
        The values of inputs that the file may lack.
    options : ReadOptions, optional

    Returns
    -------
    outputs, inputs : (rows, n_y) and (rows, n_u)
        Oldest first.

    Raises
    ------
    InputError
        If the last `rows` rows are not all there, consecutive and at the training log's period.

    Examples
    --------
    >>> from zonoreach.data.logs import read_history, read_log
    >>> layout = read_log("examples/heater/rig.csv", ["Q1", "Q2"], ["T1"]).layout
    >>> outputs, inputs = read_history("examples/heater/history.csv", layout, rows=3)
    >>> outputs.shape, inputs.shape
    ((3, 1), (3, 2))
    """
    past = read_past(path, layout, rows, most=most, constant=constant, options=options)
    return past.outputs, past.inputs


def read_past(
    path: str | Path,
    layout: Layout,
    rows: int,
    *,
    most: int = 0,
    constant: Mapping[str, float] = NO_CONSTANTS,
    options: ReadOptions = DETECT,
) -> Past:
    """Read a history as `read_history` does, together with the time at which it ends."""
    layout = as_logged(layout)
    names = (*layout.inputs, *layout.outputs)
    histories = []
    options = with_trained_options(options, layout)
    for table in tables(path, options, names, layout.time, spare=constant):
        signals = find_samples(table, layout, constant)
        histories.append(in_order(table, signals, layout, gather=False))
        pass_on_warnings(table)
    if len(histories) > 1:
        raise InputError(f"{path} stands for {len(histories)} histories. Give one.")
    block = sampled(histories[0], signals, layout, from_end=True)
    if len(block.lines) < rows:
        rate = f" at one every {layout.period:g}" if layout.resampled else ""
        raise InputError(
            f"{table.source} has {counted(len(block.lines), 'row')}{rate}, but the predictor needs "
            f"the last {rows}. Give a longer history."
        )
    advice = f"End the history with {counted(rows, 'complete row')}, one a sample."
    values = last_rows(table, signals, layout, block, rows, advice)
    if (more := min(most, _count_consecutive(block, signals))) > rows:
        values = block.values[-more:]
    n_u = len(layout.inputs)
    now = _clock(table, signals, layout, block.times[-len(values) :])
    return Past(values[:, n_u:], indicated(values[:, :n_u], layout.inputs, layout), now)


def _clock(table: Table, signals: Signals, layout: Layout, times: Array) -> Now | None:
    """Return where the history ends, given the `times` of its consecutive rows."""
    period = layout.period
    if signals.foreign or not period:
        period = float(times[-1] - times[0]) / max(len(times) - 1, 1)
    if signals.time is None or not period > 0:
        return None
    cells = [cell for cell in table.head(signals.time) if cell]
    stamps = are_stamps(cells)
    name = table.names[signals.time] if table.named else "time"
    if stamps and re.search(r":\d\d.*[+-]\d\d(:?\d\d)?$", cells[0].strip()):
        name += " (UTC)"
    return Now(name, float(times[-1]), period, stamps)


def follow_rows(
    source: str | Path | BinaryIO,
    layout: Layout,
    *,
    follow: bool = False,
    constant: Mapping[str, float] = NO_CONSTANTS,
    options: ReadOptions = DETECT,
) -> Iterator[Row]:
    """Yield each complete row as soon as its line ends, in constant memory for a stream.

    Parameters
    ----------
    source : path or binary stream
    layout : Layout
        That of the training log.
    follow : bool, optional
        Wait at the end of a text file given by path, and start over if it is truncated or replaced.
    constant : mapping, optional
        The values of inputs that the file may lack.
    options : ReadOptions, optional

    Yields
    ------
    Row

    Raises
    ------
    InputError
        If a signal is missing, or a cell cannot be read.

    Examples
    --------
    >>> from zonoreach.data.logs import follow_rows, read_log
    >>> layout = read_log("examples/heater/rig.csv", ["Q1", "Q2"], ["T1", "T2"]).layout
    >>> any(row.fresh for row in follow_rows("examples/heater/history.csv", layout))
    False
    """
    layout = as_logged(layout)
    wanted = (*layout.inputs, *layout.outputs)
    n_u = len(layout.inputs)
    fresh = False

    def ready(grid: Table) -> bool:
        table = pivoted(grid, wanted)
        columns = find_samples(table, layout, constant).selection.values
        return all(
            np.isfinite(table.glance(c)).any() or any(map(options.is_setting, table.head(c)))
            for c in columns
        )

    def rows(samples: Block, signals: Signals, pace: StreamPace | None = None) -> Iterator[Row]:
        nonlocal fresh
        whole = complete(samples, timed=signals.time is not None)
        for i, values in enumerate(samples.values):
            broken = bool(samples.interrupted[i])
            if pace is not None:
                broken = pace.breaks(float(samples.times[i]), interrupted=broken)
            if whole[i]:
                inputs = indicated(values[:n_u], layout.inputs, layout)
                yield Row(int(samples.lines[i]), inputs, values[n_u:], fresh or broken)
            fresh = not whole[i]

    options = with_trained_options(options, layout)
    if isinstance(source, str | Path) and not follow and _can_read_whole(Path(source)):
        try:
            files = []
            for table in tables(source, options, wanted, layout.time, spare=constant):
                signals = find_samples(table, layout, constant)
                samples = sampled(in_order(table, signals, layout), signals, layout)
                pass_on_warnings(table)
                files.append((samples, signals, f"{table.source}, {table.row_word}"))
        except InputError:  # as a stream, the rows before the fault are still checked
            if not Path(source).is_file():
                raise
        else:
            for samples, signals, place in files:
                yield from rows(signals.pace(layout).kept(samples, place), signals)
                fresh = True
            return
    while True:
        with (
            suppress(Restarted),
            open_table(source, options, wanted, ready=ready, follow=follow) as opened,
        ):
            table = pivoted(opened, wanted)
            signals = find_samples(table, layout, constant)
            untimed = replace(layout, period=None, lifetimes=(), silence=None)
            sampler = Sampler(untimed if signals.foreign else layout, signals)
            pace = StreamPace(signals.pace(layout))
            for block in _streamed_rows(table, signals, layout):
                yield from rows(sampler(signals.completed(block)), signals, pace)
            pass_on_warnings(table)
            return
        fresh = True


def _can_read_whole(path: Path) -> bool:
    """Return whether a path can be read whole: it is no pipe, and no text past the row limit."""
    if path.is_file():
        return path.stat().st_size <= 2 * records.MAX_ROWS or path.suffix in PACKED
    return path.is_dir() or not path.exists()


def _streamed_rows(table: Table, signals: Signals, layout: Layout) -> Iterator[Block]:
    """Yield the rows of a stream, each once all the values of its time have come."""
    if not layout.one_series:
        refuse_interleaved(table, signals.selection)
    waits = table.scattered or (layout.resampled and layout.tick)
    held: list[Block] = []
    before = np.nan
    backwards = 0
    for block in table.blocks(signals.selection, 1):
        for row in (block[i : i + 1] for i in range(len(block.lines))):
            time = row.times[0]
            if time > before:
                backwards = 0
            elif time < before:
                backwards += 1
            if backwards > 3:
                raise InputError(
                    f"{table.where(row.lines[0])}: time runs backwards, and a stream cannot be "
                    "turned round. Give the oldest row first."
                )
            if held and time != before:
                yield held.pop()
            before = time
            if table.scattered and held:
                row = merged(table, Block.join([held.pop(), row]))
            held = [Block.join([*held, row])]
            if not waits or (table.scattered and not np.isnan(row.values).any()):
                yield held.pop()
    yield from held

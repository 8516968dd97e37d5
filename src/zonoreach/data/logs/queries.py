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
from zonoreach.data.logs.signals import Signals, find_samples, remembered
from zonoreach.data.logs.sources import tables, widened
from zonoreach.data.logs.stamps import are_stamps
from zonoreach.data.logs.table import Block, Table
from zonoreach.data.logs.words import as_logged, indicated
from zonoreach.errors import InputError
from zonoreach.warning import warn

NO_CONSTANTS: Mapping[str, float] = MappingProxyType({})
DETECT = ReadOptions(prefix="")


def pass_on_warnings(table: Table) -> None:
    """A history, a plan or a stream has no report to hold them."""
    for warning in table.warnings:
        warn(warning)


def last_rows(
    table: Table, signals: Signals, layout: Layout, block: Block, rows: int, advice: str
) -> Array:
    """The last `rows` rows, refused unless they are complete and consecutive."""
    start = len(block.lines) - rows
    if (empty := np.flatnonzero(~complete(block, timed=signals.time is not None)[start:])).size:
        row = start + empty[-1]
        cells = zip(signals.columns, block.values[row], strict=True)
        other = signals.label if block.runs[row] < 0 else signals.time
        column = next((c for c, value in cells if not np.isfinite(value)), other)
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
    since = np.flatnonzero(block.interrupted | ~(block.steps() >= 0))[-1]
    signals.pace(layout).check_latest(block.times[since:], rows, table.source)
    return block.values[start:]


def _unbroken(block: Block, signals: Signals) -> int:
    """How many of the last rows are complete and consecutive."""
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
    """The last `rows` outputs (rows, n_y) and inputs (rows, n_u), oldest first."""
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
    """The same with the file's clock.

    Earlier rows come too, up to `most` in all, as far back as they are complete and consecutive.
    An input that the file lacks takes its value from `constant`.
    """
    layout = as_logged(layout)
    names, histories = (*layout.inputs, *layout.outputs), []
    for table in tables(path, remembered(options, layout), names, layout.time, spare=constant):
        signals = find_samples(table, layout, constant)
        histories.append(in_order(table, signals, layout, gather=False))
        pass_on_warnings(table)
    if histories[1:]:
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
    if (more := min(most, _unbroken(block, signals))) > rows:
        values = block.values[-more:]
    n_u, now = len(layout.inputs), _clock(table, signals, layout, block.times[-len(values) :])
    return Past(values[:, n_u:], indicated(values[:, :n_u], layout.inputs, layout), now)


def _clock(table: Table, signals: Signals, layout: Layout, times: Array) -> Now | None:
    """From the times of the history's consecutive rows."""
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
    """Each complete row as soon as its line ends, in constant memory for a stream.

    With `follow`, wait at the end of a text file given by path, and start over if it is truncated
    or replaced.
    """
    layout = as_logged(layout)
    wanted, n_u, fresh = (*layout.inputs, *layout.outputs), len(layout.inputs), False

    def ready(grid: Table) -> bool:
        table = widened(grid, wanted)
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

    options = remembered(options, layout)
    if isinstance(source, str | Path) and not follow and _is_at_rest(Path(source)):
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
            table = widened(opened, wanted)
            signals = find_samples(table, layout, constant)
            unknown = replace(layout, period=None, lifetimes=(), silence=None)
            sampler = Sampler(unknown if signals.foreign else layout, signals)
            pace = StreamPace(signals.pace(layout))
            for block in _arriving(table, signals, layout):
                yield from rows(sampler(signals.completed(block)), signals, pace)
            pass_on_warnings(table)
            return
        fresh = True


def _is_at_rest(path: Path) -> bool:
    """Whether a path is neither a pipe nor text so long that it may pass the limit on rows."""
    if path.is_file():
        return path.stat().st_size <= 2 * records.MAX_ROWS or path.suffix in PACKED
    return path.is_dir() or not path.exists()


def _arriving(table: Table, signals: Signals, layout: Layout) -> Iterator[Block]:
    """The rows of a stream, each moment once all of it has come."""
    if not layout.one_series:
        refuse_interleaved(table, signals.selection)
    waits = table.scattered or (layout.resampled and layout.tick)
    held: list[Block] = []
    before, backwards = np.nan, 0
    for block in table.blocks(signals.selection, 1):
        for row in (block[i : i + 1] for i in range(len(block.lines))):
            time = row.times[0]
            backwards = 0 if time > before else backwards + (time < before)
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

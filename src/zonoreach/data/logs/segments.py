"""A whole log: choosing its columns and cutting it where samples are missing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs.clock import jumps, sampling
from zonoreach.data.logs.files import list_files, open_table
from zonoreach.data.logs.names import counted, quoted
from zonoreach.data.logs.records import MAX_SIGNALS, Layout, Log, ReadOptions, Segment, check_size
from zonoreach.data.logs.signals import find_samples
from zonoreach.data.logs.table import Block, Selection, Table
from zonoreach.errors import InputError

Key = str | int
_PERIOD_TOLERANCE = 0.1  # between files
_WILD = 20  # times the range of the middle 98% of a column


@dataclass(frozen=True)
class _File:
    """The rows of one file, run after run."""

    source: str
    row_word: str
    block: Block
    complete: Mask
    timed: bool

    def steps(self) -> Array:
        """Time since the previous row; NaN where a run starts."""
        steps = np.diff(self.block.times, prepend=np.nan)
        steps[1:][np.diff(self.block.runs) != 0] = np.nan
        return steps

    def places(self, rows: Mask) -> list[str]:
        """Where the first of the marked rows is, if there is one."""
        lines = self.block.lines[rows]
        return [f"{self.source}, {self.row_word} {lines.min()}"] if lines.size else []


def _keys(keys: Sequence[Key] | Key, option: str) -> list[Key]:
    keys = [keys] if isinstance(keys, str | int) or not isinstance(keys, Sequence) else keys
    _check_count(len(keys), option)
    for key in keys:
        if isinstance(key, bool) or not isinstance(key, str | int):
            raise InputError(
                f"{option} holds {key!r}, which is no column name or number from 1. "
                "If it is a name, put it in quotes."
            )
    return list(keys)


def _check_count(count: int, option: str) -> None:
    if count > MAX_SIGNALS:
        raise InputError(
            f"{option} stands for {count:,} columns; the limit is {MAX_SIGNALS}. Choose fewer."
        )


def _single(table: Table, key: Key, option: str) -> int:
    found = table.find(*_keys(key, option)[:1])
    if len(found) != 1:
        raise InputError(f"{option}={key} stands for {len(found)} columns. Name one.")
    return found[0]


def _select(
    table: Table, inputs: Sequence[Key], outputs: Sequence[Key], run: Key | None, time: Key | None
) -> tuple[Selection, Layout]:
    prefix = table.options.prefix
    u = [column for key in inputs for column in table.find(key)]
    y = [column for key in outputs for column in table.find(key)]
    _check_count(len(u), f"{prefix}inputs")
    _check_count(len(y), f"{prefix}outputs")
    run_column = None if run is None else _single(table, run, f"{prefix}run")
    used = [*u, *y, *([] if run_column is None else [run_column])]
    if twice := [column for column in used if used.count(column) > 1]:
        name = table.label(twice[0])
        raise InputError(
            f"{table.source}: column {name} is chosen twice. Give each column one role."
        )
    if time is None:
        clock = table.time_column(y[0])
    elif str(time).lower() == "none" and not table.lookup(str(time)):
        clock = None
    else:
        clock = _single(table, time, f"{prefix}time")

    def names(columns: list[int], letter: str) -> tuple[str, ...]:
        if table.named:
            return tuple(table.names[column] for column in columns)
        return tuple(f"{letter}{i + 1}" for i in range(len(columns)))

    layout = Layout(
        inputs=names(u, "u"),
        outputs=names(y, "y"),
        time=None if clock is None else table.names[clock] if table.named else "time",
        positions=(*u, *y, *([] if clock is None else [clock])) if table.width else (),
        width=table.width,
        run=None if run_column is None else table.names[run_column] if table.named else "run",
        run_position=run_column if table.width else None,
    )
    return Selection((*u, *y), clock, run_column), layout


def _read(table: Table, selection: Selection) -> _File:
    block = table.read(selection)
    complete = selection.complete(block)
    if not complete.any():
        empty = np.isnan(block.values).all(axis=0)
        cause = "every row has an empty cell in a chosen column"
        if empty.any():
            cause = f"column {quoted(table.names[selection.values[empty.argmax()]])} is empty"
        elif selection.run is not None and (block.runs < 0).all():
            cause = f"column {table.label(selection.run)} is empty"
        raise InputError(f"{table.source}: {cause}. Choose columns that are filled together.")
    _note_wild_values(table, selection, block, complete)
    if selection.run is not None:
        # A row without a label stays where it is, as a gap in the run before it.
        labelled = np.where(block.runs >= 0, np.arange(len(block.runs)), 0)
        block = replace(block, runs=block.runs[np.maximum.accumulate(labelled)])
        order = np.argsort(block.runs, kind="stable")
        block, complete = Block(*(part[order] for part in vars(block).values())), complete[order]
    return _File(table.source, table.row_word, block, complete, selection.time is not None)


def _note_wild_values(table: Table, selection: Selection, block: Block, complete: Mask) -> None:
    """Loggers write a failed reading as -9999 or 9.9e37, which is a number like any other."""
    lines = block.lines[complete]
    for column, values in zip(selection.values, block.values[complete].T, strict=True):
        low, high = np.quantile(values, (0.01, 0.99), method="nearest")
        wild = np.flatnonzero(np.maximum(low - values, values - high) > _WILD * (high - low))
        if high > low and wild.size:
            table.warnings.append(
                f"{table.where(lines[wild[0]])}: column {table.label(column)} holds "
                f"{values[wild[0]]:g}, far from its usual {low:g} to {high:g} "
                f"({counted(wild.size, 'such value')}). Empty any failed reading."
            )


def _with_period(layout: Layout, files: Sequence[_File], warnings: list[str]) -> Layout:
    steps = [file.steps() for file in files]
    period, tick = sampling(np.concatenate(steps))
    if period is None:
        if any(np.isfinite(part).any() for part in steps):
            warnings.append(f"The time in {quoted(layout.time)} never advances.")
        return layout
    if tick is not None:
        warnings.append(
            f"The times in {quoted(layout.time)} repeat, so gaps under {tick:g} go unnoticed."
        )
    elif len(files) > 1:
        periods = [
            (own, file.source)
            for file, part in zip(files, steps, strict=True)
            if len(part) > 10 and (own := sampling(part)[0])
        ]
        if periods and max(periods)[0] > (1 + _PERIOD_TOLERANCE) * min(periods)[0]:
            (fast, one), (slow, other) = min(periods), max(periods)
            raise InputError(
                f"{one} is sampled every {fast:g}, but {other} every {slow:g}. "
                "Use files of one sampling period."
            )
    return replace(layout, period=period, tick=tick)


def _cut(files: Sequence[_File], layout: Layout, warnings: list[str]) -> list[Segment]:
    segments: list[Segment] = []
    runs: dict[tuple[int, int], int] = {}
    causes: dict[str, tuple[int, list[str]]] = {}
    n_u = len(layout.inputs)
    for number, file in enumerate(files):
        block, complete = file.block, file.complete
        same_run = np.diff(block.runs, prepend=-2) == 0
        jumped = jumps(file.steps(), layout.period, layout.tick)
        interrupted = block.interrupted & same_run & (not file.timed)
        for cause, rows in (
            ("row{s} with an empty cell", ~complete),
            ("jump{s} in time", jumped),
            ("interruption{s} by text", interrupted),
        ):
            count, places = causes.get(cause, (0, []))
            causes[cause] = count + int(rows.sum()), places or file.places(rows)
        starts = ~same_run | jumped | interrupted | (complete != np.roll(complete, 1))
        for start, end in pairwise([*np.flatnonzero(starts), len(starts)]):
            if complete[start]:
                run = runs.setdefault((number, int(block.runs[start])), len(runs))
                values = block.values[start:end]
                segments.append(Segment(values[:, :n_u], values[:, n_u:], run))
    found = [
        f"{count:,} {cause.format(s='s' * (count > 1))} (first at {places[0]})"
        for cause, (count, places) in causes.items()
        if count
    ]
    if found:
        warnings.append(f"The log has {' and '.join(found)}: {counted(len(segments), 'segment')}.")
    return segments


def read_log(
    path: str | Path | Sequence[str | Path],
    inputs: Sequence[Key],
    outputs: Sequence[Key],
    *,
    run: Key | None = None,
    time: Key | None = None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
) -> Log:
    """Read files, folders or patterns. Columns go by name or by number from 1.

    Without `time`, a column plainly named as the time is used; `time="none"` turns that off.
    """
    inputs = _keys(inputs, f"{options.prefix}inputs")
    outputs = _keys(outputs, f"{options.prefix}outputs")
    if not outputs:
        raise InputError(f"{options.prefix}outputs is empty. Name at least one output column.")
    wanted = [k for k in (*inputs, *outputs, run, time) if isinstance(k, str) and not k.isdecimal()]
    files: list[_File] = []
    warnings: list[str] = []
    layouts: list[tuple[Layout, bool]] = []
    rows = 0
    for file in list_files(path):
        with open_table(file, options, wanted) as table:
            selection, layout = _select(table, inputs, outputs, run, time)
            layouts.append((layout, table.named))
            _check_alike(table, selection, layout, *layouts[0])
            files.append(_read(table, selection))
            warnings += table.warnings
        rows += len(files[-1].complete)
        check_size("The log", rows=rows)
    layout = _with_period(layouts[0][0], files, warnings)
    segments = _cut(files, layout, warnings)
    if layout.period is not None and len(segments) > max(10, rows / 10):
        warnings.append(
            f"If the samples are evenly spaced whatever {quoted(layout.time)} says, "
            f"set {options.prefix}time=none."
        )
    return Log(tuple(segments), layout, tuple(warnings), run is not None or len(files) > 1)


def read_later_log(
    path: str | Path, layout: Layout, constant: Mapping[str, float], options: ReadOptions
) -> Log:
    """More data of the system that `layout` describes, with columns as in a history."""
    files: list[_File] = []
    warnings: list[str] = []
    labelled, rows = False, 0
    for file in list_files(path):
        with open_table(file, options, (*layout.inputs, *layout.outputs)) as table:
            signals = find_samples(table, layout, constant)
            found = _read(table, signals.selection)
            block = replace(found.block, values=signals.values(found.block))
            files.append(replace(found, block=block))
            warnings += table.warnings
        labelled, rows = labelled or signals.run is not None, rows + len(block.lines)
        check_size("The log", rows=rows)
    segments = _cut(files, layout, warnings)
    return Log(tuple(segments), layout, tuple(warnings), labelled or len(files) > 1)


def _check_alike(
    table: Table, selection: Selection, layout: Layout, first: Layout, named: bool
) -> None:
    """Refuse a file in which the same keys stand for other signals than in the first file."""
    sizes = len(layout.inputs), len(layout.outputs)
    if sizes != (len(first.inputs), len(first.outputs)):
        raise InputError(
            f"{table.source} has {counted(sizes[0], 'input')} and {counted(sizes[1], 'output')}, "
            "unlike the first file. Use files with the same columns."
        )
    if not (named and table.named):
        if layout.width != first.width:
            raise InputError(
                f"{table.source} has {counted(layout.width, 'column')}, but the first file has "
                f"{first.width}. Use files with the same columns, or name the columns."
            )
        return
    for name, column in zip((*first.inputs, *first.outputs), selection.values, strict=True):
        if table.names[column] != name and table.lookup(name) != [column]:
            raise InputError(
                f"{table.source} has {quoted(table.names[column])} where the first file has "
                f"{quoted(name)}. Use the same names and units in all files, and choose by name."
            )

"""Finding a trained predictor's inputs and outputs in a later file."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.data.logs.names import counted, listed, matching, quoted
from zonoreach.data.logs.pace import Pace
from zonoreach.data.logs.records import Layout, ReadOptions
from zonoreach.data.logs.roles import column_unit, time_column
from zonoreach.data.logs.table import Block, Selection, Table
from zonoreach.errors import InputError


@dataclass(frozen=True)
class Signals:
    """Where each signal comes from: a column of the table, or else a constant."""

    names: Sequence[str]
    columns: Sequence[int | None]
    time: int | None
    constant: Mapping[str, float]
    run: int | None = None
    foreign: bool = False  # the clock is not the training log's, so it may have another unit
    unit: float | None = None  # of the clock in seconds, if that is known
    counter: int | None = None
    plant: int | None = None

    @property
    def label(self) -> int | None:
        """A column that tells runs apart."""
        return self.plant if self.run is None else self.run

    @property
    def selection(self) -> Selection:
        values = tuple(column for column in self.columns if column is not None)
        names = (
            n for n, column in zip(self.names, self.columns, strict=True) if column is not None
        )
        return Selection(values, self.time, self.run, self.counter, tuple(names), self.plant)

    def pace(self, layout: Layout) -> Pace:
        """Return the check that holds the rows to the sampling period of `layout`."""
        timed = self.time is not None and not layout.resampled
        return Pace(layout if timed else replace(layout, period=None), self.foreign, self.unit)

    def completed(self, block: Block) -> Block:
        """Add the constant signals to `block`, so that it has a column for every signal."""
        if None not in self.columns:
            return block
        values = np.empty((len(block.lines), len(self.names)))
        values[:] = [self.constant.get(name, np.nan) for name in self.names]
        values[:, [column is not None for column in self.columns]] = block.values
        return replace(block, values=values)


def column_of(table: Table, name: str) -> int | None:
    columns = table.lookup(name)
    if len(columns) > 1:
        raise InputError(f"{table.source}: {quoted(name)} has {len(columns)} columns. Give it one.")
    return columns[0] if columns else None


def _time(table: Table, layout: Layout, taken: Collection[int]) -> tuple[int | None, bool]:
    """Return the time column, and whether it is another than the training log's."""
    if layout.timeless:
        return None, False
    if (
        layout.time is not None
        and table.width
        and (same := column_of(table, layout.time)) is not None
    ):
        return same, False
    clock = time_column(table, taken)
    if layout.time is not None and not table.width:  # several fields may be called the same
        if clock is not None and matching(
            layout.time, [table.names[clock], table.short_name(clock)]
        ):
            return clock, False
        if (same := column_of(table, layout.time)) is not None:
            return same, False
    if clock is not None and layout.resampled:
        raise InputError(
            f"{table.source} has its times in {table.label(clock)}, but the predictor resamples by "
            f"{quoted(layout.time)}. Use that name and unit."
        )
    return clock, clock is not None


def by_position(
    table: Table, layout: Layout, names: Sequence[str], constant: Mapping[str, float]
) -> Signals:
    """Place the signals in a file without names: as in the training log, or in order."""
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
        return Signals(names, trained, layout.positions[-1] if layout.time else None, constant)
    if table.width == len(names):
        return Signals(names, in_order, None, constant)
    if table.width == len(varying):
        columns = [varying.index(name) if name in varying else None for name in names]
        return Signals(names, columns, None, constant)
    other = f", or the training log's {layout.width}" if layout.width > len(names) else ""
    raise InputError(
        f"{table.source} has {counted(table.width, 'column')} and no names. "
        f"Give {counted(len(names), 'column')} ({listed(names)}){other}, or a line of names."
    )


def by_name(
    table: Table,
    layout: Layout,
    names: Sequence[str],
    columns: Sequence[int | None],
    constant: Mapping[str, float],
) -> Signals:
    """Check the `columns` that were found for `names`, and find their clock."""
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
    time, foreign = _time(table, layout, owners)
    unit = column_unit(table, time)
    if unit and layout.time_unit and unit != layout.time_unit and not layout.resampled:
        foreign = True  # "time (min)" is found by the name "time"
    return Signals(names, columns, time, constant, foreign=foreign, unit=unit)


def with_trained_options(options: ReadOptions, layout: Layout) -> ReadOptions:
    """Add to `options` those that the training log was read with."""
    return replace(
        options,
        missing=(*layout.missing, *options.missing),
        tag=options.tag or layout.tag,
        value=options.value or layout.value,
        numbered=layout.outputs[:1] == ("y1",),
        words=layout.words,
        trained_encoding=layout.encoding,
    )


def find_samples(table: Table, layout: Layout, constant: Mapping[str, float]) -> Signals:
    """Find the columns of the inputs, then the outputs, by name or else by position."""
    names = (*layout.inputs, *layout.outputs)
    columns = [column_of(table, name) for name in names]
    if table.named or any(column is not None for column in columns):
        run, counter, plant = (
            column_of(table, name) if name else None
            for name in (layout.run, layout.counter, layout.plant)
        )
        signals = by_name(table, layout, names, columns, constant)
        return replace(signals, run=run, counter=counter, plant=plant)
    signals = by_position(table, layout, names, constant)
    if table.width != layout.width:
        return signals
    return replace(signals, run=layout.run_position, plant=layout.plant_position)

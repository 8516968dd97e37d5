"""The columns that a user chooses for training."""

from collections.abc import Sequence

from zonoreach.data.logs.names import counted, quoted
from zonoreach.data.logs.numbers import SWITCHES
from zonoreach.data.logs.records import MAX_SIGNALS, Layout
from zonoreach.data.logs.roles import column_unit, counter_column, time_column
from zonoreach.data.logs.signals import Signals
from zonoreach.data.logs.table import Selection, Table
from zonoreach.errors import InputError

Key = str | int


def keys_of(keys: Sequence[Key] | Key, option: str) -> list[Key]:
    """Check that an option holds column names or numbers, and return them as a list."""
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


def _single(table: Table, key: Key | None, option: str) -> int | None:
    if key is None or (str(key).lower() == "none" and not table.lookup(str(key))):
        return None
    columns = table.find(*keys_of(key, option)[:1])
    if len(columns) != 1:
        raise InputError(f"{option}={key} stands for {len(columns)} columns. Name one.")
    return columns[0]


def _switch(table: Table, column: int) -> tuple[str, ...]:
    """Return the words of a column such as off and on, which are read as 0 and 1."""
    seen = {word.lower(): word for word in table.words(column)}
    pair = next((pair for pair in SWITCHES if seen and seen.keys() <= set(pair)), ())
    return tuple(seen.get(word, word) for word in pair)


def choose(
    table: Table,
    inputs: Sequence[Key],
    outputs: Sequence[Key],
    run: Key | None,
    time: Key | None,
    unit: Key | None = None,
) -> tuple[Signals, Layout]:
    """Find the chosen columns in a table, and describe them in a `Layout`."""
    prefix = table.options.prefix
    u = [column for key in inputs for column in table.find(key)]
    y = [column for key in outputs for column in table.find(key)]
    _check_count(len(u), f"{prefix}inputs")
    _check_count(len(y), f"{prefix}outputs")
    run_column = _single(table, run, f"{prefix}run")
    plant = _single(table, unit, f"{prefix}unit")
    used = [*u, *y, *(column for column in (run_column, plant) if column is not None)]
    if twice := [column for column in used if used.count(column) > 1]:
        name = table.label(twice[0])
        raise InputError(
            f"{table.source}: column {name} is chosen twice. Give each column one role."
        )
    clock = _single(table, time, f"{prefix}time")
    if time is None and table.finds_time:
        clock = time_column(table, [*used[len(u) + len(y) :], *u, *y], guess=True)
    counter = None if clock is None else counter_column(table, clock)

    def names(columns: list[int], letter: str) -> tuple[str, ...]:
        if table.named:
            return tuple(table.names[column] for column in columns)
        return tuple(f"{letter}{i + 1}" for i in range(len(columns)))

    def name_of(column: int | None, default: str) -> str | None:
        if column is None:
            return None
        return table.names[column] if table.named else default

    layout = Layout(
        inputs=names(u, "u"),
        outputs=names(y, "y"),
        time=name_of(clock, "time"),
        positions=(*u, *y, *([] if clock is None else [clock])) if table.width else (),
        width=table.width,
        run=name_of(run_column, "run"),
        run_position=run_column if table.width else None,
        plant=name_of(plant, "unit"),
        plant_position=plant if table.width else None,
        tag=table.options.tag,
        value=table.options.value,
        timeless=time is not None and clock is None,
        one_series=run is not None and run_column is None,
        units=tuple(table.units.get(column, "") for column in (*u, *y)) if table.units else (),
        encoding=table.encoding,
        time_unit=column_unit(table, clock),
        counter=None if counter is None else table.names[counter],
        words={
            n: pair for n, c in zip(names(u, "u"), u, strict=True) if (pair := _switch(table, c))
        },
    )
    signals = (*layout.inputs, *layout.outputs)
    return Signals(signals, (*u, *y), clock, {}, run_column, counter=counter, plant=plant), layout


def check_alike(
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

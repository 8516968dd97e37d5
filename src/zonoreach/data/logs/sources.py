"""From paths to tables that hold all the signals, however the files divide them."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from zonoreach.data.logs.files import list_files, open_table
from zonoreach.data.logs.names import listed, matching
from zonoreach.data.logs.records import ReadOptions
from zonoreach.data.logs.roles import time_column
from zonoreach.data.logs.scattered import Joined, Tagged, tag_columns
from zonoreach.data.logs.table import Block, Selection, Table
from zonoreach.errors import InputError


def pivoted(table: Table, wanted: Sequence[str], file: Path | None = None) -> Table:
    """Pivot a table in long format to a column a signal. `file` is searched for further tags."""
    if (columns := tag_columns(table, wanted)) is None:
        return table
    tags = [*dict.fromkeys(table.head(columns[0]))]
    if (
        file
        and file.is_file()
        and not (wanted and all(table.lookup(name) or matching(name, tags) for name in wanted))
    ):
        with open_table(file, table.options, wanted) as again:
            again.read(Selection((), run=columns[0]))
        tags = [tag for (tag,) in again.runs]
    return Tagged(table, *columns, tags)


def tables(
    path: str | Path | Sequence[str | Path],
    options: ReadOptions,
    signals: Sequence[str | int],
    time: str | int | None = None,
    run: str | int | None = None,
    spare: Collection[str] = (),
) -> Iterator[Table]:
    """Yield a table for each file, or for each set of files that share out the `signals`.

    Signals with clocks of their own are read here and joined by time. `spare` ones may be absent.
    """
    wanted = [key for key in (*signals, run, time) if isinstance(key, str) and not key.isdecimal()]
    wanted = [name for name in wanted if name in signals or name.lower() != "none"]
    if any(str(key).isdecimal() for key in signals):
        options = replace(options, numbered=True)
    names = [name for name in wanted if name in signals]
    files = list_files(path)
    groups: dict[tuple[str, ...], list[tuple[Table, list[int], Block]]] = {}
    refusal = None
    any_whole = False  # some file was handed on by itself
    clock = "time"
    for file in files:
        with open_table(file, options, wanted) as opened:
            table = pivoted(opened, wanted, file)
            held = {name: columns for name in names if (columns := table.lookup(name))}
            lacking = [name for name in names if name not in held and name not in spare]
            clocks: dict[int | None, list[str]] = {}
            if (lacking and len(files) > 1) or len({table.length(c[0]) for c in held.values()}) > 1:
                for name, columns in held.items():
                    time_at = time_column(table, columns, guess=True)
                    with suppress(InputError):  # each file may call its time something else
                        time_at = time_at if time is None else table.find(time)[0]
                    clocks.setdefault(time_at, []).append(name)
            if not clocks or None in clocks or (not lacking and len(clocks) < 2):
                any_whole = True
                yield table
                continue
            refusal = refusal or (table.unknown(lacking[0]) if lacking else None)
            for time_at, group in clocks.items():
                columns = [column for name in group for column in held[name]]
                # Words are listed under the names of the log, which a later file may spell anew.
                keys = (n if n in options.words else table.names[c] for n in group for c in held[n])
                block = table.read(Selection(tuple(columns), time_at, names=tuple(keys)))
                groups.setdefault(tuple(group), []).append((table, columns, block))
                column = time_at or 0
                clock_name = table.short_name(column) if len(clocks) > 1 else table.names[column]
                clock = str(time or clock_name)
    shared = [name for group in groups for name in group]
    if refusal and (any_whole or len(set(shared)) < len(shared) or set(names) - {*shared, *spare}):
        raise refusal
    if len({len(parts) for parts in groups.values()}) > 1:
        raise InputError(f"The signals {listed(shared)} need equally many files, to pair in order.")
    for parts in zip(*groups.values(), strict=True):
        yield Joined(clock, parts)

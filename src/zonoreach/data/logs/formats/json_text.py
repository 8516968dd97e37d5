"""JSON Lines, and JSON that holds records, columns, or named lists of rows."""

import json
import re
from collections.abc import Iterator
from itertools import accumulate, chain, pairwise
from typing import Any

from zonoreach.data.logs.cells import Lines
from zonoreach.data.logs.formats.plain import Plain, Text, tabbed
from zonoreach.data.logs.header import kind
from zonoreach.data.logs.names import listed, quoted
from zonoreach.data.logs.records import check_size, chosen_sheet
from zonoreach.data.logs.table import HEAD_LINES
from zonoreach.errors import InputError

_DOCUMENT = re.compile(
    r"\s*(\{\s*[\"']|\[[\s\[]*\{\s*\"|\[\s*\[\s*[-\d\"\[n]|\[[\s\d.,eE+-]*(\]\s*)?$)"
)
_FLAT_OBJECT = re.compile(r'\s*\{\s*"[^{\[]*\}\s*')
_LONGEST_VECTOR = 16  # in a record. What holds a longer list is no row

_Record = dict[str, str]  # the cells of a row, under their names


def table(text: Text) -> Plain | None:
    lines = [line for line in text.head[:HEAD_LINES] if line.strip()]
    if len(lines) > 1 or all(map(_FLAT_OBJECT.fullmatch, lines)):
        records = [record for line in lines if (record := _line_record(line))]
        if 2 * len(records) > len(lines):
            names = _names(records, text)
            return Plain(_unless_bare(names), _rows(text, names), "\t")
    start = [line[:200] for line in lines if not line.startswith(("//", "#", "```"))][:3]
    if _DOCUMENT.match("".join(start)) and not (len(lines) > 1 and _is_title(lines)):
        return _document(text)
    return None


def _is_title(lines: list[str]) -> bool:
    """Return whether the lines start with complete JSON, and a table stands below it."""
    try:
        _, end = json.JSONDecoder().raw_decode(text := "".join(lines).strip())
    except (ValueError, RecursionError):
        return False
    return end <= len(text) - len(lines[-1].strip())


def _cells(value: Any, name: str = "") -> _Record:
    """Flatten a value into cells. Nested values get names such as `imu.acc[0]`."""
    if isinstance(value, dict):
        parts = {f"{name}.{key}" if name else key: item for key, item in value.items()}
    elif isinstance(value, list):
        parts = {f"{name}[{index}]": item for index, item in enumerate(value)}
    else:
        return {name: "" if value is None else str(value)}
    return {key: cell for part, item in parts.items() for key, cell in _cells(item, part).items()}


def _line_record(line: str) -> _Record:
    """Parse a line into a record, which is empty unless the line is an object or a list."""
    try:
        return _cells(json.loads(line)) if line.lstrip().startswith(("{", "[")) else {}
    except (ValueError, RecursionError):
        return {}


def _names(records: list[_Record], text: Text) -> list[str]:
    names = [*dict.fromkeys(chain.from_iterable(records))]
    check_size(text.source, columns=len(names))
    return names


def _unless_bare(names: list[str]) -> list[str]:
    """Return `names`, or none for rows that are bare lists or numbers."""
    return [] if all(name[:1] in "[" for name in names) else names


def _rows(text: Text, names: list[str]) -> Lines:
    """Yield the rows. A line that is no record may be a cut sample, so it interrupts them."""
    for number, line in text.lines:
        record = _line_record(line)
        if record.keys() & names:
            yield number, tabbed([record.get(name, "") for name in names])
        elif line.strip():
            text.skipped.add(number, line)
            yield number, "message" if len(names) > 1 else "nan"


def _document(text: Text) -> Plain:
    """Read the largest table of a JSON document. Those with the same columns are further runs."""
    try:
        content = json.loads("\n".join(line for _, line in text.lines), object_hook=_as_rows)
        tables = {
            title: rows for title, rows in _tables(content, "") if any(map(_has_numbers, rows))
        }
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(
            f"{text.source} is no table, and no valid JSON ({error}). It starts with "
            f"{quoted(text.head[0])}. Export the data as CSV."
        ) from None
    if not tables:
        raise InputError(f"{text.source} holds no list of numbers. Export the data as CSV.")
    if text.options.sheet is not None:
        title = [*tables][chosen_sheet([*tables], text.source, text.options)]
        tables = {title: tables[title]}
    names = _names(max(tables.values(), key=lambda rows: len(rows) * len(rows[0])), text)
    others = [title for title, rows in tables.items() if {*_names(rows, text)} != {*names}]
    runs = [rows for title, rows in tables.items() if title not in others]
    lines = (tabbed([row.get(name, "") for name in names]) for run in runs for row in run)
    starts = [*accumulate(map(len, runs[:-1]))]
    warning = f"{text.source}: skipped the numbers in {listed(others, 5)}, which fit no column."
    warnings = [warning] if others else []
    rows = enumerate(lines, start=1)
    return Plain(
        _unless_bare(names), rows, "\t", run_starts=starts, warnings=warnings, row_word="row"
    )


def _has_numbers(record: _Record) -> bool:
    return any(kind(cell) == "value" for cell in record.values())


def _as_rows(members: dict[str, Any]) -> Any:
    """Turn an object into rows if pandas wrote it as a table: split, by index or by column."""
    items = [*members.values()]
    match members:
        case {"columns": [*names], "index": [*labels], "data": [[*_], *_] as rows}:
            return [["index", *names], *([i, *row] for i, row in zip(labels, rows, strict=False))]
        case {"columns": [str(), *_] as names} if rows := next(filter(_is_nested, items), []):
            return [names, *rows]
    if not (items and all(item and isinstance(item, dict) for item in items)):
        return members
    if all(kind(label) == "value" for label in members):
        return [{"index": label} | row for label, row in members.items()]
    if all(kind(label) == "value" for label in items[0]):
        return [{"index": i} | {name: members[name].get(i) for name in members} for i in items[0]]
    return members


def _is_nested(value: Any) -> bool:
    return bool(value) and isinstance(value, list) and isinstance(value[0], list | dict)


def _lists(value: Any, path: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yield the lists within nested objects, under dotted paths."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _lists(item, f"{path}.{key}" if path else key)
    elif value and isinstance(value, list):
        yield path, value


def _tables(value: Any, title: str) -> Iterator[tuple[str, list[_Record]]]:
    """Yield each list of rows or records, and each set of equally long columns."""
    if value and isinstance(value, list):
        if all(len(inner) <= max(_LONGEST_VECTOR, len(value)) for _, inner in _lists(value[0])):
            yield title, _records(value)
            return
        value = {f"[{index}]": item for index, item in enumerate(value)}
    if not isinstance(value, dict):
        return
    lists = dict(_lists(value))
    length = max(map(len, lists.values()), default=0)
    columns = {path: cells for path, cells in lists.items() if len(cells) == length}
    alone = len(columns) == 1 or any(_is_nested(lists[path]) for path in lists.keys() - columns)
    flat = [cells for path, cells in columns.items() if path in value and not _is_nested(cells)]
    if flat or not (alone or all(map(_could_be_run, columns.values()))):
        yield title, _records([[*columns], *map(list, zip(*columns.values(), strict=True))])
        value = {path: cells for path, cells in lists.items() if path not in columns}
    for key, item in value.items():
        yield from _tables(item, f"{title}.{key}" if title else key)


def _could_be_run(rows: list[Any]) -> bool:
    """Return whether rows may be a run. Rows of numbers must start with a rising time."""
    return not isinstance(rows[0], list) or all(a[:1] < b[:1] for a, b in pairwise(rows[1:]))


def _records(rows: list[Any]) -> list[_Record]:
    """Turn rows into records. A first row of words names the cells of the others."""
    match rows:
        case [[str(), *_] as names, list(), *_] if not _has_numbers(_cells(names)):
            return [_cells(dict(zip(names, row or (), strict=False))) for row in rows[1:]]
    return [_cells(row) for row in rows]

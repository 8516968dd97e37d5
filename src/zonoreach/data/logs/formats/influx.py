"""InfluxDB's annotated CSV: one table for each series, in blocks that each have their own names."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from zonoreach.data.logs.cells import records_of
from zonoreach.data.logs.formats.plain import Plain, Text, tabbed
from zonoreach.data.logs.names import matching, quoted
from zonoreach.data.logs.records import chosen_sheet
from zonoreach.errors import InputError

_NAMES = re.compile(r'[\s"]*([,;\t])[\s"]*result[\s"]*\1[\s"]*table[\s"]*\1.*\b_time\b')
_BOOKKEEPING = ("", "result", "table", "_start", "_stop")

_Labels = frozenset[tuple[str, str]]  # what a series is called in each column that names it


class _Row(NamedTuple):
    line: int
    cells: dict[str, str]
    series: _Labels


def table(text: Text) -> Plain | None:
    """Join all blocks into one table. The last may add a column, so all are read at once."""
    if not (signature := text.signature(_NAMES)):
        return None
    rows = [*_rows(text, signature[1])]
    results = [*dict.fromkeys(row.cells["result"] for row in rows)]
    moments = {(row.series, row.cells.get("_time"), *row.cells) for row in rows}
    overlapping = len(moments) < len(rows)  # as a mean and a maximum of one series are
    if len(results) > 1 and (text.options.sheet or overlapping):
        result = results[chosen_sheet(results, text.source, text.options)]
        rows = [row for row in rows if row.cells["result"] == result]
    given = dict.fromkeys(["_time", *(name for row in rows for name in row.cells)])
    names = [name for name in given if name not in _BOOKKEEPING]
    labels = _distinguishing_columns({row.series for row in rows}, text.wanted)
    if len(labels) > 1:  # they are joined into one column, which can then label the runs
        for row in rows:
            row.cells["series"] = " ".join(row.cells.get(name, "") for name in labels)
        labels = ["series"]
        names.append("series")
    lines = ((row.line, tabbed([row.cells.get(name, "") for name in names])) for row in rows)
    return Plain(names, lines, "\t", clock=0, series=next(iter(labels), None))


def _rows(text: Text, delimiter: str) -> Iterator[_Row]:
    annotations: dict[str, list[str]] = {}
    names: list[str] = []
    for number, padded in records_of(text.lines, delimiter, text.source):
        cells = [cell.strip() for cell in padded]
        if cells[0] in ("#group", "#datatype", "#default"):
            annotations[cells[0]] = cells
        elif cells[1:3] == ["error", "reference"]:
            raise InputError(f"{text.source}, line {number}: InfluxDB failed. Export it again.")
        elif cells[1:3] == ["result", "table"]:
            names = cells
            keys = dict(zip(names, annotations.pop("#group", []), strict=False))
            labels = [n for n in names if "_value" in names or keys.get(n, "").lower() == "true"]
            labels = [name for name in labels if name not in (*_BOOKKEEPING, "_time", "_value")]
            defaults = annotations.pop("#default", []) + [""] * len(names)
        elif not (names and any(cells)) or len(cells) < len(names) or cells[0].startswith("#"):
            text.skipped.add(number, delimiter.join(cells))
        elif any(cells[len(names) :]):
            raise InputError(
                f"{text.source}, line {number} has more cells than there are names. Fix or remove "
                f"it: {quoted(delimiter.join(cells))}."
            )
        else:
            row = {name: cells[i] or defaults[i] for i, name in enumerate(names)}
            yield _Row(number, row, frozenset((name, row[name]) for name in labels))


def _distinguishing_columns(series: set[_Labels], wanted: Sequence[str]) -> list[str]:
    """Return the columns in which one wanted signal's series differ: one, if that suffices."""
    signals: dict[str, list[dict[str, str]]] = defaultdict(list)
    for labels in map(dict, series):
        asked = [name for name in wanted if matching(name, [*labels.values()])]
        if asked or not wanted or "_field" not in labels:
            signals[asked[0] if asked else labels.get("_field", "")].append(labels)

    def distinct(name: str) -> int:
        return sum(len({labels.get(name) for labels in group}) for group in signals.values())

    names = sorted({name for labels in series for name, _ in labels})
    differing = [name for name in names if distinct(name) > len(signals)]
    enough = [name for name in differing if distinct(name) == sum(map(len, signals.values()))]
    return enough[:1] or differing

"""Signals that are not side by side: one row for each time and tag, or a file for each signal."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from zonoreach.data.logs.names import folded, listed, matching, run_label
from zonoreach.data.logs.numbers import NumberReader, is_missing
from zonoreach.data.logs.roles import time_column
from zonoreach.data.logs.table import Batch, Block, Cells, Selection, Table, texts
from zonoreach.errors import InputError

_TAG = re.compile(
    r"(tag|signal|variable|channel|point|item|sensor|metric|entity)(name|id)?|name|field"
)
_VALUE = re.compile(r"v|val|(tag)?value|reading|state|(mess)?wert|valeur|valor")


def tag_columns(table: Table, wanted: Sequence[str]) -> tuple[int, int] | None:
    """Return the columns of the tags and of their values, if the table is in long format."""
    options = table.options
    absent = [name for name in wanted if not table.lookup(name)]
    if (wanted and not absent) or len(table.names) > 50:
        return None
    chosen = {column for name in wanted for column in table.lookup(name)}
    free = [column for column in range(len(table.names)) if column not in chosen]
    values = [c for c in free if _VALUE.fullmatch(folded(table.short_name(c)))]
    tags = [c for c in free if any(matching(name, [*set(table.head(c))]) for name in absent)]
    if not tags and values:
        tags = [c for c in free if _TAG.fullmatch(folded(table.short_name(c)))]
        tags = [c for c in tags if np.isnan(table.glance(c)).all()]
    if options.tag and (options.prefix or table.lookup(str(options.tag))):  # a plan may be wide
        tags = table.find(options.tag)
    if not tags:
        return None
    if (time := time_column(table, tags)) is None and not chosen:
        raise InputError(f"{table.source} has a row for each tag, but no time column. Add one.")
    numeric = [c for c in free if c not in (time, *tags) and np.isfinite(table.glance(c)).any()]
    values = table.find(options.value) if options.value else values or numeric
    for option, columns in (("tag", tags), ("value", values)):
        if len(columns) != 1:
            raise InputError(
                f"{table.source} has a row for each time and tag. Set {options.prefix}{option} to "
                f"the column of the {option}s: {listed([table.key(c) for c in columns or free])}."
            )
    return tags[0], values[0]


@lru_cache(maxsize=4096)
def _key(tag: str) -> str:
    """Normalise a tag's spelling. Only short ones, such as p and P, differ by case."""
    return folded(run_label(tag)).rstrip(".") if len(tag.strip()) > 2 else run_label(tag)


class Tagged(Table):
    """A table in long format, with a further column for each of the `tags`."""

    scattered = True

    def __init__(self, inner: Table, tag: int, value: int, tags: Sequence[str]) -> None:
        self._shared = [c for c in range(len(inner.names)) if c not in (tag, value)]
        spellings = {_key(tag): run_label(tag) for tag in sorted(tags, key=len, reverse=True)}
        tags = [spellings[key] for key in dict.fromkeys(map(_key, tags)) if not is_missing(key)]
        super().__init__(inner.source, inner.options, [inner.names[c] for c in self._shared] + tags)
        self._inner = inner
        self._tag = tag
        self._value = value
        self.width = 0
        self.row_word = inner.row_word
        self.warnings = inner.warnings
        self.series = inner.series
        self.encoding = inner.encoding
        self.skipped = inner.skipped
        self.clock = self._shared.index(inner.clock) if inner.clock in self._shared else None
        self.tags = range(len(self._shared), len(self.names))

    def head(self, column: int) -> list[str]:
        if column not in self.tags:
            return self._inner.head(self._shared[column])
        pairs = zip(self._inner.head(self._tag), self._inner.head(self._value), strict=True)
        return [value if _key(tag) == _key(self.names[column]) else "" for tag, value in pairs]

    def number_reader(self, column: int) -> NumberReader:
        return self._inner.number_reader(
            self._value if column in self.tags else self._shared[column]
        )

    def batches(self, columns: Sequence[int], size: int, *, timed: bool) -> Iterator[Batch]:
        if not timed:
            raise InputError(f"{self.source} has a row for each tag, so it needs a time column.")
        shared = {c: self._shared[c] for c in columns if c not in self.tags}
        needed = [self._value, self._tag, *shared.values()]
        for lines, cells, interrupted in self._inner.batches(needed, size, timed=True):
            tags = np.array([_key(cell) for cell in texts(cells[self._tag])])
            rows = np.isin(tags, [_key(self.names[c]) for c in columns])
            kept = {c: np.asarray(cells[c])[rows] for c in (self._value, *shared.values())}
            values = kept[self._value]
            empty = np.nan if values.dtype.kind in "biuf" else ""
            wide: dict[int, Cells] = {c: kept[shared[c]] for c in shared}
            for column in set(columns) - set(shared):
                wide[column] = np.where(tags[rows] == _key(self.names[column]), values, empty)
            if rows.any():
                yield lines[rows], wide, interrupted[rows]


class Joined(Table):
    """Signals that were read apart, each group with its own clock. Column 0 is the time."""

    scattered = True

    def __init__(self, time: str, parts: Sequence[tuple[Table, list[int], Block]]) -> None:
        names = [table.names[column] for table, columns, _ in parts for column in columns]
        source = " with ".join(dict.fromkeys(table.source for table, _, _ in parts))
        super().__init__(source, parts[0][0].options, [time, *names])
        self.width = 0
        self._blocks = [block for _, _, block in parts]
        self.warnings = [warning for table, _, _ in parts for warning in table.warnings]
        starts, ends = np.array([(np.nanmin(b.times), np.nanmax(b.times)) for b in self._blocks]).T
        if (ends - starts).max() < starts.max() - ends.min():
            raise InputError(f"The times of {source} do not overlap. Give them the same clock.")

    def head(self, column: int) -> list[str]:
        return [] if column else ["1970-01-01", "1970-01-02"]  # which shows it to be the clock

    def batches(self, columns: Sequence[int], size: int, *, timed: bool) -> Iterator[Batch]:
        raise InputError(f"{self.source} are joined by time, so they need their time columns.")

    def blocks(self, selection: Selection, size: int) -> Iterator[Block]:
        if selection.time is None:
            yield from super().blocks(selection, size)
        first = 1
        for block in self._blocks:
            values = np.full((len(block.lines), len(self.names)), np.nan)
            end = first + block.values.shape[1]
            values[:, first:end] = block.values
            first = end
            chosen = values[:, selection.values]
            yield Block(block.lines, chosen, block.times, block.runs, block.interrupted)

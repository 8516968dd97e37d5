"""Delimited text: which character separates the cells, and where the table is."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from zonoreach.data.logs.cells import Lines, csv_cells, records_of, words_of
from zonoreach.data.logs.decoding import decoded, encoding_of, line_batches
from zonoreach.data.logs.formats import energyplus, influx, json_text, serial, toa5, twincat
from zonoreach.data.logs.formats.plain import Plain, Text
from zonoreach.data.logs.grid import Grid
from zonoreach.data.logs.header import (
    Frame,
    Record,
    columns_of,
    filled,
    find_frame,
    is_comment,
    kind,
    name_count,
    uncommented,
)
from zonoreach.data.logs.names import counted
from zonoreach.data.logs.records import ReadOptions, check_size
from zonoreach.data.logs.stamps import is_date, is_time_of_day
from zonoreach.data.logs.table import HEAD_LINES, Batch
from zonoreach.errors import InputError

_LOGGERS = (json_text, toa5, energyplus, influx, twincat, serial)
_HEAD_CHARACTERS = 500_000  # from which the format is told, unless they are under _LEAST_LINES
_LEAST_LINES = 20
_BULK_CELLS = 250_000  # for fewer, importing pyarrow takes longer than it saves
_DELIMITERS = ("\t", ";", "|", ",")
_COMMA_NUMBER = re.compile(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*")


def _delimiter(lines: Sequence[str], wanted: Sequence[str]) -> str:
    """Return the delimiter that leaves most digits in readable cells."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)):
        return declared[1]
    rows = [line for line in lines if re.search(r"\d", line)]
    rows = ([line for line in rows if not is_comment([line])] or rows)[-30:]

    def split(line: str, delimiter: str) -> list[str]:
        if delimiter == " ":
            return words_of(line)
        return csv_cells(line, delimiter) or line.split(delimiter)

    def digits(delimiter: str, *, alone: bool = False) -> int:
        table = [split(line, delimiter) for line in rows]
        cells = (cell for cells in table if alone or len(cells) > 1 for cell in cells)
        return sum(sum(map(str.isdigit, cell)) for cell in cells if kind(cell) == "value")

    best = max(_DELIMITERS, key=digits)
    if not digits(best):
        return " " if digits(" ") > digits(";", alone=True) or _spaced(rows) else ";"
    if best == ",":
        # Under a single name, 1,5 is one number.
        names = [line for line in lines if name_count(uncommented(line.split(",")), wanted)]
        numbers = [
            line for line in rows if line not in names and kind(line.split(",")[0]) != "text"
        ]
        if names and "," not in names[-1] and all(map(_COMMA_NUMBER.fullmatch, numbers)):
            return ";"
    table = [cells for line in rows if columns_of(cells := split(line, best), "value")]
    merged = sum(any(kind(c) == "text" and _spaced([c]) for c in cells) for cells in table)
    if 2 * merged > len(table) and digits(" ") > digits(best):
        return " "
    if best == "\t":  # runs of tabs that only align the columns
        ragged = len({len(cells) for cells in table}) > 1
        even = len({len(columns_of(cells, "value")) for cells in table}) == 1
        if ragged and even and len({columns_of(cells, "value") for cells in table}) > 1:
            return " "
    return best


def _with_digits(lines: list[str], options: ReadOptions) -> list[str]:
    """Replace each word of an input by a digit, since a plan may hold nothing else."""
    if not (words := [re.escape(word) for settings in options.words.values() for word in settings]):
        return lines
    pattern = re.compile(rf"\b({'|'.join(sorted(words, key=len, reverse=True))})(?!\w)", re.I)
    return [pattern.sub("0", line) for line in lines]


def _spaced(lines: Sequence[str]) -> bool:
    """Return whether the last line is several numbers with spaces between."""
    words = words_of(lines[-1]) if lines else []
    return len(words) > 1 and not columns_of(words, "text")


def _stamps_joined(cells: list[str]) -> list[str]:
    """Join a date and its time of day into one cell, in a row split at spaces."""
    for i in range(len(cells) - 1):
        if ":" in cells[i + 1] and is_date(cells[i]) and is_time_of_day(cells[i + 1]):
            twelve_hour = i + 2 < len(cells) and cells[i + 2].upper() in ("AM", "PM")
            end = i + 3 if twelve_hour else i + 2
            return [*cells[:i], " ".join(cells[i:end]), *cells[end:]]
    return cells


def _spaced_names(line: str, width: int) -> list[str] | None:
    """Split a line into `width` names, where spaces part them and may be inside them."""
    line = line.strip()
    for text in (line.lstrip("#%/ \t"), line):
        with_units = re.findall(r"[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?", text)
        for names in (with_units, words_of(text), re.split(r"\s{2,}|\t", text)):
            if len(names) == width:
                return [name.strip('"') for name in names]
    return None


class _Text(Grid):
    """A text file. Past the head, pyarrow splits the `lines` until a stretch needs more care."""

    lines: Lines

    def batches(self, columns: Sequence[int], size: int, *, timed: bool) -> Iterator[Batch]:
        numeric = self._frame.numeric
        delimiter = self._delimiter or " "
        if size == 1 or delimiter == " " or not numeric & columns_of(self._body[-1][1], "value"):
            yield from super().batches(columns, size, timed=timed)
            return
        yield from self._batched(self._body, columns, size, timed=timed)
        count = _BULK_CELLS // self.width
        span = range(min(numeric), max(numeric) + 1)
        while len(chunk := list(islice(self.lines, count))) == count:
            from zonoreach.data.logs.arrow import split

            if not (cells := split([line for _, line in chunk], delimiter, self.width, span)):
                break
            numbers = np.arange(chunk[0][0], chunk[-1][0] + 1)
            if len(numbers) != count:  # a logger's format may leave lines out
                numbers = np.array([number for number, _ in chunk])
            yield numbers, dict(enumerate(cells)), np.zeros(count, bool)
        rest = records_of(chain(chunk, self.lines), delimiter, self.source)
        yield from self._batched(rest, columns, size, timed=timed)


def _grid(text: Text, *, live: bool) -> Grid:
    """Detect the format and the frame of a text. A `live` stream is not read past its head."""
    for logger in _LOGGERS:
        if plain := logger.table(text):
            return _plain_grid(plain, text, live=live)
    source, options, wanted = text.source, text.options, text.wanted
    head = text.head[: (options.header or 0) + _LEAST_LINES + HEAD_LINES]
    if head:
        check_size(source, columns=max(map(head[-1].count, _DELIMITERS)) + 1)
    delimiter = options.delimiter or _delimiter(_with_digits(head, options), wanted)
    if delimiter == options.decimal == ",":
        single = all(map(_COMMA_NUMBER.fullmatch, [line for line in head if line.strip()][-3:]))
        delimiter = ";" if single and not options.delimiter else delimiter
    records = records_of(text.lines, delimiter, source)
    first = _up_to(len(head), records)
    hints = [*wanted, *(w for name in wanted for w in name.split())] if delimiter == " " else wanted
    frame = find_frame(first, source, options, hints)

    if frame.header and options.row_labels is not False:
        # R puts each row's label in quotes, and writes no name above the labels.
        line, above = frame.header
        row = head[frame.start - 1].lstrip()
        labelled = options.row_labels or (row.startswith('"') and row.count('"') < 2 * frame.width)
        if labelled and len(above) == frame.width - 1:
            frame = replace(frame, header=(line, ["row", *above]))
            head = [*head[: line - 1], f"row {head[line - 1]}", *head[line:]]
    if frame.header and delimiter == " ":
        line = frame.header[0]
        names = _spaced_names(head[line - 1], frame.width)
        if names is None:
            first = [(number, _stamps_joined(cells)) for number, cells in first]
            records = ((number, _stamps_joined(cells)) for number, cells in records)
            frame = find_frame(first, source, options, hints)
            names = _spaced_names(head[line - 1], frame.width)
        known = options.header or name_count(words_of(head[line - 1]), hints)
        if names is None and known:
            raise _misaligned(source, options, line, len(words_of(head[line - 1])), frame)
        title = not known and is_comment([head[line - 1]])
        frame = replace(frame, header=None if names is None or title else (line, names))
    elif frame.header and len(frame.header[1]) <= max(frame.numeric):
        raise _misaligned(source, options, frame.header[0], len(frame.header[1]), frame)

    grid = _Text(source, options, frame, first, records, delimiter)
    grid.lines = text.lines
    grid.may_be_one_column = (
        delimiter == ","
        and not (options.delimiter or options.decimal)
        and all(_COMMA_NUMBER.fullmatch(line) for line in head[frame.start - 1 :] if filled([line]))
    )
    return grid


def _plain_grid(plain: Plain, text: Text, *, live: bool) -> Grid:
    """Return the table of a logger's format."""
    records = records_of(plain.lines, plain.delimiter, text.source)
    first = _up_to(len(text.head), records) if live else [*islice(records, HEAD_LINES)]
    width = len(plain.names) or max((len(cells) for _, cells in first), default=0)
    numeric = frozenset().union(*(columns_of(cells[:width], "value") for _, cells in first[:50]))
    if not numeric:
        raise InputError(f"{text.source} has no rows of numbers. Check that it is complete.")
    start = first[0][0]
    header = (start - 1, plain.names) if plain.names else None
    frame = Frame(header, start, numeric, width, units=tuple(plain.units))
    grid = _Text(text.source, text.options, frame, first, records, plain.delimiter)
    grid.lines = plain.lines
    grid.skipped = text.skipped
    grid.clock = plain.clock
    grid.series = plain.series
    grid.scattered = plain.scattered
    grid.run_starts = plain.run_starts
    grid.row_word = plain.row_word
    grid.warnings += plain.warnings
    return grid


def _up_to(line: int, records: Iterator[Record]) -> list[Record]:
    """Take the records up to `line` and no more, since the next may not be written yet."""
    first: list[Record] = []
    while line and (not first or first[-1][0] < line) and (record := next(records, None)):
        first.append(record)
    return first


def _misaligned(source: str, options: ReadOptions, line: int, names: int, at: Frame) -> InputError:
    message = (
        f"{source}, line {line} has {counted(names, 'name')}, but the rows have "
        f"{counted(at.width, 'cell')}. Give each column one name, or set {options.prefix}header "
        f"or {options.prefix}delimiter."
    )
    if names == at.width - 1:
        message += f" If the first holds row labels, set {options.prefix}row_labels=true."
    return InputError(message)


def open_text(
    chunks: Iterator[bytes],
    source: str,
    options: ReadOptions,
    wanted: Sequence[str],
    ready: Callable[[Grid], bool] | None = None,
) -> Grid:
    """Open the table in a stream of text.

    A live stream cannot wait for a full sample, so detection stops once `ready` accepts the table.
    """
    first = next(chunks, b"")
    encoding = encoding_of(first, options, wanted)
    batches = line_batches(
        decoded(chain([first], chunks), encoding, source, options.prefix), source
    )
    head: list[str] = []
    size = 0

    def opened(rest: Iterable[str]) -> Grid:
        lines = enumerate(chain(head, rest), start=1)
        grid = _grid(Text(source, options, wanted, head, lines), live=ready is not None)
        grid.encoding = encoding
        return grid

    for batch in batches:
        head += batch
        size += sum(map(len, batch))
        below_names = len(head) - (options.header or 0)
        if below_names > _LEAST_LINES and size > _HEAD_CHARACTERS:
            break
        try:
            if ready is not None and (ready(opened(())) or below_names > HEAD_LINES):
                break
        except InputError:
            recent = [re.split(r"[\s,;|]+", line.strip()) for line in head[-10:]]
            begun = sum(len(columns_of(c, "value")) > len(c) / 2 for c in recent) == 10
            if begun or below_names > HEAD_LINES:  # more lines will not help
                raise
    return opened(chain.from_iterable(batches))

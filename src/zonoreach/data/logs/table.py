"""What every format looks like once it is open, and how its cells become numbers."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoreach.arrays import Array, Indices, Mask
from zonoreach.data.logs.clock import skips
from zonoreach.data.logs.names import (
    counted,
    folded,
    listed,
    matching,
    quoted,
    run_label,
    tidy,
    typed,
)
from zonoreach.data.logs.numbers import (
    MAX_WORDS,
    CellError,
    NumberReader,
    WordReader,
    arrow_numbers,
    is_missing,
    is_number,
    is_switch,
    is_word,
)
from zonoreach.data.logs.records import MAX_VALUE, MoreWords, ReadOptions, Undecided, check_size
from zonoreach.data.logs.stamps import StampReader, are_stamps, is_date, is_stamp, is_time_of_day
from zonoreach.errors import InputError

HEAD_LINES = 1000  # what a file holds is detected from these
_RARE = 0.2  # of the cells in a column
FAILED = np.inf  # a reading that the logger marked as bad. Unlike an empty cell, it ends a hold
Cells = Any  # a list of text, a NumPy array or an Arrow array
_Reader = NumberReader | StampReader | WordReader
Batch = tuple[Indices, dict[int, Cells], Mask]  # lines, cells by column, interruptions

_NUMBER = re.compile(r"(?<!\w)\d")  # and not a digit of a name such as T1


@dataclass
class Skipped:
    """The lines with numbers that a reader leaves out, so that none is lost in silence."""

    count: int = 0
    first: tuple[int, str] = (0, "")  # its number and its text

    def add(self, number: int, line: str) -> None:
        """Count a line, if it holds a number."""
        if _NUMBER.search(line):
            self.first = self.first if self.count else (number, line)
            self.count += 1

    def warning(self, source: str, row_word: str) -> str:
        number, line = self.first
        return (
            f"{source}: skipped {counted(self.count, row_word)} with numbers, such as {row_word} "
            f"{number}: {quoted(line.expandtabs(1))}."
        )


@dataclass(frozen=True)
class Block:
    """Consecutive rows of the chosen columns. Empty cells are NaN."""

    lines: Indices  # (rows,) where each row is in the file, from 1
    values: Array  # (rows, columns)
    times: Array  # (rows,) all NaN without a time column
    runs: Indices  # (rows,) numbered by first appearance; -1 for an empty cell
    interrupted: Mask  # (rows,) the row does not follow the one before it

    def __getitem__(self, rows: slice | Indices | Mask) -> "Block":
        return Block(*(part[rows] for part in vars(self).values()))

    @staticmethod
    def join(blocks: Sequence["Block"]) -> "Block":
        return Block(*(np.concatenate([vars(b)[part] for b in blocks]) for part in vars(blocks[0])))

    def steps(self) -> Array:
        """Return the time since the previous row, which is NaN where a run starts."""
        steps = np.diff(self.times, prepend=np.nan)
        steps[1:][self.runs[1:] != self.runs[:-1]] = np.nan
        return steps

    def stretch_starts(self) -> Indices:
        """Return the rows that follow an interruption, a step back or a step that is unknown."""
        return np.flatnonzero(self.interrupted | ~(self.steps() >= 0))


@dataclass(frozen=True)
class Selection:
    """The columns to read, from 0."""

    values: tuple[int, ...]
    time: int | None = None
    run: int | None = None
    counter: int | None = None  # rows are interrupted where it skips
    names: tuple[str, ...] = ()  # of the values, under which the options list any words
    plant: int | None = None  # it tells runs apart too, and says whose they are


class Table(ABC):
    """Columns of one file, of which the chosen ones can be read once, top to bottom."""

    row_word = "row"
    interruption = "interruption{s} by text"  # what parts rows that have no times
    finds_time = True  # a time column that nobody named is looked for
    scattered = False  # the values of one moment are on several rows, in any order

    def __init__(self, source: str, options: ReadOptions, names: Sequence[str]) -> None:
        self.source = source
        self.options = options
        self.names = tuple(names)  # unique
        self.named = True  # the names come from the file
        self.width = len(names)  # 0 if columns have no order
        self.units: dict[int, str] = {}  # by column, where the file gives them apart from names
        self.clock: int | None = None  # the time column, where the format says which it is
        self.series: str | None = None  # the column that it says tells several series apart
        self.encoding: str | None = None  # of a text file
        self.run_starts: Sequence[int] = ()  # rows from 0, where the format itself parts runs
        self.warnings: list[str] = []
        self.skipped = Skipped()
        self.runs: dict[tuple[str, ...], int] = {}  # the labels read so far, a plant's first
        self.skipped_text: int | None = None  # a line under the names that may have been data
        self.unbounded: set[int] = set()  # columns in which infinity is read as MAX_VALUE
        self.blank_under_names: int | None = None  # and one that may have been a row of empty cells
        self.may_be_one_column = False  # every row is like 1,5

    @abstractmethod
    def head(self, column: int) -> list[str]:
        """Return the first cells of a column, as text."""

    @abstractmethod
    def batches(self, columns: Sequence[int], size: int, *, timed: bool) -> Iterator[Batch]:
        """Yield the cells of `columns`, about `size` rows at a time."""

    def peers(self, column: int) -> Sequence[int]:
        """Return the columns whose rows belong to those of `column`."""
        return range(len(self.names))

    def length(self, column: int) -> int | None:
        """Return the number of rows of a column, or None if all columns are equally long."""
        return None

    def problem(self, column: int) -> str:
        """Return why a column cannot be read, or ""."""
        return ""

    def short_name(self, column: int) -> str:
        return self.names[column].rpartition(".")[2] if self.named else ""

    def lookup(self, name: str) -> list[int]:
        """Return the columns that `name` stands for; none if it is unknown."""
        return self._only(name, matching(name, self.names)) if self.named else []

    def _only(self, name: str, columns: list[int]) -> list[int]:
        if len(columns) > 1:
            raise InputError(
                f"{self.source}: {quoted(name)} fits {len(columns)} columns. "
                f"Name one of {listed([self.names[i] for i in columns])}."
            )
        return columns

    def find(self, key: str | int) -> list[int]:
        """Return the columns that a name or a number from 1 stands for."""
        if isinstance(key, str) and (columns := self.lookup(key)):
            return columns
        if not (isinstance(key, int) or key.strip().isdecimal()) or not self.width:
            raise self.unknown(str(key))
        if not 1 <= int(key) <= self.width:
            raise InputError(
                f"{self.source} has {counted(self.width, 'column')}, so there is no column {key}. "
                f"Count from 1; if the columns are split wrongly, set "
                f"{self.options.prefix}delimiter."
            )
        return [int(key) - 1]

    def unknown(self, name: str) -> InputError:
        """Return the refusal for a column that is not there."""
        prefix = self.options.prefix
        if not self.named:
            return InputError(
                f"{self.source} has no column names, so {quoted(name)} cannot be found. Give "
                f"numbers from 1 to {self.width}, or set {prefix}header to the line of the names."
            )
        hint = f" If {self.encoding} garbles these, set {prefix}encoding." if self.encoding else ""
        return InputError(
            f"{self.source} has no column {quoted(name)}. It has {listed(self.names)}.{hint}"
        )

    def label(self, column: int) -> str:
        """Return a column's name in quotes, or else its number."""
        return quoted(self.names[column]) if self.named else str(column + 1)

    def key(self, column: int) -> str | int:
        """Return what a user types to choose a column: its name, or else its number."""
        return self.names[column] if self.named else column + 1

    def where(self, line: int) -> str:
        """Return a place for a message, such as `rig.csv, line 212`."""
        return f"{self.source}, {self.row_word} {line}"

    def number_reader(self, column: int) -> NumberReader:
        return NumberReader(self.options.decimal, self.options.prefix)

    def _reader(self, column: int) -> NumberReader | StampReader:
        if are_stamps(self.head(column)):
            return StampReader(self.options.dayfirst, self.options.prefix, self.head(column))
        return self.number_reader(column)

    def _value_reader(self, column: int, name: str) -> NumberReader | WordReader:
        words = self.options.words.get(name)
        if words and not is_switch(words):
            return WordReader(words)
        reader = self.number_reader(column)
        reader.infinity = MAX_VALUE if column in self.unbounded else None
        return reader

    def glance(self, column: int) -> Array:
        """Return the head of a column as numbers or seconds; NaN for anything else."""
        reader = self._reader(column)
        cells = self.head(column)
        if isinstance(reader, NumberReader) and (plain := reader.whole(cells)) is not None:
            return plain
        values = np.full(len(cells), np.nan)
        for i, cell in enumerate(cells):
            with suppress(CellError):
                values[i] = reader.one(cell)
        return values

    def _date_column(self, time: int) -> int | None:
        """Return the column of dates beside a column of times of day."""
        if any(map(is_time_of_day, self.head(time)[:5])):
            for column in (time - 1, time + 1):
                if column in self.peers(time) and any(map(is_date, self.head(column)[:5])):
                    return column
        return None

    def blocks(self, selection: Selection, size: int) -> Iterator[Block]:
        """Yield the rows, about `size` at a time."""
        names = selection.names or ("",) * len(selection.values)
        time, run, counter = selection.time, selection.run, selection.counter
        last_count = np.nan
        day = None if time is None else self._date_column(time)
        clock = None if time is None else self._reader(time)
        if day is not None:
            clock = StampReader(self.options.dayfirst, self.options.prefix, self.head(day))
        labelling = [c for c in (selection.plant, run) if c is not None]
        columns = [c for c in (*selection.values, time, day, *labelling, counter) if c is not None]
        readers = [*map(self._value_reader, selection.values, names)]
        numeric = np.array([isinstance(reader, NumberReader) for reader in readers], dtype=bool)
        for lines, cells, interrupted in self.batches(columns, size, timed=time is not None):
            values = np.empty((len(lines), len(readers)))
            for i, (column, reader) in enumerate(zip(selection.values, readers, strict=True)):
                values[:, i] = self._convert(reader, cells[column], lines, column, names[i])
            for sentinel in self.options.sentinels:  # which may have passed through 32 bits
                values[np.isclose(values, sentinel, rtol=1e-7, atol=0) & numeric] = FAILED
            times: Array = np.full(len(lines), np.nan)
            if time is not None and clock is not None:
                stamps = cells[time]
                if day is not None:
                    pairs = zip(texts(cells[day]), texts(stamps), strict=True)
                    stamps = [t if is_missing(t) else f"{d} {t.strip()}" for d, t in pairs]
                times = self._convert(clock, stamps, lines, time)
                times[np.isinf(times)] = np.nan
            runs = np.searchsorted(self.run_starts, lines)
            if labelling:
                labels = list(zip(*(texts(cells[c]) for c in labelling), strict=True))
                codes = {label: self._run_number(label) for label in dict.fromkeys(labels)}
                runs[:] = [codes[label] for label in labels]
            if counter is not None:
                counts = self._convert(self.number_reader(counter), cells[counter], lines, counter)
                interrupted = skips(counts, counts[0] - 1 if np.isnan(last_count) else last_count)
                last_count = counts[-1]
            yield Block(lines, values, times, runs, interrupted)
        if self.skipped.count:
            self.warnings.append(self.skipped.warning(self.source, self.row_word))

    def _run_number(self, label: tuple[str, ...]) -> int:
        if any(map(is_missing, label)):
            return -1
        return self.runs.setdefault(tuple(map(run_label, label)), len(self.runs))

    def _convert(
        self, reader: _Reader, cells: Cells, lines: Indices, column: int, name: str = ""
    ) -> Array:
        """Convert cells to numbers, all at once if possible and otherwise one by one."""
        listed_nan = any(map(is_missing, self.options.missing))  # which then ends a hold
        if listed_nan or isinstance(reader, WordReader):
            cells = texts(cells)
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind in "Mm" and isinstance(reader, StampReader):
                elapsed: Any = cells - np.zeros((), cells.dtype)
                return np.asarray(elapsed / np.timedelta64(1, "s"))
            if (
                cells.dtype.kind in "biuf"
                and isinstance(reader, NumberReader)
                and not np.isinf(cells).any()
            ):
                return np.asarray(cells, dtype=np.float64)
        elif not isinstance(cells, list):
            stamps = isinstance(reader, StampReader)
            fast = arrow_numbers(cells, stamps=stamps, mark=getattr(reader, "mark", None))
            if fast is not None:
                return fast
        cells = texts(cells)
        plain = reader.whole(cells) if isinstance(reader, NumberReader) and not listed_nan else None
        if plain is not None:
            return plain
        values = np.empty(len(cells))
        failed = {folded(word) for word in self.options.missing}
        for i, cell in enumerate(cells):
            try:
                values[i] = FAILED if failed and folded(cell) in failed else reader.one(cell)
            except CellError as error:
                self._learn_word(cell, cells, column, name)
                raise self._refusal(cell, lines[i], column, error) from None
        return values

    def _filled(self, cells: Sequence[str]) -> list[str]:
        failed = {folded(word) for word in self.options.missing}
        return [cell for cell in cells if not is_missing(cell) and folded(cell) not in failed]

    def words(self, column: int, more: Sequence[str] = ()) -> list[str]:
        """Return the different cells at the start of a column, if they are all words."""
        cells = self._filled([*dict.fromkeys([*self.head(column), *more])])
        if not all(is_word(cell) and not is_stamp(cell) for cell in cells):
            return []
        first_spellings = {folded(cell): tidy(cell) for cell in reversed(cells)}
        return list(first_spellings.values())

    def _learn_word(self, cell: str, cells: Sequence[str], column: int, name: str) -> None:
        """Have the file read again if `cell` is a further setting of an input in words."""
        known = self.options.words.get(name, ())
        if not any(column in self._columns_if_any(key) for key in self.options.learning):
            return
        if not (name and (words := self.words(column, cells))):
            return
        # A word that stands once may be a row such as "Total". If not, it is met in its turn.
        counts = Counter(map(folded, [*self.head(column), cell]))
        new = [word for word in words if counts[folded(word)] > 1 or folded(word) == folded(cell)]
        words = [*known, *(word for word in new if folded(word) not in map(folded, known))]
        if len(words) > MAX_WORDS:
            raise InputError(
                f"{self.source}: column {self.label(column)} has over {MAX_WORDS} different words, "
                f"too many for the settings of an input: {listed(words, 4)}. Choose another."
            )
        raise MoreWords(name, tuple(words)) from None

    def _columns_if_any(self, key: str | int) -> list[int]:
        try:
            return self.find(key)
        except InputError:  # it is in another file
            return []

    def _refusal(self, cell: str, line: int, column: int, error: CellError) -> InputError:
        """Build the error for a bad cell. A word that is rare there is offered as `missing`."""
        message = f"{self.where(line)}: column {self.label(column)} holds {quoted(cell)}, {error}"
        cells = self._filled(self.head(column))
        values = sum(map(_is_reading, cells))
        rare = values and len(cells) - values <= 1 + _RARE * len(cells)
        if not rare or is_number(cell) or _is_reading(cell) or re.match(r"\W*\d|.{61}", cell):
            return InputError(message)
        missing = [*self.options.missing, cell.strip()]
        option = typed(f"{self.options.prefix}missing", missing)
        return Undecided(f"{message} If it marks a missing sample, set {option}.", missing=missing)

    def read(self, selection: Selection) -> Block:
        """Read all rows, and refuse an empty table or a value past the limit."""
        blocks = []
        rows = 0
        # Small blocks are freed before the garbage collector has to look at them.
        for block in self.blocks(selection, 250):
            blocks.append(block)
            rows += len(block.lines)
            check_size(self.source, rows=rows)
        if not rows:
            raise InputError(f"{self.source} has no rows of numbers. Check that it is complete.")
        block = Block.join(blocks) if len(blocks) > 1 else blocks[0]
        if (huge := (np.abs(block.values) > MAX_VALUE) & (block.values != FAILED)).any():
            row, index = np.argwhere(huge)[0]
            raise InputError(
                f"{self.where(block.lines[row])}: column {self.label(selection.values[index])} "
                f"holds {block.values[row, index]:g}; the limit is {MAX_VALUE:g}. Empty the cell, "
                f"list the value in {self.options.prefix}missing, or use a larger unit."
            )
        return block


def _is_reading(cell: str) -> bool:
    """Return whether a cell is a time, or a number in digits."""
    return is_stamp(cell) or (is_number(cell) and not cell.strip().isalpha())


def texts(cells: Cells) -> list[str]:
    """Return cells as a text file would hold them."""
    if isinstance(cells, list):
        return cells
    if not isinstance(cells, np.ndarray):
        if str(cells.type).startswith("duration"):
            cells = cells.cast("int64").cast(f"timestamp[{cells.type.unit}]")
        cells = cells.cast("string") if str(cells.type).startswith("time") else cells
    elif cells.dtype.kind in "Mm":
        cells = (cells if cells.dtype.kind == "M" else np.datetime64(0, "s") + cells).astype(str)
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells.tolist()]

"""A table of text cells, from a text file or a worksheet."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from zonoreach.data.logs.header import Frame, Record, columns_of, filled, is_comment, kind
from zonoreach.data.logs.names import counted, folded, matching, tidy
from zonoreach.data.logs.numbers import NumberReader, proven_marks
from zonoreach.data.logs.records import ReadOptions, check_size
from zonoreach.data.logs.table import Batch, Cells, Table
from zonoreach.errors import InputError

_NUMBER_STARTS = frozenset("0123456789+.") | {f"-{digit}" for digit in "0123456789."}
_SUMMARY = re.compile(r"\s*(total|sum|mean|average|avg|min|max)s?:?\s*", re.IGNORECASE)


class Grid(Table):
    """`head` holds the first records and `rest` the others. A worksheet has no `delimiter`."""

    def __init__(
        self,
        source: str,
        options: ReadOptions,
        frame: Frame,
        head: Sequence[Record],
        rest: Iterator[Record],
        delimiter: str | None,
    ) -> None:
        self._frame = frame
        self._delimiter = delimiter
        self._rest = rest
        self._body = [record for record in head if record[0] >= frame.start]
        self._sample = [c for _, c in self._body if frame.numeric & columns_of(c, "value")]
        self._sample = self._sample or [cells for _, cells in self._body if filled(cells)]
        self._sample = [c for c in self._sample if not is_comment(c)] or self._sample
        self._preamble = {_signature(cells) for line, cells in head if line < frame.start}
        labels = [tidy(cell) for cell in frame.header[1]] if frame.header else []
        width = max(filled(labels), frame.width)
        check_size(source, columns=width)
        self._labels = (labels + [""] * width)[:width]
        repeats = Counter(self._labels)
        names = [
            label if label and repeats[label] == 1 else f"{label or 'column'}_{i + 1}"
            for i, label in enumerate(self._labels)
        ]
        super().__init__(source, options, names)
        self.row_word = "row" if delimiter is None else "line"
        self.named = frame.header is not None
        self.units = {column: tidy(unit) for column, unit in enumerate(frame.units)}
        self.skipped_text = frame.skipped_text
        if frame.skipped_text:
            self.warnings.append(f"{self.where(frame.skipped_text)} has no numbers: skipped.")
        names_line = frame.header[0] if frame.header else 0
        for line, cells in head[: len(head) - len(self._body)]:
            if line != names_line and tuple(cells[: frame.width]) != frame.units:
                self._skip(line, cells)
        self._interruptions: set[int] = set()
        between = range(names_line + 1, frame.start) if names_line else range(0)
        self.blank_under_names = next((n for n, c in head if n in between and not filled(c)), None)

    def _skip(self, line: int, cells: list[str]) -> None:
        self.skipped.add(line, (self._delimiter or " ").join(cells))

    def lookup(self, name: str) -> list[int]:
        columns = matching(name, self._labels) if self.named and name.strip() else []
        if not columns and self.named and name[:1] in "%#":  # the sign that starts a ROS header
            columns = matching(name[1:], self._labels[:1])
        return self._only(name, columns) or super().lookup(name)

    def head(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for cells in self._sample]

    def number_reader(self, column: int) -> NumberReader:
        """Return a reader with the decimal mark that this column, or else the others, show."""
        mark = self.options.decimal
        if mark is None:
            cells = self.head(column)
            marks = proven_marks(cells)
            if not marks and re.search("[.,]", "".join(cells)):
                others = sorted(self._frame.numeric)[:100]
                marks = proven_marks(chain.from_iterable(map(self.head, others)))
                if not marks and self._delimiter == ";" and "," in "".join(cells):
                    marks = {","}
            if self._delimiter is None:  # a sheet's numeric cells say nothing about its text
                marks.discard(".")
            mark = marks.pop() if len(marks) == 1 else None
        return NumberReader(mark, self.options.prefix, workbook=self._delimiter is None)

    def batches(self, columns: Sequence[int], size: int, *, timed: bool) -> Iterator[Batch]:
        return self._batched(chain(self._body, self._rest), columns, size, timed=timed)

    def _batched(
        self, records: Iterable[Record], columns: Sequence[int], size: int, *, timed: bool
    ) -> Iterator[Batch]:
        rows = self._rows(records, timed=timed)
        while batch := list(islice(rows, max(1, min(size, 200_000 // self.width)))):
            lines = np.array([line for line, _ in batch])
            cells: dict[int, Cells] = {c: [row[c] for _, row in batch] for c in columns}
            interrupted = np.array([line in self._interruptions for line, _ in batch])
            self._interruptions.clear()
            yield lines, cells, interrupted

    def _rows(self, records: Iterable[Record], *, timed: bool) -> Iterator[Record]:
        """Yield the rows of data, each with a cell for every column."""
        width = self.width
        numeric = self._frame.numeric
        probe, last = min(numeric), max(numeric)
        blanks = blanks_between = 0
        interrupted = False
        if width == 1 and self.blank_under_names:
            yield self.blank_under_names, [""]
        for record in records:
            line, cells = record
            start = cells[probe].lstrip()[:2] if len(cells) > probe else ""
            usual = (start[:1] in _NUMBER_STARTS or start in _NUMBER_STARTS) and not (
                probe and (is_comment(cells) or _SUMMARY.fullmatch(cells[0]))
            )
            if not usual:
                role = self._role(cells)
                blanks += role == "blank"
                interrupted |= role == "note"
                if role != "data":
                    self._skip(line, cells)
                    continue
            if blanks and width == 1:  # here a blank row is an empty cell
                yield line - 1, [""]
            elif blanks:
                blanks_between += blanks
            if interrupted:
                self._interruptions.add(line)
            blanks = 0
            interrupted = False
            if len(cells) != width:
                record = line, self._fitted(line, cells, last)
            yield record
        if blanks_between and not timed:
            self.warnings.append(
                f"{self.source}: skipped {counted(blanks_between, 'blank row')} between samples. "
                "If samples are missing there, write NaN in their cells."
            )

    def _role(self, cells: list[str]) -> str:
        """Classify a row that does not start with a number: data, blank, comment or note."""
        count = filled(cells)
        numeric = self._frame.numeric
        if not count:
            return "blank"
        if is_comment(cells):
            labelled = 0 not in numeric and numeric <= columns_of(cells, "value")
            return "data" if labelled and count == self._frame.width else "comment"
        if kind(cells[0]) == "text" and _SUMMARY.fullmatch(cells[0]) and self.width > 1:
            usual = sum(bool(_SUMMARY.fullmatch(cell)) for cell in self.head(0)[:3])
            return "data" if usual or self.options.is_setting(cells[0]) else "note"
        if columns_of(cells, "value") & numeric or not columns_of(cells, "text"):
            return "data"
        alone = count == 1 or (self._delimiter == " " and count != self.width)
        is_note = (alone and self.width > 1) or _signature(cells) in self._preamble
        return "note" if is_note else "data"

    def _fitted(self, line: int, cells: list[str], last: int) -> list[str]:
        """Pad a short row, and refuse a long one whose cells may have shifted."""
        if len(cells) > self.width:
            extra = cells[self.width :]
            # Extra text is a remark. An extra number means that the cells may have shifted.
            padded = self._frame.header and len(self._frame.header[1]) == len(cells)
            if self._delimiter and not (padded or is_comment(extra)) and columns_of(extra, "value"):
                raise InputError(
                    f"{self.where(line)} has {filled(cells)} cells where the table has "
                    f"{counted(self.width, 'column')}. Fix the line, or set "
                    f"{self.options.prefix}delimiter."
                )
            return cells
        if self._delimiter and len(cells) <= last:  # cut short, so no cell of it can be trusted
            return [""] * self.width
        return cells + [""] * (self.width - len(cells))


def _signature(cells: Sequence[str]) -> str:
    return folded("".join(cells))

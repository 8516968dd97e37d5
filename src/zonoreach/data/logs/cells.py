"""Lines of text to rows of cells."""

import csv
import re
from collections.abc import Iterator

from zonoreach.data.logs.header import Record, is_comment
from zonoreach.errors import InputError

Lines = Iterator[tuple[int, str]]  # each with its number, from 1

_QUOTED_LINES = 50
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')


def words_of(line: str) -> list[str]:
    if '"' in line or not line.isascii():  # a no-break space groups digits
        return [inside or bare for inside, bare in _WORD.findall(line)]
    return line.split()


def csv_cells(line: str, delimiter: str) -> list[str] | None:
    """Return the cells of a line with quotes; None if it ends inside them."""
    reader = csv.reader((line, ""), delimiter=delimiter, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return cells if reader.line_num == 1 else None


def records_of(numbered: Lines, delimiter: str, source: str) -> Iterator[Record]:
    for number, line in numbered:
        if delimiter == " ":
            yield number, words_of(line)
        elif '"' not in line:
            yield number, line.split(delimiter)
        else:
            cells = csv_cells(line, delimiter)
            if cells is None and is_comment([line]):
                cells = [line]
            while cells is None:
                at, more = next(numbered, (0, ""))
                if not 0 < at - number <= _QUOTED_LINES:
                    raise InputError(
                        f"{source}, line {number}: a quotation mark is never closed. "
                        "Close or remove it."
                    )
                line = f"{line} {more}"
                cells = csv_cells(line, delimiter)
            yield number, cells

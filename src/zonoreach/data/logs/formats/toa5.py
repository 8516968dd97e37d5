"""Campbell Scientific's TOA5: four lines of station, names, units and processing, then rows."""

import re
from itertools import islice

from zonoreach.data.logs.cells import Lines, csv_cells
from zonoreach.data.logs.formats.plain import Plain, Text
from zonoreach.data.logs.header import columns_of
from zonoreach.errors import InputError

_STATION = re.compile(r'\s*"?TOA5"?\s*([,;\t|])')
_NO_UNITS = ("TS", "RN")  # a timestamp, and a record's number


def table(text: Text) -> Plain | None:
    if not (signature := text.signature(_STATION)):
        return None
    first, delimiter = signature
    below = [csv_cells(line, delimiter) or [] for line in text.head[first : first + 3]]
    if len(below) < 3 or not below[0] or any(columns_of(cells, "value") for cells in below[::2]):
        return None  # somebody has taken lines out
    units = [unit.strip() for unit in below[1]]
    rows = _rows(text.below(first, 4), text.head[first], text.source)
    clock = units.index("TS") if "TS" in units else None
    return Plain(below[0], rows, delimiter, ["" if u in _NO_UNITS else u for u in units], clock)


def _rows(lines: Lines, names: str, source: str) -> Lines:
    """Yield the rows of data. Joined files repeat the header, which must name the same columns."""
    for number, line in lines:
        if not _STATION.match(line):
            yield number, line
        elif [text for _, text in islice(lines, 3)][:1] not in ([], [names]):
            raise InputError(
                f"{source}, line {number} starts a table with other columns. Split the file there."
            )

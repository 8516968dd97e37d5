"""The CSV output of EnergyPlus.

Its names end like `[W](Hourly)`. Its stamps are like ` 12/21  24:00:00` and have no year, and the
design days, each a simulation of its own, stand before the weather's year.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, islice

from zonoreach.data.logs.cells import Lines, csv_cells
from zonoreach.data.logs.formats.plain import Plain, signature
from zonoreach.data.logs.names import unit_of
from zonoreach.data.logs.records import ReadOptions

_NAMES = re.compile(r'\s*"?Date/Time"?\s*([,;\t|])', re.IGNORECASE)
_FREQUENCY = re.compile(r"(?<=\])\s*\([\w :]+\)\s*$")
_STAMP = re.compile(r'[\s"]*(0?[1-9]|1[012])/(\d\d?)(?:\s+(\d\d?):(\d\d)(?::(\d\d))?)?[\s"]*')
_DAYS_BEFORE = (0, *accumulate((31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30)))  # each month


def table(
    head: Sequence[str], lines: Lines, source: str, options: ReadOptions, wanted: Sequence[str]
) -> Plain | None:
    if not (found := signature(head, _NAMES)):
        return None
    first, delimiter = found
    full = csv_cells(head[first - 1], delimiter)
    stamps = [cell for row in head[first:] if _STAMP.fullmatch(cell := row.split(delimiter)[0])]
    if not (full and stamps and (any(map(_FREQUENCY.search, full)) or "  " in stamps[0])):
        return None
    short = [_FREQUENCY.sub("", name) for name in full]
    units = ["s", *(unit_of(name) or "" for name in short[1:])]
    repeats = Counter(short)  # a variable may be reported at several frequencies
    names = [own if repeats[own] == 1 else name for own, name in zip(short, full, strict=True)]
    rows = _rows(islice(lines, first, None), delimiter, len(names))
    return Plain(names, rows, delimiter, units, clock=0)


def _rows(lines: Lines, delimiter: str, width: int) -> Lines:
    """With times in seconds from the start of the year, so that design days are apart."""
    date, day, days = (0, 0), 0, 0
    for number, line in lines:
        cell, _, values = line.partition(delimiter)
        if not (stamp := _STAMP.fullmatch(cell)):
            if not cell.strip(' "').isalpha():  # a month's totals are no sample
                yield number, line
            continue
        if (new := (int(stamp[1]), int(stamp[2]))) != date:
            new_year = (date, new) == ((12, 31), (1, 1)) and days > 1  # not after a design day
            leap = (date, new) == ((2, 29), (3, 1))
            if days and (new_year or leap or _day_of_year(*new) == _day_of_year(*date) + 1):
                day, days = day + 1, days + 1
            else:
                day, days = _day_of_year(*new), 1
            date = new
        hours, minutes, seconds = map(int, stamp.groups("0")[2:]) if stamp[3] else (24, 0, 0)
        time = ((24 * day + hours) * 60 + minutes) * 60 + seconds
        # A row ends at its last value, and those of a lower frequency are mostly absent.
        yield number, f"{time}{delimiter}{values}" + delimiter * (width - 1 - line.count(delimiter))


def _day_of_year(month: int, day: int) -> int:
    """From 0. The 29th of February counts as the 1st of March."""
    return _DAYS_BEFORE[month - 1] + day - 1

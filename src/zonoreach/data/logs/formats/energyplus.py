"""The CSV output of EnergyPlus.

Its names end like `[W](Hourly)`. Its stamps are like ` 12/21  24:00:00` and have no year, and the
design days, each a simulation of its own, stand before the weather's year.
"""

import re
from collections import Counter
from itertools import accumulate

from zonoreach.data.logs.cells import Lines, csv_cells
from zonoreach.data.logs.formats.plain import Plain, Text
from zonoreach.data.logs.names import folded, unit_of

_NAMES = re.compile(r'(?=.*Date/Time).*?"?\s*([,;\t|])', re.IGNORECASE)
_FREQUENCY = re.compile(r"(?<=\])\s*\([\w :]+\)\s*$")
_STAMP = re.compile(r'[\s"]*(0?[1-9]|1[012])/(\d\d?)(?:\s+(\d\d?):(\d\d)(?::(\d\d))?)?[\s"]*')
_DAYS_BEFORE = (0, *accumulate((31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30)))  # each month


def table(text: Text) -> Plain | None:
    if not (signature := text.signature(_NAMES)):
        return None
    first, delimiter = signature
    full = csv_cells(text.head[first - 1], delimiter) or []
    clock = next((i for i, name in enumerate(full) if folded(name) == "date/time"), len(full))
    cells = (cell for row in text.head[first:] for cell in row.split(delimiter)[clock : clock + 1])
    stamp = next(filter(_STAMP.fullmatch, cells), None)
    if not stamp or not (any(map(_FREQUENCY.search, full)) or "  " in stamp):
        return None
    short = [_FREQUENCY.sub("", name) for name in full]
    units = ["s" if i == clock else unit_of(name) or "" for i, name in enumerate(short)]
    repeats = Counter(short)  # a variable may be reported at several frequencies
    names = [name if repeats[name] == 1 else long for name, long in zip(short, full, strict=True)]
    return Plain(names, _rows(text, first, delimiter, len(names), clock), delimiter, units, clock)


def _rows(text: Text, first: int, delimiter: str, width: int, clock: int) -> Lines:
    """Yield the rows with times in seconds, which jump by a year where a simulation starts."""
    date = (0, 0)
    day = -366
    days = 0
    for number, line in text.below(first, 1):
        cells = line.split(delimiter)
        cells += [""] * (width - len(cells))  # a row ends at its last value
        if stamp := _STAMP.fullmatch(cells[clock]):
            if (today := (int(stamp[1]), int(stamp[2]))) != date:
                days = days + 1 if _continues(date, today, days) else 1
                day = day + 1 if days > 1 else 366 * (day // 366 + 1) + _day_of_year(*today)
                date = today
            hours, minutes, seconds = map(int, stamp.groups("0")[2:]) if stamp[3] else (24, 0, 0)
            cells[clock] = str(((24 * day + hours) * 60 + minutes) * 60 + seconds)
        if cells[clock].strip(' "').isalpha():  # a month's totals are no sample
            text.skipped.add(number, line)
        else:
            yield number, delimiter.join(cells)


def _continues(date: tuple[int, int], today: tuple[int, int], days: int) -> bool:
    """Return whether `today` continues a simulation that has run `days` days, up to `date`."""
    if days == 1 and (date[1] == 21 or date == (12, 31)):  # the dates that design days have
        return False
    turns = (date, today) in (((12, 31), (1, 1)), ((2, 29), (3, 1)))
    return days > 0 and (turns or _day_of_year(*today) == _day_of_year(*date) + 1)


def _day_of_year(month: int, day: int) -> int:
    """Return the day of the year from 0. The 29th of February counts as the 1st of March."""
    return _DAYS_BEFORE[month - 1] + day - 1

"""Dates and times of day as seconds."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache

from zonoreach.data.logs.numbers import CellError, is_missing

_DAY = 86400.0
_EPOCH = datetime(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?:(?P<date>.*?[^\s,])(?:,?\s+|[t_]))??"
    r"(?P<first>\d+):(?P<second>\d\d)(?::(?P<third>\d\d))?(?:[.,:](?P<fraction>\d+))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:z|utc|gmt|[a-z]{1,3}t)?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[012])(?:0[1-9]|[12]\d|3[01]))((?:[0-5]\d){2,3})?")
_DATE = re.compile(r"(?:[a-z]{3,9},? )??(\w{1,9})(?:[-/ ]|\. ?)(\w{1,9})(?:[-/ ]|[.,] ?)(\d{1,4})")


@lru_cache(maxsize=4096)
def _days(text: str) -> dict[str, int]:
    """Return the days since 1970 under each order of day, month and year that `text` fits."""
    if elapsed := re.fullmatch(r"(\d{1,6}) days?", text):
        return dict.fromkeys(("dmy", "mdy", "ymd"), int(elapsed[1]))
    if not (parts := _DATE.fullmatch(text)):
        return {}
    days = {}
    for order in ("dmy", "mdy", "ymd"):
        part = dict(zip(order, parts.groups(), strict=True))
        with suppress(ValueError):
            month = _MONTHS.index(part["m"][:3]) + 1 if part["m"].isalpha() else int(part["m"])
            year = int(part["y"]) + (2000 if len(part["y"]) == 2 else 0)
            if year >= 1000:
                days[order] = (date(year, month, int(part["d"])) - _EPOCH.date()).days
    return days


def is_date(cell: str) -> bool:
    """Return whether a cell is a date without a time of day."""
    return len(cell) < 64 and bool(_days(cell.strip().lower()))


def is_time_of_day(cell: str) -> bool:
    """Return whether a cell is a time without a date."""
    stamp = _STAMP.fullmatch(cell.strip().lower()) if len(cell) < 64 else None
    return stamp is not None and not stamp["date"]


def is_stamp(cell: str) -> bool:
    """Return whether a cell is a date, a time or both."""
    if len(cell) >= 64:
        return False
    if re.fullmatch(r"\s*\d{8}T\d{6}\S*\s*", cell):
        return True
    stamp = _STAMP.fullmatch(cell.strip().lower()) if ":" in cell else None
    return is_date(cell) if stamp is None else not stamp["date"] or is_date(stamp["date"])


def are_stamps(head: Sequence[str]) -> bool:
    """Return whether a column holds dates or times.

    20240131 could be a number, so it counts only if all cells are like it.
    """
    cells = [cell for cell in head if cell]
    compact = bool(cells) and all(_COMPACT.fullmatch(cell.strip()) for cell in cells)
    return compact or any(map(is_stamp, cells[:20]))


class StampReader:
    """Reads one column of timestamps, in file order, as seconds.

    The order of day and month is one that fits all of `head`, unless `dayfirst` is given. Where
    several do, the one that moves least is taken each time that the date changes.
    """

    def __init__(self, dayfirst: bool | None, prefix: str, head: Sequence[str] = ()) -> None:
        self._excluded = {None: "", True: "mdy", False: "dmy"}[dayfirst]
        dates = {re.split(r",? +\d+:", cell.strip().lower())[0] for cell in head if len(cell) < 64}
        self._fitting = Counter(order for text in dates for order in _days(text))
        self._prefix = prefix
        self._date: dict[str, int] = {}
        self._day = 0
        self._seconds = math.nan

    def one(self, cell: str) -> float:
        """Return the stamp in seconds; NaN if it is missing."""
        text = cell.strip()
        if text.isdecimal() and (compact := _COMPACT.fullmatch(text)):
            text = f"{compact[1]}T{compact[2] or '00'}"
        if text[4:5] == "-" or text[8:9] == "T":
            try:
                moment = datetime.fromisoformat(text)
                return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
            except ValueError:
                pass
        if len(text) >= 64 or (stamp := _STAMP.fullmatch(text.lower())) is None:
            return math.nan if is_missing(text) else self._day_of(text.lower()) * _DAY
        day, first, second, third, fraction, half, sign, hours, minutes = stamp.groups()
        lead = int(first)
        if half:
            lead = lead % 12 + (12 if half == "p" else 0)
        seconds: float = lead * 60 + int(second)
        if third or not fraction:  # otherwise 12:34.5, which is minutes and seconds
            seconds = seconds * 60 + int(third or 0)
        seconds += float(f"0.{fraction or 0}")
        if sign:
            seconds -= int(f"{sign}1") * (int(hours) * 3600 + int(minutes or 0) * 60)
        if day:
            return self._day_of(day) * _DAY + seconds
        if abs(self._seconds - seconds) > _DAY / 2:  # past midnight, in either direction
            self._day += 1 if seconds < self._seconds else -1
        self._seconds = seconds
        return self._day * _DAY + seconds

    def _day_of(self, text: str) -> int:
        days = _days(text)
        if days is self._date:
            return self._day
        orders = [order for order in days if order != self._excluded]
        if days and not orders:
            raise CellError(f"which is no date with this {self._prefix}dayfirst. Leave it unset.")
        if not orders:
            raise CellError("not a time. Write it like 2024-01-31 12:00:00, or empty the cell.")
        steps = [days[order] - self._date[order] for order in orders if order in self._date]
        if steps:
            self._day += min(steps, key=lambda step: (abs(step), step < 0))
        else:
            self._day = days[max(orders, key=self._fitting.__getitem__)]
        self._date = days
        return self._day

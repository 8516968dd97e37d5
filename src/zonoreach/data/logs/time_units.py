"""The unit of a clock, where its name or its cells tell it."""

import re

from zonoreach.data.logs.names import folded, unit_of
from zonoreach.data.logs.stamps import are_stamps
from zonoreach.data.logs.table import Table

_SPELLINGS = {
    1e-9: "ns|nsec|nanos|nanoseconds?",
    1e-6: "[uμ]s|[uμ]sec|micros|microseconds?",
    1e-3: "ms|msec|millis|milliseconds?",
    1.0: "s|secs?|seconds?",
    60.0: "mins?|minutes?",
    3600.0: "h|hrs?|hours?",
    86400.0: "d|days?",
}
SECONDS = tuple(_SPELLINGS)  # in each unit that a clock may count


def stated_unit(name: str) -> float | None:
    """The seconds in the unit of a name such as `time (ms)`, `t_min` or `millis`."""
    word = folded(unit_of(name) or re.split(r"[\s_]", name)[-1]).removeprefix("time")
    return next((unit for unit, words in _SPELLINGS.items() if re.fullmatch(words, word)), None)


def column_unit(table: Table, column: int | None) -> float | None:
    """The seconds in the unit of a time column. Dates and times of day are read as seconds."""
    if column is None:
        return None
    if are_stamps(table.head(column)):
        return 1.0
    stated = stated_unit(table.units.get(column, "").strip("()[] "))
    return stated or (stated_unit(table.names[column]) if table.named else None)

"""Measured logs, histories and plans, read from files as people save them.

`read_log`, in `segments`, makes a `Log` of some files in these steps:

1. `files` finds the files, tells the format of each by its content, and opens it as a `Table`.
   Text passes `decoding` (bytes to lines), `text` (the delimiter), `cells`, `header` (names, units
   and the first row) and `grid` (the rows). Binary files go to `workbook`, `arrow` (Parquet), or
   `fields` and `matrices` (named arrays). `frames` and `indexes` do the same for arrays and
   DataFrames.
2. `sources` and `scattered` turn long format, or a file for each signal, into a column a signal.
3. `choice` finds the columns that the user named, and `roles` the clock and others left unnamed.
4. `table` converts their cells, with `numbers` and `stamps`, into a `Block` of rows.
5. `series` sorts and resamples the rows. `clock` finds the period and the gaps, and `wild`, `pace`
   and `interpolation` look for failed readings, a changing period and values that nobody measured.
6. `segments` cuts the rows at the gaps, `recordings` groups the pieces into runs, and `words` turns
   inputs in words into indicators.

For a trained predictor, `queries` (histories and streams) and `plans` take the same steps, but
`signals` finds the columns from the stored `Layout`. `landmarks` recognises fitted data in a later
log. `records` holds the data types and the limits, and `names` matches and quotes column names.

A new format is a module in `formats/`. Register a text format in `text._LOGGERS`, and a binary one
in `files._ARRAYS`. To have it found in folders, add its suffix to `files._SUFFIXES`, which for a
binary one is done through `_ARRAY_SUFFIXES`.

The readers load on first use, since a predictor that is asked with arrays needs none.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from zonoreach.data.logs.names import matching
from zonoreach.data.logs.records import (
    MAX_FILE_COLUMNS,
    MAX_ROWS,
    MAX_SIGNALS,
    Layout,
    Log,
    ReadOptions,
    Row,
    Segment,
)

if TYPE_CHECKING:
    from zonoreach.data.logs.plans import read_plan
    from zonoreach.data.logs.queries import follow_rows, read_history
    from zonoreach.data.logs.segments import read_later_log, read_log

__all__ = [
    "MAX_FILE_COLUMNS",
    "MAX_ROWS",
    "MAX_SIGNALS",
    "Layout",
    "Log",
    "ReadOptions",
    "Row",
    "Segment",
    "follow_rows",
    "matching",
    "read_history",
    "read_later_log",
    "read_log",
    "read_plan",
]
_READERS = {
    "plans": ("read_plan",),
    "queries": ("follow_rows", "read_history"),
    "segments": ("read_later_log", "read_log"),
}


def __getattr__(name: str) -> Any:
    for home, names in _READERS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")

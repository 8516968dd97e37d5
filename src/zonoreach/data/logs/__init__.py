"""Measured logs, histories and plans, read from files as people save them.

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

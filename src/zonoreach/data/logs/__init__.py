"""Measured logs, histories and plans, read from files as people save them."""

from zonoreach.data.logs.names import matching
from zonoreach.data.logs.plans import read_plan
from zonoreach.data.logs.queries import follow_rows, read_history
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

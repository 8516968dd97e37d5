"""Settings for reading a log."""

from zonoreach.settings.base import Column, Group


class Reading(Group):
    """Which files and columns make the log, and how to read them."""

    path: str | list[str]
    inputs: list[Column] | Column | None
    outputs: list[Column] | Column
    run: Column | None
    time: Column | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | None
    sheet: Column | None
    dayfirst: bool | None

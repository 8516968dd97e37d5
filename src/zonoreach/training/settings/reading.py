"""Settings for reading a log."""

from typing import Literal

from zonoreach.training.settings.base import Column, Group, Positive


class Reading(Group):
    """Which files and columns make the log, and how to read them."""

    path: str | list[str]
    inputs: list[Column] | Column | None
    outputs: list[Column] | Column
    run: Column | None
    unit: Column | None = None
    time: Column | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | None
    sheet: Column | None
    dayfirst: bool | None
    row_labels: bool | None = None
    tag: Column | None = None
    value: Column | None = None
    period: Positive | str | None = None
    gap: Positive | str | None = None
    fill: Literal["hold"] | None = None
    missing: list[str | int | float] | str | int | float | None = None

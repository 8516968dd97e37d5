"""What the format of a text file hands on.

Each such format has a function `table(head, lines, source, options, wanted)`. It returns None,
and leaves the `lines` alone, unless it recognises the first of them, the `head`.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from zonoreach.data.logs.cells import Lines

_TITLE_LINES = 20


@dataclass(frozen=True)
class Plain:
    names: list[str]
    lines: Lines  # of data alone, with the numbers that they have in the file
    delimiter: str
    units: Sequence[str] = ()
    clock: int | None = None  # the time column
    series: str | None = None  # the column that tells several series apart, if there are several


def signature(head: Sequence[str], pattern: re.Pattern[str]) -> tuple[int, str] | None:
    """The number of the first line that starts with `pattern`, and the delimiter in its group."""
    for number, line in enumerate(head[:_TITLE_LINES], start=1):
        if found := pattern.match(line):
            return number, found[1]
    return None

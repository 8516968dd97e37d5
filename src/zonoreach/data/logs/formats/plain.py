"""What the format of a text file takes, and what it hands on.

Each such format has a function `table(text)`. It returns None, and leaves `text.lines` alone,
unless it recognises `text.head`.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

from zonoreach.data.logs.cells import Lines
from zonoreach.data.logs.records import ReadOptions
from zonoreach.data.logs.table import Skipped

_TITLE_LINES = 50


@dataclass(frozen=True)
class Text:
    source: str
    options: ReadOptions
    wanted: Sequence[str]  # the names that are asked for
    head: list[str]  # the first lines
    lines: Lines  # all of them
    skipped: Skipped = field(default_factory=Skipped)

    def signature(self, pattern: re.Pattern[str]) -> tuple[int, str] | None:
        """Find the first line that starts with `pattern`. Return its number and its delimiter."""
        for number, line in enumerate(self.head[:_TITLE_LINES], start=1):
            if match := pattern.match(line):
                return number, match[1]
        return None

    def below(self, first: int, count: int) -> Lines:
        """Yield the lines below a header of `count` lines, which starts at line `first`."""
        for number, title in islice(self.lines, first - 1):
            self.skipped.add(number, title)
        return islice(self.lines, count, None)


@dataclass(frozen=True)
class Plain:
    """A table without titles or remarks. The fields with defaults are those of `Table`."""

    names: list[str]  # empty if the file gives none
    lines: Lines  # of data alone, with the numbers that they have in the file
    delimiter: str
    units: Sequence[str] = ()
    clock: int | None = None
    series: str | None = None
    scattered: bool = False
    run_starts: Sequence[int] = ()
    warnings: Sequence[str] = ()
    row_word: str = "line"


def tabbed(cells: Sequence[str]) -> str:
    """Cells as a line whose delimiter is the tab."""
    return "\t".join(cell.replace("\t", " ") for cell in cells).replace('"', "'")

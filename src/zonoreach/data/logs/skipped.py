"""The lines with numbers that a reader leaves out, so that none is lost in silence."""

import re
from dataclasses import dataclass

from zonoreach.data.logs.names import counted, quoted

_NUMBER = re.compile(r"(?<!\w)\d")  # and not a digit of a name such as T1


@dataclass
class Skipped:
    count: int = 0
    first: tuple[int, str] = (0, "")  # its number and its text

    def add(self, number: int, line: str) -> None:
        """Count a line, if it holds a number."""
        if _NUMBER.search(line):
            self.first = self.first if self.count else (number, line)
            self.count += 1

    def warning(self, source: str, row_word: str) -> str:
        number, line = self.first
        return (
            f"{source}: skipped {counted(self.count, row_word)} with numbers, such as {row_word} "
            f"{number}: {quoted(line.expandtabs(1))}."
        )

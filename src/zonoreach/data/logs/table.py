"""What every format looks like once it is open."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Indices, Mask
from zonoreach.data.logs.names import counted, is_time_name, listed, matching, quoted
from zonoreach.data.logs.records import MAX_VALUE, ReadOptions, check_size
from zonoreach.errors import InputError


@dataclass(frozen=True)
class Block:
    """Consecutive rows of the chosen columns. Empty cells are NaN."""

    lines: Indices  # (rows,) where each row is in the file, from 1
    values: Array  # (rows, columns)
    times: Array  # (rows,) all NaN without a time column
    runs: Indices  # (rows,) numbered by first appearance; -1 for an empty cell
    interrupted: Mask  # (rows,) a note or a second header precedes the row


@dataclass(frozen=True)
class Selection:
    """The columns to read, from 0."""

    values: tuple[int, ...]
    time: int | None = None
    run: int | None = None

    def complete(self, block: Block) -> Mask:
        """Which rows have every chosen cell."""
        timed = ~np.isnan(block.times) | (self.time is None)
        complete: Mask = ~np.isnan(block.values).any(axis=1) & timed & (block.runs >= 0)
        return complete


class Table(ABC):
    """Columns of one file, of which the chosen ones can be read once, top to bottom."""

    row_word = "row"

    def __init__(self, source: str, options: ReadOptions, names: Sequence[str]) -> None:
        self.source = source
        self.options = options
        self.names = tuple(names)  # unique
        self.named = True  # the names come from the file
        self.width = len(names)  # 0 if columns have no order
        self.warnings: list[str] = []
        self.skipped_text: int | None = None  # a line under the names that may have been data
        self.may_be_one_column = False  # every row is like 1,5

    @abstractmethod
    def blocks(self, selection: Selection, size: int) -> Iterator[Block]:
        """The rows, about `size` at a time."""

    def lookup(self, name: str) -> list[int]:
        """The columns that `name` stands for; none if it is unknown."""
        return self._only(name, matching(name, self.names)) if self.named else []

    def _only(self, name: str, found: list[int]) -> list[int]:
        if len(found) > 1:
            raise InputError(
                f"{self.source}: {quoted(name)} fits {len(found)} columns. "
                f"Name one of {listed([self.names[i] for i in found])}."
            )
        return found

    def find(self, key: str | int) -> list[int]:
        """The columns that a name or a number from 1 stands for."""
        if isinstance(key, str) and (found := self.lookup(key)):
            return found
        if not (isinstance(key, int) or key.strip().isdecimal()) or not self.width:
            raise self.unknown(str(key))
        if not 1 <= int(key) <= self.width:
            raise InputError(
                f"{self.source} has {counted(self.width, 'column')}, so there is no column {key}. "
                f"Count from 1; if the columns are split wrongly, set "
                f"{self.options.prefix}delimiter."
            )
        return [int(key) - 1]

    def unknown(self, name: str) -> InputError:
        """The refusal for a column that is not there."""
        prefix = self.options.prefix
        if not self.named:
            return InputError(
                f"{self.source} has no column names, so {quoted(name)} cannot be found. Give "
                f"numbers from 1 to {self.width}, or set {prefix}header to the line of the names."
            )
        plain = (name + "".join(self.names)).isascii()
        hint = "" if plain else f" If these look garbled, set {prefix}encoding."
        return InputError(
            f"{self.source} has no column {quoted(name)}. It has {listed(self.names)}.{hint}"
        )

    def time_column(self, beside: int) -> int | None:
        """The one column plainly named as the time of column `beside`."""
        found = [i for i, name in enumerate(self.names) if is_time_name(name)]
        return found[0] if len(found) == 1 else None

    def label(self, column: int) -> str:
        """A column's name in quotes, or else its number."""
        return quoted(self.names[column]) if self.named else str(column + 1)

    def where(self, line: int) -> str:
        """`rig.csv, line 212`."""
        return f"{self.source}, {self.row_word} {line}"

    def read(self, selection: Selection) -> Block:
        """All rows."""
        blocks, rows = [], 0
        # Small blocks are freed before the garbage collector has to look at them.
        for block in self.blocks(selection, 250):
            blocks.append(block)
            rows += len(block.lines)
            check_size(self.source, rows=rows)
        if not rows:
            raise InputError(f"{self.source} has no rows of numbers. Check that it is complete.")
        block = Block(*(np.concatenate([vars(b)[part] for b in blocks]) for part in vars(block)))
        for row, index in np.argwhere(np.abs(block.values) > MAX_VALUE)[:1]:
            raise InputError(
                f"{self.where(block.lines[row])}: column {self.label(selection.values[index])} "
                f"holds {block.values[row, index]:g}; the limit is {MAX_VALUE:g}. "
                "Empty the cell, or use a larger unit."
            )
        return block

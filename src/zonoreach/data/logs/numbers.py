"""Numbers and words as spreadsheets and loggers write them."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs.names import folded, listed, tidy

MISSING = frozenset(
    ("", "nan", "-nan", "+nan", "nat", "na", "n/a", "n.a.", "<na>", "null", "none", "\\n")
) | {"#n/a", "#nv", "-", "--", "---", "–", "—"}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
SWITCHES = (("off", "on"), ("false", "true"), ("falsch", "wahr"))
_SWITCH = {word: float(value) for pair in SWITCHES for value, word in enumerate(pair)}
MAX_WORDS = 12  # of one input


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    gap = f"[{group} '’]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][+-]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class CellError(ValueError):
    """A cell that cannot be read. The text completes `column "T1" holds "err", ...`."""


def _plain(cell: str) -> str:
    text = cell.strip()
    if not text.isascii():
        text = tidy(text).translate(_FULL_WIDTH)
        text = text if text in MISSING else text.replace("−", "-").replace("–", "-")
    if text.startswith(("'", '="')):  # how spreadsheets mark a number as text
        text = text.strip("='\"")
    return text.lower()


def _readings(text: str) -> dict[str, float]:
    """Return the value of `text` under each decimal mark that it fits."""
    return {
        mark: float(re.sub(rf"[^\de+\-{mark}]", "", text.replace("d", "e")).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if len(text) < 400 and pattern.fullmatch(text)
    }


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty or says that it is."""
    return _plain(cell) in MISSING


def is_infinite(cell: str) -> bool:
    return _plain(cell).lstrip("+-") in ("inf", "infinity", "∞")


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    text = _plain(cell)
    return text in _SWITCH or any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def is_switch(words: Sequence[str]) -> bool:
    """Return whether these are the two words that stand for 0 and 1 in any column."""
    return tuple(map(_plain, words)) in SWITCHES


def is_word(cell: str) -> bool:
    """Return whether a cell may name the setting of an input."""
    text = _plain(cell)
    return text[:1].isalpha() and len(text) <= 40 and text not in ("inf", "infinity", *MISSING)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell needs: 1,5 needs the comma; 1,500 fits both."""
    proven = set()
    for text in map(_plain, set(cells)):
        fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(fits) == 1:
            proven.add(fits[0])
    return proven


class NumberReader:
    """Reads one column. With no `mark`, the first cell that shows one settles it.

    In a workbook, numeric cells have a point whatever the text cells beside them have.
    """

    def __init__(self, mark: str | None, prefix: str, *, workbook: bool = False) -> None:
        self.mark = mark
        self._prefix = prefix
        self._workbook = workbook
        self.infinity: float | None = None  # what an infinite cell is read as, if not refused

    def whole(self, cells: Sequence[str]) -> Array | None:
        """Convert all cells at once, or return None if some need `one`."""
        text = "\n".join(cells)
        if "_" in text or ("." in text and self.mark == ","):
            return None
        if self.mark == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            values = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            return None
        if np.isinf(values).any():
            return None
        if self.mark is None and "." in text and not self._workbook:
            self.mark = "."
        return values

    def one(self, cell: str) -> float:
        """Return the cell's value; NaN if it is missing."""
        text = _plain(cell)
        if text in MISSING:
            return math.nan
        if text in _SWITCH:
            return _SWITCH[text]
        readings = _readings(text)
        infinite = is_infinite(cell)
        if infinite and self.infinity is not None:
            return -self.infinity if text[0] == "-" else self.infinity
        if infinite or any(map(math.isinf, readings.values())):
            raise CellError("not a finite number. Fix or empty the cell.")
        if not readings:
            raise CellError("not a number. Fix or empty the cell.")
        if "," not in text and ("." not in text or (self._workbook and "," not in readings)):
            return readings["."]
        option = f"{self._prefix}decimal"
        if self.mark is None:
            if len(readings) == 2 and "," in text:
                raise CellError(
                    f"which is {readings[',']:g} or {readings['.']:g}. "
                    f"Set {option}=comma for the first or {option}=point for the second."
                )
            self.mark = next(iter(readings))
        if self.mark not in readings:
            used, other = ("point", "comma") if self.mark == "." else ("comma", "point")
            raise CellError(
                f"but the column is read with a decimal {used}. "
                f"Fix the cell, or set {option}={other}."
            )
        return readings[self.mark]


class WordReader:
    """Reads a column in words. Each gives its place among `words`, whatever its letter case."""

    def __init__(self, words: Sequence[str]) -> None:
        self._words = words
        self._codes = {folded(word): float(code) for code, word in enumerate(words)}

    def one(self, cell: str) -> float:
        if (code := self._codes.get(folded(cell))) is not None:
            return code
        if is_missing(cell):
            return math.nan
        raise CellError(f"which is none of its settings in the log: {listed(self._words)}.")


def arrow_numbers(cells: Any, *, stamps: bool, mark: str | None) -> Array | None:
    """Convert an Arrow column to numbers or seconds, or return None if a cell needs more care."""
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
            if mark == ",":  # a point groups digits there, so it must not pass for the mark
                cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
            cells = pc.ascii_trim_whitespace(cells)
            cells = cells.cast(pa.timestamp("us") if stamps else pa.float64())
        scale = 1.0
        if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
            scale = np.timedelta64(1, "s") / np.timedelta64(1, cells.type.unit)
            cells = cells.view(pa.int64())
        elif stamps or not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
            return None
    except pa.ArrowInvalid:
        return None
    # Arrow's own `to_numpy` would import pandas, which takes longer than the file.
    values = np.full(len(cells), np.nan)
    known = cells.is_valid().cast(pa.int8())
    values[np.from_dlpack(known) > 0] = np.from_dlpack(cells.drop_null())
    return None if np.isinf(values).any() else values / scale

"""Finding the names and the first row of data among titles, units and comments."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from zonoreach.data.logs.names import matching, quoted, tidy
from zonoreach.data.logs.numbers import is_infinite, is_missing, is_number
from zonoreach.data.logs.records import ReadOptions
from zonoreach.data.logs.stamps import is_stamp
from zonoreach.errors import InputError

Record = tuple[int, list[str]]  # a line number and its cells

_COMMENT = re.compile(r"\s*(?!#(?:N/A|NV|[A-Z/0]+[!?])\s*$)(?:#+|%+|//)\s*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^#\d]*[°%/²³].*|1/\w+|[-=_ ]*|units?|sequence"
    r"|[kmµμunchdM]?(?:[smgVAWNKJlLTCF]|Pa|Hz|Nm|bar|Ω|ohm)"
    r"|deg ?[CF]?|sec(?:ond)?s?|min|h|rad|rpm|psi|ppm|pct|percent|volts?|amps?|watts?|celsius",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Frame:
    """Where a table's parts are."""

    header: Record | None
    start: int  # line of the first row of data
    numeric: frozenset[int]  # columns that usually hold numbers or times
    width: int  # cells in a usual row, without empty ones at the end
    skipped_text: int | None = None  # a line under the names that is not plainly units
    units: tuple[str, ...] = ()


@lru_cache(maxsize=16384)
def kind(cell: str) -> str:
    """Classify a cell as `value`, `text` or `empty`."""
    if is_missing(cell):
        return "empty"
    return "value" if is_number(cell) or is_infinite(cell) or is_stamp(cell) else "text"


def is_comment(cells: Sequence[str]) -> bool:
    """Return whether a row starts with #, % or //, and not with an error such as #N/A."""
    return bool(cells and _COMMENT.match(cells[0]))


def filled(cells: Sequence[str]) -> int:
    """Count the cells in a row, without empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def columns_of(cells: Sequence[str], wanted: str) -> frozenset[int]:
    """Return the columns in which a row has cells of the `wanted` kind."""
    return frozenset(i for i, cell in enumerate(cells) if kind(cell) == wanted)


def name_count(cells: Sequence[str], wanted: Sequence[str]) -> int:
    """Count the wanted names that a row holds."""
    names = [cell for cell in cells if cell and kind(cell) != "value"]
    return sum(bool(matching(name, names)) for name in wanted) if names else 0


def uncommented(cells: list[str]) -> list[str]:
    """Return a row without its comment sign, unless the sign is a name of its own."""
    if not is_comment(cells):
        return cells
    return [_COMMENT.sub("", cells[0], count=1) or cells[0], *cells[1:]]


def is_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(tidy(cell)) for cell in cells)


def find_frame(
    records: Sequence[Record], source: str, options: ReadOptions, wanted: Sequence[str]
) -> Frame:
    """Locate the names, the units and the first row of a table that begins with `records`."""
    records = [record for record in records if filled(record[1])]
    if not records:
        raise InputError(f"{source} is empty. Check that it was saved completely.")
    if options.words:  # an input's settings are data, as numbers are
        records = [(line, _as_numbers(cells, options, wanted)) for line, cells in records]
    wanted = _above_columns(records, wanted)
    top = _names_line(records, wanted) if options.header is None else options.header
    below = [record for record in records if record[0] > top]
    rows = [record for record in below if not is_comment(record[1])]
    if not any(columns_of(cells, "value") for _, cells in rows):  # rows may be labelled #1, #2
        rows = [record for record in below if record[1][0].lstrip("# ").isdecimal()] or rows
    shapes = Counter(columns_of(cells, "value") for _, cells in reversed(rows))
    numeric = max(shapes, key=lambda shape: shapes[shape] * len(shape), default=frozenset())
    if not numeric:
        raise _no_rows(below or records, source, options)
    solid = [
        not numeric & columns_of(cells, "text")
        and 2 * len(numeric & columns_of(cells, "value")) >= len(numeric)
        for _, cells in rows
    ]
    # A title may look like data, but hardly three lines in a row.
    first = next((i for i in range(len(rows)) if solid[i] and all(solid[i : i + 3])), None)
    first = solid.index(True) if first is None else first
    widths = Counter(filled(row[1]) for row, fits in zip(rows, solid, strict=True) if fits)
    width = widths.most_common(1)[0][0]
    above = [record for record in records if record[0] < rows[first][0]]

    if options.header:
        header = next(((n, uncommented(c)) for n, c in records if n == options.header), None)
        if header is None:
            raise InputError(
                f"{source} has no names on line {options.header}. "
                f"Set {options.prefix}header to the line that holds them, or to 0 for none."
            )
    else:
        header = None if options.header == 0 else _header(above, numeric, width, wanted)
    if header is None:
        start = _start_without_names(rows, first, numeric, width, source, options)
        return Frame(None, start, numeric, width)

    skipped = None
    units: tuple[str, ...] = ()
    for line, cells in rows:
        if line <= header[0]:
            continue
        dashes = all(re.fullmatch(r"\s*-*\s*", cell) for cell in cells)
        if (
            line >= rows[first][0]
            or numeric & columns_of(cells, "value")
            or not (columns_of(cells, "text") or dashes)
        ):
            break
        # Beside its units, an oscilloscope writes settings that belong to no column.
        if is_units(cells[:width]):
            units = units or tuple(cells[:width])
        else:
            skipped = skipped or line
    return Frame(header, line, numeric, width, skipped, units)


def _no_rows(records: Sequence[Record], source: str, options: ReadOptions) -> InputError:
    """Return the refusal, which shows the first of the lines that have most numbers."""
    if options.header:
        return InputError(
            f"{source} has no rows of numbers below line {options.header}. "
            f"Set {options.prefix}header to the line of the names, or leave it out."
        )
    line, cells = max(records, key=lambda record: len(re.findall(r"\b\d+", " ".join(record[1]))))
    return InputError(
        f"{source} has no rows of numbers. Line {line}, {quoted(' '.join(cells))}, is neither "
        "numbers between delimiters nor just pairs such as u=1 y=2. Check that the file is "
        f"complete, export it as CSV, or set {options.prefix}delimiter."
    )


def _as_numbers(cells: list[str], options: ReadOptions, wanted: Sequence[str]) -> list[str]:
    """Replace the words of inputs by 0, unless this is the row of names."""
    names = name_count(cells, wanted) > name_count([*filter(options.is_setting, cells)], wanted)
    return cells if names else ["0" if options.is_setting(cell) else cell for cell in cells]


def _above_columns(records: Sequence[Record], wanted: Sequence[str]) -> Sequence[str]:
    """Drop the wanted names that stand only among numbers, as the tags of long format do."""
    named = [cells for _, cells in records if name_count(uncommented(cells), wanted)]
    rows = [cells for cells in named if columns_of(cells, "value")]
    if len(rows) < 2:
        return wanted
    above = [uncommented(cells) for cells in named if not columns_of(cells, "value")]
    return [name for name in wanted if any(matching(name, cells) for cells in above)]


def _names_line(records: Sequence[Record], wanted: Sequence[str]) -> int:
    """Return the first line with most wanted names, or 0.

    Settings above that line may outnumber the data, so they must not be taken for rows.
    """
    last = next((line for line, cells in reversed(records) if columns_of(cells, "value")), 0)
    counts = {line: name_count(uncommented(c), wanted) for line, c in records if line < last}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else 0


def _header(
    above: Sequence[Record], numeric: frozenset[int], width: int, wanted: Sequence[str]
) -> Record | None:
    """Return the row that holds most wanted names, or else the one that looks most like names."""

    def labels(cells: list[str]) -> int:
        return len(numeric & columns_of(cells, "text"))

    def rank(record: Record) -> tuple[int, bool, int]:
        cells = record[1]
        return name_count(uncommented(cells), wanted), not is_comment(cells), labels(cells)

    best = max(above, key=rank, default=None)
    if best is not None and rank(best)[0]:
        return best[0], uncommented(best[1])

    def has_enough_labels(cells: list[str]) -> bool:
        fewest = 2 if filled(cells) < width else 1  # a short row with one label is a title
        return labels(cells) >= max(len(numeric) - 1, min(len(numeric), fewest))

    plain = [
        (line, cells)
        for line, cells in above
        if not is_comment(cells)
        and not cells[0].lower().startswith("sep=")
        and not numeric & columns_of(cells, "value")
        and has_enough_labels(cells)
    ]
    if plain:
        return max(plain, key=lambda r: (not is_units(r[1][:width]), labels(r[1]), r[0]))
    # numpy.savetxt writes its header as a comment.
    if above and is_comment(cells := above[-1][1]) and filled(cells) == width > 1:
        names = uncommented(cells)
        if labels(names) == len(numeric) and not any(" " in name.strip() for name in names):
            return above[-1][0], names
    return None


def _start_without_names(
    rows: Sequence[Record],
    first: int,
    numeric: frozenset[int],
    width: int,
    source: str,
    options: ReadOptions,
) -> int:
    """Return the first line that is no title, and refuse one that could also be names."""

    def is_title(cells: list[str]) -> bool:
        values = numeric & columns_of(cells, "value")
        if not columns_of(cells, "text"):
            return filled(cells) == 1 < width and is_stamp(cells[0])
        return not values or (filled(cells) != width and kind(cells[0]) == "text")

    start = next((i for i in range(first) if not is_title(rows[i][1])), first)
    line, cells = rows[start]
    if options.header == 0:
        return rows[0][0] if filled(rows[0][1]) == width else line
    names = [cell.strip() for cell in cells[: filled(cells)] if cell.strip()]
    following = rows[start + 1][1][width - len(names) : width] if start + 1 < len(rows) else []
    numbered = (  # the names that pandas gives to a bare array
        len(following) > 1
        and names == [str(i) for i in range(len(following))]
        and all("." in cell for cell in following)
    )
    if numbered or numeric & columns_of(cells, "text"):
        raise InputError(
            f"{source}, line {line}: {quoted(' '.join(cells))} could be names or data. "
            f"Set {options.prefix}header={line} for names or {options.prefix}header=0 for data."
        )
    return line

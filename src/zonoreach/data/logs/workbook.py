"""Excel workbooks."""

import warnings
from collections.abc import Iterator, Sequence
from datetime import date, time, timedelta
from itertools import islice
from typing import Any, BinaryIO

from zonoreach.data.logs.grid import Grid
from zonoreach.data.logs.header import Record, find_frame, name_count
from zonoreach.data.logs.names import listed, quoted
from zonoreach.data.logs.records import ReadOptions, chosen_sheet, refusing_damage
from zonoreach.data.logs.table import HEAD_LINES
from zonoreach.errors import InputError


def _text(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = "" if value is None else str(value)
    if isinstance(value, float) and text[-4:-3] == "." and "e" not in text:
        return text + "0"  # as text, 1.234 could also be a whole number with grouped digits
    return text


def _records(sheet: Any, source: str) -> Iterator[Record]:
    with refusing_damage(source):
        sheet.reset_dimensions()  # some writers declare a wrong size, which would cut the data
        rows = enumerate(sheet.iter_rows(values_only=True), start=1)
        while True:
            with warnings.catch_warnings(action="ignore"):
                batch = list(islice(rows, HEAD_LINES))
            if not batch:
                return
            yield from ((number, [_text(value) for value in row]) for number, row in batch)


def open_workbook(file: BinaryIO, source: str, options: ReadOptions, wanted: Sequence[str]) -> Grid:
    """Return the chosen sheet, or else the only one that holds the wanted columns."""
    import openpyxl

    with refusing_damage(source), warnings.catch_warnings(action="ignore"):  # about styles
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        sheets = [sheets[chosen_sheet(titles, source, options)]]
    else:
        sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets

    grids = {}
    refusals = []
    for sheet in sheets:
        name = source if len(titles) == 1 else f"{source}, sheet {quoted(sheet.title)}"
        records = _records(sheet, source)
        head = list(islice(records, HEAD_LINES + (options.header or 0)))
        try:
            frame = find_frame(head, name, options, wanted)
            grids[sheet.title] = Grid(name, options, frame, head, records, None)
        except InputError as refusal:
            refusals.append(refusal)
    if not grids:
        raise refusals[0] if refusals else InputError(f"{source} has no sheet of cells.")
    scores = {title: name_count(grid.names, wanted) for title, grid in grids.items()}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"{source} has data on several sheets. "
            f"Set {options.prefix}sheet to one of {listed(best)}."
        )
    return grids[best[0]]

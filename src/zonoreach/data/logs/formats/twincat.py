"""The CSV export of Beckhoff's TwinCAT Scope.

Each line of its header repeats a key before every channel, as in `Name,drive,Name,speed`. Under
the keys stand the times of the channels to their right, in milliseconds.
"""

import re
from itertools import takewhile

from zonoreach.data.logs.cells import Lines
from zonoreach.data.logs.formats.plain import Plain, Text

_SAMPLE_TIME = re.compile(r"SampleTime ?\[ms\]([,;\t| ])")
_KEYS = ("Starttime of export", "SymbolName", "Data-Type", "NetID")  # of which some are written


def table(text: Text) -> Plain | None:
    if not (signature := text.signature(_SAMPLE_TIME)):
        return None
    delimiter = signature[1]
    row = re.compile(rf"-?\d[\d.,]*{re.escape(delimiter)}")
    header = [line.split(delimiter) for line in takewhile(lambda s: not row.match(s), text.head)]
    settings = {cells[0]: cells for cells in header}  # the channels' "Name" is below the project's
    names = settings.get("Name", [])
    keys = [i for i, name in enumerate(names) if name == "Name"]
    clocks = {i: max(k for k in keys if k < i) for i, n in enumerate(names) if n and i not in keys}
    if not clocks or settings.keys().isdisjoint(_KEYS):
        return None
    units = dict(enumerate(settings.get("Unit", [])))
    periods = text.head[signature[0] - 1].split(delimiter)
    return Plain(
        ["time", *(names[i] for i in clocks)],
        _rows(text.below(1, len(header)), delimiter, clocks),
        delimiter,
        ["ms", *(units.get(i, "").replace("(None)", "") for i in clocks)],
        clock=0,
        scattered=len({period for i, period in enumerate(periods) if i in clocks}) > 1,
    )


def _rows(lines: Lines, delimiter: str, clocks: dict[int, int]) -> Lines:
    """Yield a row for each time in a line. `clocks` maps a channel's column to its time column."""
    width = max(clocks) + 1
    for number, line in lines:
        cells = line.split(delimiter)
        if not any(cells[1:]) or any(cells[width:]):  # such as "EOF", which the table will judge
            yield number, line
            continue
        cells += [""] * (width - len(cells))  # a slower channel ends sooner
        for time in dict.fromkeys(cells[i] for i in clocks.values() if cells[i].strip()):
            values = (cells[i] if cells[clock] == time else "" for i, clock in clocks.items())
            yield number, delimiter.join([time, *values])

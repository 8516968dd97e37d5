"""InfluxDB's annotated CSV: one table for each series, in blocks that each have their own names."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from zonoreach.data.logs.cells import Lines, records_of
from zonoreach.data.logs.formats.plain import Plain, signature
from zonoreach.data.logs.names import matching, quoted
from zonoreach.data.logs.records import ReadOptions
from zonoreach.errors import InputError

_NAMES = re.compile(r'[\s"]*([,;\t])[\s"]*result[\s"]*\1[\s"]*table[\s"]*\1.*\b_time\b')
_BOOKKEEPING = ("", "result", "table", "_start", "_stop")

_Labels = frozenset[tuple[str, str]]  # what a series is called in each column that names it


@dataclass(frozen=True)
class _Block:
    names: list[str]
    labels: list[str]  # the columns that name a series
    rows: list[tuple[int, list[str]]]


def table(
    head: Sequence[str], lines: Lines, source: str, options: ReadOptions, wanted: Sequence[str]
) -> Plain | None:
    """All blocks as one table. The last may add a column, so the whole file is read at once."""
    if not (found := signature(head, _NAMES)):
        return None
    blocks = _blocks(lines, found[1], source)
    given = dict.fromkeys(["_time", *(name for block in blocks for name in block.names)])
    names = [name for name in given if name not in _BOOKKEEPING]
    series = {_labels(block, row) for block in blocks for _, row in _rows(block)}
    apart = _telling_apart(series, wanted)
    joined = apart if apart[1:] else []  # into one column, which can then label the runs
    return Plain(
        names + ["series"] * bool(joined),
        _lines(blocks, names, joined),
        "\t",
        clock=0,
        series="series" if joined else next(iter(apart), None),
    )


def _blocks(lines: Lines, delimiter: str, source: str) -> list[_Block]:
    blocks, notes, defaults = list[_Block](), dict[str, list[str]](), list[str]()
    for number, padded in records_of(lines, delimiter, source):
        cells = [cell.strip() for cell in padded]
        if cells[0].startswith("#"):
            notes[cells[0]] = cells
        elif cells[1:3] == ["error", "reference"]:
            raise InputError(f"{source}, line {number}: InfluxDB failed here. Export it again.")
        elif cells[1:3] == ["result", "table"]:
            keys = dict(zip(cells, notes.get("#group", []), strict=False))
            labels = [n for n in cells if "_value" in cells or keys.get(n, "").lower() == "true"]
            labels = [name for name in labels if name not in (*_BOOKKEEPING, "_time", "_value")]
            blocks.append(_Block(cells, labels, []))
            defaults, notes = notes.get("#default", []) + [""] * len(cells), {}
        elif blocks and len(cells) >= len(blocks[-1].names) and any(cells):
            if any(cells[len(blocks[-1].names) :]):
                raise InputError(
                    f"{source}, line {number} has more cells than there are names. Fix or remove "
                    f"it: {quoted(delimiter.join(cells))}."
                )
            blocks[-1].rows.append(
                (number, [a or b for a, b in zip(cells, defaults, strict=False)])
            )
    return blocks


def _rows(block: _Block) -> Iterator[tuple[int, dict[str, str]]]:
    for number, cells in block.rows:
        yield number, dict(zip(block.names, cells, strict=False))


def _labels(block: _Block, row: dict[str, str]) -> _Labels:
    return frozenset((name, row[name]) for name in block.labels)


def _telling_apart(series: set[_Labels], wanted: Sequence[str]) -> list[str]:
    """The columns in which the series of one wanted signal differ: just one, if that suffices."""
    signals: dict[str, list[dict[str, str]]] = defaultdict(list)
    for labels in map(dict, series):
        asked = [name for name in wanted if matching(name, [*labels.values()])]
        if asked or not wanted or "_field" not in labels:
            signals[asked[0] if asked else labels.get("_field", "")].append(labels)

    def distinct(name: str) -> int:
        return sum(len({labels.get(name) for labels in own}) for own in signals.values())

    names = sorted({name for labels in series for name, _ in labels})
    differing = [name for name in names if distinct(name) > len(signals)]
    enough = [name for name in differing if distinct(name) == sum(map(len, signals.values()))]
    return enough[:1] or differing


def _lines(blocks: Sequence[_Block], names: Sequence[str], joined: Sequence[str]) -> Lines:
    for block in blocks:
        for number, row in _rows(block):
            cells = [row.get(name, "") for name in names]
            cells += [" ".join(row.get(name, "") for name in joined)] * bool(joined)
            yield number, "\t".join(cell.replace("\t", " ").replace('"', "'") for cell in cells)

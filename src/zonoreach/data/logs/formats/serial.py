"""What a microcontroller prints to a serial port: `Drive: 1.2V, Speed: 3 rpm` or `u=1 y=2`.

A sample is one line, or a few lines with a blank or a rule after them. Messages may stand between
samples or above them, and any line may be cut.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from zonoreach.data.logs.cells import Lines
from zonoreach.data.logs.formats.plain import Plain, Text, tabbed
from zonoreach.data.logs.header import is_units
from zonoreach.data.logs.names import listed, matching, quoted
from zonoreach.errors import InputError

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_TIME = r"(?:\d[\d/.-]{5,9}[ T])?\d+:\d\d:\d\d(?:[.,]\d+)?Z?"
_LEAD = re.compile(rf"\s*[\[(]?\s*({_TIME}|{_NUMBER})(?:\s*(?:[\])]:?|->|[>,;|]|:\s)\s*|\s+)")
_LABEL = re.compile(r"\s*([^\W\d]+) (\d+\.\d+|\d\d+):\s+(?=[^\W\d])")  # but not "Motor 2:"
_HEADING = re.compile(r"\[[^\W\d].*\]|[^\W\d]\S*:")  # of some settings
_NAME = re.compile(r"[\s>]*([^\W\d][^:=,;|\t\"]*?)\s*[:=]\s*")
_VALUE = re.compile(rf"({_TIME}|{_NUMBER})([^\s:=,;|]*)|([^\s:=,;|]+)(?=[\s,;|]|$)")
_WORD = re.compile(r" ([^\s:=,;|]+)(?:\s*(?:[,;|\t]|$)|(\s+)(?=[^\s:=(\[]))")
_BETWEEN = re.compile(r"[\s,;|]*")

_LEADS = ("time", "column_1")

_Sample = dict[str, tuple[str, str]]  # the value and the unit under each name
_Line = tuple[int, str, _Sample]  # its number, its text and its pairs


def table(text: Text) -> Plain | None:
    if text.options.header is not None or not _mostly_pairs(text.head):
        return None
    lines = [*_parsed(enumerate(text.head, start=1))]
    weights = Counter[str]()
    for _, _, pairs in lines:
        weights.update({name: len(pairs) ** 2 for name in pairs if name not in _LEADS})
    short_names = _short_names(lines, text.wanted, [*weights])
    asked = [[*weights][i] for name in text.wanted for i in matching(name, [*weights])]
    asked += short_names
    # The name that stands in the fullest lines, and most often, marks the samples.
    mark = max(asked or weights, key=weights.__getitem__, default="")
    marked = [line for line in lines if mark in line[2]]
    if not asked and (len(marked) < 2 or (text.options.numbered and _spaced(marked[-1]))):
        return None
    beside = Counter(name for _, _, pairs in marked for name in pairs)
    counts = {**_between(lines, mark), **beside}
    names = [name for name in counts if name in asked or counts[name] > max(1, 0.02 * len(marked))]
    in_blocks = any(counts[name] > 2 / 3 * (len(marked) - 1) for name in {*names} - {*beside})
    samples = [sample for _, sample in _samples(lines, names, in_blocks) if sample]
    if in_blocks:
        _check_blocks(text, names, sum(mark in sample for sample in samples), len(marked))
    fullest = max((sample for sample in samples if mark in sample), key=len, default={})
    names = [name for name in dict.fromkeys([*fullest, *names]) if name in names]
    units = [_usual_unit(samples, name) for name in names]
    columns = [short_names.get(name, name) for name in names]
    return Plain(columns, _rows(text, names, units, in_blocks), "\t", units)


def _short_names(lines: list[_Line], wanted: Sequence[str], names: list[str]) -> dict[str, str]:
    """Map the columns that are asked for without their group, as `temp` and `temp'`, to that name.

    Predictors of format 3 and earlier know them by those.
    """
    missing = [name for name in wanted if not matching(name, names)]
    if not missing:
        return {}
    return {
        name: short
        for _, line, pairs in lines
        for name, short in zip(pairs, _pairs(line, by_group=False), strict=True)
        if matching(short, missing)
    }


def _check_blocks(text: Text, names: Sequence[str], whole: int, begun: int) -> None:
    """Refuse samples of several lines if few are `whole`, or if they are settings."""
    headings = {line for line in text.head if _HEADING.fullmatch(line.strip())}
    if len(headings) > max(1, begun / 2):
        raise InputError(
            f"{text.source} is no log, but lists {listed(names, 5)} under headings such as "
            f"{quoted(min(headings))}. Export the measurements as CSV."
        )
    if 2 * whole <= begun:
        raise InputError(
            f"{text.source} has {listed(names)} on different lines, and nothing shows where a "
            "sample ends. Print each sample on one line, or a blank line after it."
        )


def _mostly_pairs(head: Sequence[str]) -> bool:
    """Return whether pairs outnumber other lines in the later half, below any start-up text."""
    lines = [line for line in head if re.search(r"\d", line)]
    later = lines[-max(30, len(lines) // 2) :]
    counts = [len(_pairs(line)) for line in later[:: 1 + len(later) // 100]]
    return sum(counts) > counts.count(0)


def _between(lines: Sequence[_Line], mark: str) -> Counter[str]:
    """Count how often each name stands between one line with the `mark` and the next."""
    stretches = groupby((pairs for _, _, pairs in lines), lambda pairs: mark in pairs)
    names = (dict.fromkeys(n for pairs in part for n in pairs) for on, part in stretches if not on)
    return Counter(name for stretch in names for name in stretch)


def _spaced(line: _Line) -> bool:
    """Return whether each value stands between spaces, so that it has a column number."""
    return all(value in line[1].split() for value, _ in line[2].values())


def _parsed(lines: Iterable[tuple[int, str]]) -> Iterator[_Line]:
    return ((number, line, _pairs(line)) for number, line in lines)


def _lead(line: str) -> tuple[_Sample, int]:
    """Return the time or the number before a line's pairs, and where those start."""
    if lead := _LEAD.match(line):
        return {"time" if ":" in lead[1] else "column_1": (lead[1], "")}, lead.end()
    if label := _LABEL.match(line):  # "Stats 12.0:" gives seconds, and "Sample 12:" a count
        return {"time" if "." in label[2] else label[1]: (label[2], "")}, label.end()
    return {}, 0


def _pairs(line: str, by_group: bool = True) -> _Sample:
    """Parse the name-value pairs of a line. There are none unless all of it is pairs.

    The name of a group, as in `bed: temp=60`, goes before its first name, and with `by_group`
    before any that is repeated.
    """
    pairs, place = _lead(line)
    fields: list[tuple[str, str, tuple[str, str]]] = []  # the group, the name and the reading
    group = heading = ""
    while name := _NAME.match(line, place):
        if not (value := _VALUE.match(line, name.end())):
            group = heading = f"{heading}{name[1]} "
            place = name.end()
            continue
        unit, place = value[2] or "", value.end()
        word = _WORD.match(line, place) if value[1] and not unit else None
        if word and (not word[2] or is_units([word[1]])):  # or it starts the next name
            unit, place = word[1], word.end()
        fields.append((group, name[1], (value[1] or value[3], unit)))
        heading = ""
        place = between.end() if (between := _BETWEEN.match(line, place)) else place
    values = (value for _, _, (value, _) in fields)
    if re.search(r"\d", line[place:]) or not any(re.fullmatch(_NUMBER, v) for v in values):
        return {}
    names = [name for _, name, _ in fields]
    for i, (group, key, reading) in enumerate(fields):
        first_of_group = not i or group != fields[i - 1][0]
        if first_of_group or (by_group and names.count(key) > 1):
            key = group + key
        while key in pairs:
            key += "'"
        pairs[key] = reading
    return pairs


def _samples(
    lines: Iterable[_Line], names: Sequence[str], in_blocks: bool
) -> Iterator[tuple[list[_Line], _Sample]]:
    """Yield each sample with its lines. An empty one is a message, or lines run together."""
    blocks: Iterable[list[_Line]] = ([line] for line in lines)
    if in_blocks:
        blocks = ([*block] for _, block in groupby(lines, lambda line: bool(line[2])))
    for block in blocks:
        keys = [name for _, _, pairs in block for name in pairs if name not in _LEADS]
        tangled = len({*keys}) < len(keys) or any(n[-1] == "'" and n not in names for n in keys)
        sample = {name: pair for _, _, pairs in block[::-1] for name, pair in pairs.items()}
        yield block, {} if tangled else sample


def _usual_unit(samples: Sequence[_Sample], name: str) -> str:
    units = Counter(sample[name][1] for sample in samples if name in sample)
    return max(units, key=units.__getitem__, default="")


def _rows(text: Text, names: list[str], units: list[str], in_blocks: bool) -> Lines:
    """Yield the rows. A message parts those around it, unless their times show no gap."""
    started = False
    for block, sample in _samples(_parsed(text.lines), names, in_blocks):
        last, line, pairs = block[-1]
        cells = [_cell(*sample.get(n, ("", "")), u) for n, u in zip(names, units, strict=True)]
        if any(cell for name, cell in zip(names, cells, strict=True) if name != "time"):
            started = True
            yield last, tabbed(cells)
            continue
        for number, skipped, _ in block:
            text.skipped.add(number, skipped)
        if started and (pairs if in_blocks else re.search(r"\w", _LEAD.sub("", line, count=1))):
            yield last, "message" if len(names) > 1 else "nan"


def _cell(value: str, unit: str, usual: str) -> str:
    """Return a value's cell: empty if its unit is cut short, and unreadable in another unit."""
    if unit == usual or not re.fullmatch(_NUMBER, value):
        return value
    return "" if usual.startswith(unit) else f"{value} {unit}"

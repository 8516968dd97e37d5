"""What a microcontroller prints to a serial port: `Drive: 1.2V, Speed: 3 rpm` or `u=1 y=2`.

A sample is one line, or a few lines with a blank or a rule after them. Messages may stand between
samples, and any line may be cut.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from zonoreach.data.logs.cells import Lines
from zonoreach.data.logs.formats.plain import Plain
from zonoreach.data.logs.header import is_units
from zonoreach.data.logs.names import listed, matching
from zonoreach.data.logs.records import ReadOptions
from zonoreach.errors import InputError

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_TIME = r"(?:\d[\d/.-]{5,9}[ T])?\d+:\d\d:\d\d(?:[.,]\d+)?Z?"
_LEAD = re.compile(rf"\s*[\[(]?\s*({_TIME}|{_NUMBER})(?:\s*(?:[\])]:?|->|[>,;|]|:\s)\s*|\s+)")
_NAME = re.compile(r"[\s>]*([^\W\d][^:=,;|\t\"]*?)\s*[:=]\s*")
_VALUE = re.compile(rf"({_TIME}|{_NUMBER})([^\s:=,;|]*)|([^\s:=,;|]+)(?=[\s,;|]|$)")
_WORD = re.compile(r" ([^\s:=,;|]+)(?:\s*(?:[,;|\t]|$)|(\s+)(?=[^\s:=(\[]))")
_BETWEEN = re.compile(r"[\s,;|]*")

_Sample = dict[str, tuple[str, str]]  # the value and the unit under each name


def table(
    head: Sequence[str], lines: Lines, source: str, options: ReadOptions, wanted: Sequence[str]
) -> Plain | None:
    recent = [line for line in head if re.search(r"\d", line)][-30:]
    paired = [line for line in recent if _pairs(line)]
    if options.header is not None or 2 * len(paired) <= len(recent):
        return None
    pairs = [_pairs(line) for line in head]
    counts = Counter(name for own in pairs for name in own)
    most, asked = max(counts.values()), [i for name in wanted for i in matching(name, [*counts])]
    if not asked and (most < 2 or (options.numbered and _spaced(paired[-1]))):
        return None
    names = [n for i, n in enumerate(counts) if i in asked or counts[n] > max(1, 0.02 * most)]
    in_blocks = most < 0.6 * sum(not set(own).isdisjoint(names) for own in pairs)
    samples = [sample for _, sample in _samples(enumerate(head), names, in_blocks) if sample]
    if in_blocks and (all(pairs) or len(samples) < most / 2):
        raise InputError(
            f"{source} has {listed(names)} on different lines, and nothing shows where a sample "
            "ends. Print each sample on one line, or a blank line after it."
        )
    fullest = max(samples, key=len, default={})
    names = [name for name in dict.fromkeys([*fullest, *names]) if name in names]
    units = [_usual_unit(samples, name) for name in names]
    return Plain(names, _rows(_samples(lines, names, in_blocks), names, units), "\t", units)


def _spaced(line: str) -> bool:
    """Whether each value stands between spaces, so that it has a number as any cell has."""
    return all(value in line.split() for value, _ in _pairs(line).values())


def _pairs(line: str) -> _Sample:
    """What a line holds; nothing unless all of it is pairs, after a time or a number."""
    found, place, prefix = _Sample(), 0, ""
    if lead := _LEAD.match(line):
        found["time" if ":" in lead[1] else "column_1"], place = (lead[1], ""), lead.end()
    while name := _NAME.match(line, place):
        if not (value := _VALUE.match(line, name.end())):  # as in "Gyro: X: 1"
            prefix, place = f"{prefix}{name[1]} ", name.end()
            continue
        unit, place = value[2] or "", value.end()
        word = _WORD.match(line, place) if value[1] and not unit else None
        if word and (not word[2] or is_units([word[1]])):  # or it starts the next name
            unit, place = word[1], word.end()
        key, prefix = prefix + name[1], ""
        while key in found:
            key += "'"
        found[key] = value[1] or value[3], unit
        place = between.end() if (between := _BETWEEN.match(line, place)) else place
    numbers = any(re.fullmatch(_NUMBER, value) for value, _ in [*found.values()][bool(lead) :])
    return found if numbers and not re.search(r"\d", line[place:]) else {}


def _samples(
    lines: Iterable[tuple[int, str]], names: Sequence[str], in_blocks: bool
) -> Iterator[tuple[int, _Sample]]:
    """An empty one stands for a message, or for lines that ran into each other."""
    parsed = ((number, line, _pairs(line)) for number, line in lines)
    if not in_blocks:
        for number, line, own in parsed:
            if re.search(r"\w", _LEAD.sub("", line, count=1)):
                yield number, {} if any(n[-1] == "'" and n not in names for n in own) else own
        return
    for holds_pairs, block in groupby(parsed, lambda entry: bool(entry[2])):
        if holds_pairs:
            numbers, _, parts = zip(*block, strict=True)
            keys = [name for own in parts for name in own if name != "time"]
            whole = {name: pair for own in reversed(parts) for name, pair in own.items()}
            yield numbers[-1], whole if len(set(keys)) == len(keys) else {}


def _usual_unit(samples: Sequence[_Sample], name: str) -> str:
    units = Counter(sample[name][1] for sample in samples if name in sample)
    return max(units, key=units.__getitem__, default="")


def _rows(samples: Iterator[tuple[int, _Sample]], names: list[str], units: list[str]) -> Lines:
    started = False
    for number, sample in samples:
        cells = [
            _cell(*sample.get(n, ("", "")), unit) for n, unit in zip(names, units, strict=True)
        ]
        if any(cell for name, cell in zip(names, cells, strict=True) if name != "time"):
            started = True
            yield number, "\t".join(cells).replace('"', "'")
        elif started:  # which parts the rows around it, unless their times show no gap
            yield number, "message" if names[1:] else "nan"


def _cell(value: str, unit: str, usual: str) -> str:
    """A number whose unit is cut may be cut too. One in another unit must not pass for a number."""
    if unit == usual or not re.fullmatch(_NUMBER, value):
        return value
    return "" if usual.startswith(unit) else f"{value} {unit}"

"""LabVIEW's TDMS files. A waveform has no times, only a start and an increment."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, BinaryIO

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs.fields import Field, Fields, library
from zonoreach.data.logs.roles import stated_unit

_EPOCH = np.datetime64(0, "s")


@dataclass(frozen=True)
class _Recording:
    """Some rows of a channel. Each recording that is appended to a file has a clock of its own."""

    first: int
    rows: int
    start: float
    step: float


def tdms_fields(file: BinaryIO, source: str) -> Fields:
    """Yield the channels. Waveforms get a field `time`, one a group if their clocks agree.

    Recordings at different rates are different groups, such as `rig.10Hz` and `rig.5Hz`.
    """
    nptdms = library("nptdms", "tdms", source)
    recorded = _recordings(nptdms, file)
    file.seek(0)
    for group in nptdms.TdmsFile.open(file).groups():
        clocks: dict[str, dict[str, tuple[_Recording, ...]]] = defaultdict(dict)
        for channel in group.channels():
            if not channel.properties.get("wf_increment") or "time" in map(str.lower, group):
                yield f"{group.name}.{channel.name}", _field(channel, 0, len(channel))
                continue
            for suffix, parts in _by_rate(recorded[channel.path]).items():
                path = f"{group.name}{suffix}.{channel.name}"
                yield path, _field(channel, parts[0].first, sum(part.rows for part in parts))
                clocks[group.name + suffix][path] = parts
        for name, by_channel in clocks.items():
            distinct = set(by_channel.values())
            by_path = {name: distinct.pop()} if len(distinct) == 1 else by_channel
            for path, parts in by_path.items():
                rows = sum(part.rows for part in parts)
                yield f"{path}.time", Field((rows,), partial(_times, parts))


def _field(channel: Any, first: int, rows: int) -> Field:
    return Field((rows,), lambda index: channel[first : first + index[0].indices(rows)[1]])


def _times(recordings: tuple[_Recording, ...], index: Any) -> Array:
    times = [part.start + part.step * np.arange(part.rows) for part in recordings]
    return np.asarray(np.concatenate(times)[index])


def _by_rate(recordings: list[_Recording]) -> dict[str, tuple[_Recording, ...]]:
    """Return the stretches at one rate, each under what it adds to the name of its group."""
    stretches: dict[str, tuple[_Recording, ...]] = {}
    for name, parts in groupby(recordings, lambda part: f".{1 / part.step:.4g}Hz"):
        stretches[f"{name}_{len(stretches) + 1}" if name in stretches else name] = tuple(parts)
    return stretches if len(stretches) > 1 else {"": tuple(recordings)}


def _recordings(nptdms: Any, file: BinaryIO) -> dict[str, list[_Recording]]:
    """Return the recordings of each channel.

    npTDMS keeps only the last value of a property, so this hooks into its reading of segments.
    """
    recorded: dict[str, list[_Recording]] = {}

    class Reader(nptdms.reader.TdmsReader):  # type: ignore[misc]
        def _update_object_properties(self, *segment: Any) -> None:
            super()._update_object_properties(*segment)
            for path, channel in self.object_metadata.items():
                if step := channel.properties.get("wf_increment"):
                    parts = recorded.setdefault(path, [])
                    unit = stated_unit(str(channel.properties.get("wf_xunit_string", ""))) or 1.0
                    start = _start(channel.properties, unit)
                    _extend(parts, channel.num_values, start, step * unit)

    Reader(file).read_metadata()
    return recorded


def _extend(recordings: list[_Recording], rows: int, start: float, step: float) -> None:
    """Bring a channel's recordings up to `rows` in all, of which the new ones have this clock."""
    last = recordings[-1] if recordings else _Recording(0, 0, start, step)
    known = last.first + last.rows
    if not last.rows or (last.start, last.step) == (start, step):
        recordings[-1:] = [replace(last, rows=rows - last.first, start=start, step=step)]
    elif rows > known:
        recordings.append(_Recording(known, rows - known, start, step))


def _start(properties: dict[str, Any], unit: float) -> float:
    """Return a waveform's start in seconds. `unit` is the seconds in the unit of its offset.

    LabVIEW writes a date in 1904 for times that count from the start.
    """
    stamp = properties.get("wf_start_time")
    moment = _EPOCH if stamp is None else max(stamp.as_datetime64(), _EPOCH)
    seconds = (moment - _EPOCH) / np.timedelta64(1, "s")
    return float(seconds + unit * properties.get("wf_start_offset", 0.0))

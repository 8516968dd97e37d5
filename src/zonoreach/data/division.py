"""How a log is divided, and whether it is long enough for that."""

from collections.abc import Sequence

import numpy as np

from zonoreach.data import parts as splits
from zonoreach.data.logs import Log
from zonoreach.data.logs.names import counted
from zonoreach.data.parts import STAGES, Part
from zonoreach.data.split import Notes
from zonoreach.errors import InputError
from zonoreach.training.settings import LogData, Settings
from zonoreach.training.settings.run import MAX_ORDER

_LEAST_WINDOWS = 10  # to validate, and to test


def by_whole_runs(log: Log, source: str, settings: Settings, data: LogData, notes: Notes) -> bool:
    """Whether to split by whole runs, which takes enough of them to calibrate on."""
    if data.split in ("time", "blocks") or (data.split == "auto" and not log.by_run):
        return False
    length = (1 if settings.order == "auto" else settings.order) + settings.horizon
    runs, needed = Part(log.segments).runs(length), settings.rule.needed * settings.calibration_sets
    least = splits.least_total([1, 1, needed, 1], data.shares)
    if runs >= least:
        return True
    cause = (
        f"{source} has {counted(runs, 'run')} of {length} rows or more, and calibrating on one "
        f"window a run at delta={settings.delta} needs {least:,}."
    )
    if data.split == "runs":
        raise InputError(
            f"{cause} Give more runs, or set data.split=blocks for an approximate guarantee."
        )
    notes.warnings.append(f"{cause} So it counts as one recording, for an approximate guarantee.")
    return False


def in_parts(
    log: Log, source: str, by_run: bool, settings: Settings, data: LogData, rng: np.random.Generator
) -> dict[str, Part]:
    """The parts, refused unless they suffice for the smallest order that may be used."""
    shares, order = data.shares, 1 if settings.order == "auto" else settings.order
    length = order + settings.horizon
    wanted = _wanted(order, settings, len(log.layout.inputs) + len(log.layout.outputs))
    if by_run:
        usable = {s.run for s in log.segments if len(s.outputs) >= length}
        found = splits.by_runs([s for s in log.segments if s.run in usable], shares, rng)
        wanted |= {"validation": 1, "test": 1}
    else:
        least = splits.least_total([wanted[stage] + length - 1 for stage in STAGES], shares)
        _require_rows(log, source, least, settings)
        found = splits.in_time_order(log.segments, shares)
    parts = dict(zip(STAGES, found, strict=True))
    for stage, part in parts.items():
        _require_windows(log, f"The {stage} part of {source}", part, length, wanted[stage])
    return parts


def _wanted(order: int, settings: Settings, channels: int) -> dict[str, int]:
    """The fewest windows for each stage."""
    return {
        "fitting": max(2 * (order * channels + settings.horizon), 2 * _LEAST_WINDOWS),
        "validation": _LEAST_WINDOWS,
        "calibration": settings.rule.needed * settings.calibration_sets,
        "test": _LEAST_WINDOWS,
    }


def longest_order(
    parts: dict[str, Part], by_run: bool, settings: Settings, orders: Sequence[int]
) -> int:
    """The longest history worth trying: it must leave every part most of its data."""
    if settings.order != "auto":
        return settings.order
    first = parts["fitting"].segments[0]
    channels = first.inputs.shape[1] + first.outputs.shape[1]

    def affordable(order: int) -> bool:
        length, shortest = order + settings.horizon, 1 + settings.horizon
        wanted = _wanted(order, settings, channels)
        wanted["fitting"] *= 2
        if by_run:  # a run that is too short drops out, which would bias the calibration
            if any(part.runs(length) < part.runs(shortest) for part in parts.values()):
                return False
            return parts["fitting"].count(length) >= wanted["fitting"]
        return all(
            part.count(length) >= max(wanted[stage], part.count(shortest) / 2)
            for stage, part in parts.items()
        )

    return max(filter(affordable, orders), default=1)


def before_test(log: Log, source: str, settings: Settings, data: LogData) -> tuple[Part, int]:
    """For blocks: the rows before the test's, and the longest history that they afford."""
    channels, horizon = len(log.layout.inputs) + len(log.layout.outputs), settings.horizon

    def wanted(order: int) -> int:
        """Each fold is fitted to most of the windows, and all of them are scored."""
        return 2 * max(_wanted(order, settings, channels)["fitting"], settings.rule.needed)

    order = 1 if settings.order == "auto" else settings.order
    rows = [wanted(order) + order + horizon - 1, _LEAST_WINDOWS + horizon - 1]
    _require_rows(log, source, splits.least_total(rows, [data.test_share]), settings)
    whole, known = Part(log.segments), splits.in_time_order(log.segments, [data.test_share])[0]

    def tested(order: int) -> Part:
        return whole.between(known.rows - order, whole.rows)

    _require_windows(log, f"The fitting part of {source}", known, order + horizon, wanted(order))
    _require_windows(
        log, f"The test part of {source}", tested(order), order + horizon, _LEAST_WINDOWS
    )
    if settings.order == "auto":
        order = max(
            n
            for n in range(1, MAX_ORDER + 1)
            if known.count(n + horizon) >= wanted(1)
            and tested(n).count(n + horizon) >= _LEAST_WINDOWS
        )
    return known, order


def _require_rows(log: Log, source: str, least: int, settings: Settings) -> None:
    if (rows := Part(log.segments).rows) < least:
        raise InputError(
            f"{source} has {counted(rows, 'usable row')}, and {least:,} are needed at "
            f"order={settings.order}, horizon={settings.horizon} and delta={settings.delta}. "
            "Give a longer log, a shorter order or horizon, or a larger delta."
        )


def _require_windows(log: Log, name: str, part: Part, length: int, wanted: int) -> None:
    if part.count(length) < wanted:
        raise InputError(
            f"{name} has {part.count(length):,} unbroken windows of "
            f"{length} rows, and {wanted:,} are needed. Give more data, fewer gaps, "
            f"or a shorter order or horizon. {' '.join(log.warnings[-2:])}".rstrip()
        )

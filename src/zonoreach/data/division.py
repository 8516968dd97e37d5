"""How a log is divided, and whether it is long enough for that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.data.logs import Log
from zonoreach.data.logs.names import counted
from zonoreach.data.notes import Notes
from zonoreach.data.parts import BLOCKS, STAGES, Part, by_runs, in_time_order, least_total
from zonoreach.errors import InputError

MAX_ORDER = 100
_LEAST_WINDOWS = 10  # to validate, and to test
_LEAST_PLANTS = 20  # of a fleet. Fewer leave so few to calibrate on that they say little of others
_LONG_ENOUGH = 0.9  # the share of a fleet's plants that must hold a history of an automatic order


@dataclass(frozen=True)
class Needs:
    """What a run asks of a log."""

    order: int | None  # None: it is still to be chosen
    horizon: int
    delta: float
    calibration: int  # the fewest windows that calibrate for δ
    split: str  # auto, blocks, time or runs
    blocks: bool  # what one recording gets: blocks, or else fixed parts
    shares: tuple[float, float, float]  # of the validation, calibration and test parts

    def windows(self, order: int, channels: int) -> dict[str, int]:
        """Return the fewest windows that each stage needs."""
        return {
            "fitting": max(2 * (order * channels + self.horizon), 2 * _LEAST_WINDOWS),
            "validation": _LEAST_WINDOWS,
            "calibration": self.calibration,
            "test": _LEAST_WINDOWS,
        }


@dataclass(frozen=True, eq=False)
class Division:
    """A log's rows, divided as far as that can be done before the order is known."""

    needs: Needs
    whole: Part
    fitted: Part  # the rows that choose the structure, and that closed-form models are fitted to
    fixed: dict[str, Part] | None  # each stage's rows, or None if blocks of `fitted` take turns
    by_run: bool
    pooled: bool = False  # every window of a run is scored, so the scores are not exchangeable

    @property
    def by_blocks(self) -> bool:
        return self.fixed is None

    def parts(self, order: int) -> dict[str, Part]:
        """Return each stage's rows. With blocks, half of the last one validates the network."""
        if self.fixed is not None:
            return self.fixed
        whole = self.whole
        test_start = self.fitted.rows
        validating = self.validating(order)
        first, last = int(validating[0]), int(validating[-1])
        return {
            "fitting": whole.between(0, first),
            "validation": whole.between(first - order, last + self.needs.horizon),
            "calibration": whole.between(0, test_start),
            "test": whole.between(test_start - order, whole.rows),
        }

    def validating(self, order: int) -> np.ndarray:
        """Return the first predicted row of each validation window, in a division by blocks."""
        newest = np.array_split(self.fitted.starts(order, self.needs.horizon), BLOCKS)[-1]
        return newest[: (len(newest) + 1) // 2]

    def longest_order(self, orders: Sequence[int] = range(1, MAX_ORDER + 1)) -> int:
        """Return the given order, or else the longest that leaves every part enough data."""
        return self.needs.order or max(filter(self._affords, orders), default=1)

    def _affords(self, order: int) -> bool:
        length, shortest = order + self.needs.horizon, 1 + self.needs.horizon
        if self.fixed is None:
            tested = self.whole.between(self.fitted.rows - order, self.whole.rows)
            enough = self.fitted.count(length) >= _windows_for_blocks(self.needs, 1, self.whole)
            return enough and tested.count(length) >= _LEAST_WINDOWS
        wanted = self.needs.windows(order, _channels(self.whole))
        wanted["fitting"] *= 2
        if self.by_run:  # a run that is too short drops out, which would bias the calibration
            if any(part.runs(length) < part.runs(shortest) for part in self.fixed.values()):
                return False
            return self.fitted.count(length) >= wanted["fitting"]
        return all(
            part.count(length) >= max(wanted[stage], part.count(shortest) / 2)
            for stage, part in self.fixed.items()
        )


def divide(log: Log, source: str, needs: Needs, rng: np.random.Generator) -> tuple[Division, Notes]:
    """Divide a log, or refuse it if it is too short for the smallest order that may be used."""
    whole = Part(log.segments)
    order = needs.order or 1
    length = order + needs.horizon
    wanted = needs.windows(order, _channels(whole))
    by_run, notes = _by_whole_runs(log, source, needs)
    if needs.blocks and not by_run:
        return Division(needs, whole, _before_test(log, source, needs), None, by_run=False), notes
    if by_run:
        pieces = _deal_runs(log, needs, rng)
        wanted |= {"validation": 1, "test": 1}
    else:
        rows = [wanted[stage] + length - 1 for stage in STAGES]
        _require_rows(log, source, least_total(rows, needs.shares), needs)
        pieces = in_time_order(log.segments, needs.shares)
    parts = dict(zip(STAGES, pieces, strict=True))
    for stage, part in parts.items():
        _require_windows(log, f"The {stage} part of {source}", part, length, wanted[stage])
    return Division(needs, whole, parts["fitting"], parts, by_run), notes


def by_plants(
    log: Log, source: str, needs: Needs, shortest: int, longest: int, rng: np.random.Generator
) -> Division:
    """Divide a fleet's log by whole runs, each of which is a plant.

    Unless it is given, the order is the most rows from `shortest` to `longest` that nearly all
    plants have.
    """
    whole = Part(log.segments)
    horizon = needs.horizon
    usable = whole.runs(shortest + horizon)
    enough = _LONG_ENOUGH * usable
    orders = (rows for rows in range(longest, 0, -1) if whole.runs(rows + horizon) >= enough)
    order = needs.order or max(next(orders), shortest)
    length = order + horizon
    plants = whole.runs(length)
    if plants < _LEAST_PLANTS:
        raise InputError(
            f"{source} has {counted(plants, 'plant')} of {length} rows or more, and a fleet needs "
            f"{_LEAST_PLANTS}. Each file is a plant, or each value of data.unit or data.run."
        )
    parts = dict(zip(STAGES, _deal_runs(log, needs, rng), strict=True))
    wanted = dict(zip(STAGES, (_LEAST_WINDOWS, 1, needs.calibration, 1), strict=True))
    for stage, part in parts.items():
        _require_windows(log, f"The {stage} part of {source}", part, length, wanted[stage])

    # A proof scores one window a plant. With under twice the fewest plants that allow one, the
    # largest score alone sizes the tube, which is then wide and erratic. So long runs are pooled.
    calibration = parts["calibration"]
    scored = calibration.runs(length)
    pooling_helps = calibration.rows >= 2 * scored * length and needs.split != "runs"
    pooled = scored < needs.calibration or (scored <= 2 * needs.calibration and pooling_helps)
    if scored < needs.calibration and needs.split == "runs":
        raise InputError(
            f"{source} leaves {counted(scored, 'plant')} to calibrate on, and a proof needs "
            f"{needs.calibration}. Give more, or leave out data.split for an approximate guarantee."
        )
    return Division(replace(needs, order=order), whole, parts["fitting"], parts, True, pooled)


def _deal_runs(log: Log, needs: Needs, rng: np.random.Generator) -> list[Part]:
    length = (needs.order or 1) + needs.horizon
    usable = {s.run for s in log.segments if len(s.outputs) >= length}
    return by_runs([s for s in log.segments if s.run in usable], needs.shares, rng)


def _by_whole_runs(log: Log, source: str, needs: Needs) -> tuple[bool, Notes]:
    """Decide whether to split by whole runs, which takes enough of them to calibrate on."""
    if needs.split in ("time", "blocks") or (needs.split == "auto" and not log.by_run):
        return False, Notes()
    length = (needs.order or 1) + needs.horizon
    runs = Part(log.segments).runs(length)
    least = least_total([1, 1, needs.calibration, 1], needs.shares)
    if runs >= least:
        return True, Notes()
    cause = (
        f"{source} has {counted(runs, 'run')} of {length} rows or more, and calibrating on one "
        f"window a run at delta={needs.delta} needs {least:,}."
    )
    if needs.split == "runs":
        raise InputError(
            f"{cause} Give more runs, or set data.split=blocks for an approximate guarantee."
        )
    return False, Notes.warning(
        f"{cause} So it counts as one recording, for an approximate guarantee."
    )


def _before_test(log: Log, source: str, needs: Needs) -> Part:
    """Return the rows before the test part, which are cut into blocks."""
    whole = Part(log.segments)
    order = needs.order or 1
    length = order + needs.horizon
    test_share = needs.shares[-1:]
    wanted = _windows_for_blocks(needs, order, whole)
    rows = [wanted + length - 1, _LEAST_WINDOWS + needs.horizon - 1]
    _require_rows(log, source, least_total(rows, test_share), needs)
    fitted = in_time_order(log.segments, test_share)[0]
    tested = whole.between(fitted.rows - order, whole.rows)
    _require_windows(log, f"The fitting part of {source}", fitted, length, wanted)
    _require_windows(log, f"The test part of {source}", tested, length, _LEAST_WINDOWS)
    return fitted


def _windows_for_blocks(needs: Needs, order: int, whole: Part) -> int:
    """Return the fewest windows for blocks: each fold fits most, and all are scored."""
    return 2 * max(needs.windows(order, _channels(whole))["fitting"], needs.calibration)


def _channels(part: Part) -> int:
    first = part.segments[0]
    return int(first.inputs.shape[1] + first.outputs.shape[1])


def _require_rows(log: Log, source: str, least: int, needs: Needs) -> None:
    if (rows := Part(log.segments).rows) < least:
        raise InputError(
            f"{source} has {counted(rows, 'usable row')}, and {least:,} are needed at "
            f"order={needs.order or 'auto'}, horizon={needs.horizon} and delta={needs.delta}. "
            "Give a longer log, a shorter order or horizon, or a larger delta."
        )


def _require_windows(log: Log, name: str, part: Part, length: int, wanted: int) -> None:
    if part.count(length) < wanted:
        raise InputError(
            f"{name} has {part.count(length):,} unbroken windows of "
            f"{length} rows, and {wanted:,} are needed. Give more data, fewer gaps, "
            f"or a shorter order or horizon. {' '.join(log.warnings[-2:])}".rstrip()
        )

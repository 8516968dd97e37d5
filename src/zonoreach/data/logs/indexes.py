"""The clock in the index of a pandas object, and the check that its rows are consecutive.

pandas is loaded only to read an index.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs.clock import OFF, jumps, median_step, with_clock
from zonoreach.data.logs.numbers import CellError
from zonoreach.data.logs.pace import Pace
from zonoreach.data.logs.records import Layout
from zonoreach.data.logs.roles import is_clock_name, stated_unit
from zonoreach.data.logs.stamps import StampReader, is_stamp
from zonoreach.errors import InputError
from zonoreach.warning import warn

_RENUMBER = "If the rows are consecutive and the oldest is first, call reset_index(drop=True)."


@dataclass(frozen=True)
class Clock:
    """The times of some rows, or else their numbers."""

    name: str
    times: Array  # NaN where one is missing
    unit: float | None  # in seconds, if that is known
    counts: bool = False  # these are row numbers, which show gaps and order but no period
    thinned: bool = False  # these may be row numbers too, of which only some were kept


def clock_of(index: Any) -> Clock | None:
    """Return the clock in an index, or in its last level. None if the labels are neither kind."""
    import pandas as pd

    index = index.get_level_values(-1)
    if isinstance(index.dtype, pd.CategoricalDtype):
        index = pd.Index(index.tolist(), name=index.name)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    named = isinstance(index.name, str) and bool(index.name.strip())
    name = index.name if named else "time"
    kind = index.dtype.kind
    if kind == "M":
        index = pd.DatetimeIndex(pd.to_datetime(index, utc=True)).tz_convert(None)
        return Clock(name, (index.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"), 1.0)
    if kind == "m":
        return Clock(name, pd.TimedeltaIndex(index).to_numpy() / np.timedelta64(1, "s"), 1.0)
    if kind not in "iuf":
        return _text_clock(name, index)
    times = index.to_numpy(dtype=np.float64, na_value=np.nan)
    numbered = kind != "f" and not (named and is_clock_name(name))
    counts = numbered and _are_row_numbers(times)
    return Clock(name, times, stated_unit(name), counts, thinned=numbered and not counts)


def _are_row_numbers(labels: Array) -> bool:
    """Return whether two labels lie 1 apart, as pandas' do after rows are dropped or joined."""
    steps = np.diff(np.unique(labels))
    return not steps.size or bool(steps.min() == 1)


def _text_clock(name: str, index: Any) -> Clock | None:
    """Read a clock from dates and times that are held as text or as Python objects."""
    if not any(is_stamp(str(label)) for label in index[:5]):
        return None
    cells = [
        "" if missing else str(label) for label, missing in zip(index, index.isna(), strict=True)
    ]
    reader = StampReader(None, "", cells[:1000])
    try:
        return Clock(name, np.array([reader.one(cell) for cell in cells]), 1.0)
    except CellError:
        raise InputError(
            "The index mixes times with other labels. Convert it with pandas.to_datetime, or drop "
            "it with reset_index(drop=True)."
        ) from None


def check_clock(clock: Clock, layout: Layout, rows: int, what: str) -> None:
    """Refuse a gap, a reversed order or another sampling period within the last `rows` rows."""
    same_unit = clock.unit == layout.time_unit and (clock.unit or clock.name == layout.time)
    pace = Pace(layout, not same_unit, clock.unit)
    times = clock.times[-max(rows, pace.steps + 1) :]
    steps = np.diff(times, prepend=np.nan)
    used = np.arange(len(times)) > len(times) - rows  # the steps between the rows that count
    if np.isnan(times[-rows:]).any():
        raise InputError(f"The index of {what} lacks a time in its last {rows} rows. Fill it in.")
    if clock.counts and (restarts := used & (times == 0) & (steps <= 0)).any():
        newest_first = len(times) > 1 and (steps[1:] == -1).all()
        if not newest_first:
            warn(
                f"The index of {what} starts again at 0, so a gap there would not show. {_RENUMBER}"
            )
            used &= ~restarts
    renumber = _RENUMBER if clock.counts else ""
    # With one row needed, the order of the others still tells which is the newest.
    if (steps[used] < 0).any() or (rows == 1 and (steps < 0).sum() > (steps >= 0).sum() + 1):
        raise InputError(
            f"The index of {what} runs backwards. Put the oldest row first, with sort_index(). "
            + renumber
        )
    if layout.timeless:
        return
    jumped = (steps != 1) if clock.counts else _jumps(times, steps, used, pace)
    if (gaps := np.flatnonzero(jumped & used)).size:
        period = f", but the sampling period is {layout.period:g}" if layout.period else ""
        raise InputError(
            f"The index of {what} jumps by {steps[gaps[-1]]:g} within its last {rows} rows"
            f"{'' if clock.counts else period}. Give consecutive rows, one a sample. {renumber}"
        )
    if clock.thinned and layout.period is None:
        warn(
            f"The index of {what} moves by {steps[-1]:g} a row, and training had no times to "
            f"compare that with. Check that no rows are left out. {_RENUMBER}"
        )
    if not clock.counts:
        start = np.flatnonzero(jumped | ~(steps >= 0))[-1]
        pace.check_latest(times[start:], rows, f"The index of {what}")


def _jumps(times: Array, steps: Array, used: Mask, pace: Pace) -> Mask:
    """Mark the gaps by the training clock's standard. Another clock may also pass by its own."""
    layout = replace(pace.layout, tick=None) if pace.layout.resampled else pace.layout
    if pace.period:
        factor = pace.factor(median_step(steps))
        jumped = jumps(times * factor, steps * factor, layout)
        if not (pace.foreign and (jumped & used).any()):
            return jumped
    return jumps(times, steps, with_clock(layout, times, steps))


def check_aligned(clocks: Sequence[tuple[str, Clock]]) -> bool:
    """Refuse clocks that end at different times, and return whether all were comparable."""
    comparable = True
    for what, clock in clocks[1:]:
        first_what, first = clocks[0]
        if (clock.counts, clock.unit) != (first.counts, first.unit):
            comparable = False
            continue
        lead = clock.times[-1] - first.times[-1]
        if abs(lead) > OFF * median_step(np.diff(first.times[-100:])):
            raise InputError(
                f"The index of {what} ends {abs(lead):g} {'after' if lead > 0 else 'before'} "
                f"that of {first_what}. Cut both to end at the same sample."
            )
    return comparable

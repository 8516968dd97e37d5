"""Refusing a pandas history or plan whose index shows that its rows are not consecutive."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs.clock import OFF, jumps, with_clock
from zonoreach.data.logs.indexes import Clock
from zonoreach.data.logs.pace import Pace
from zonoreach.data.logs.records import Layout
from zonoreach.errors import InputError
from zonoreach.warning import warn

_RENUMBER = "If the rows are consecutive and the oldest is first, call reset_index(drop=True)."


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
    # With one row needed, the order of the others still tells which is the newest.
    if (steps[used] < 0).any() or (rows == 1 and (steps < 0).sum() > (steps >= 0).sum() + 1):
        raise InputError(
            f"The index of {what} runs backwards. Put the oldest row first, with sort_index(). "
            + _RENUMBER * clock.counts
        )
    if layout.timeless:
        return
    jumped = (steps != 1) if clock.counts else _jumps(times, steps, used, pace)
    if (gaps := np.flatnonzero(jumped & used)).size:
        period = f", but the sampling period is {layout.period:g}" if layout.period else ""
        raise InputError(
            f"The index of {what} jumps by {steps[gaps[-1]]:g} within its last {rows} rows"
            f"{'' if clock.counts else period}. Give consecutive rows, one a sample. "
            + _RENUMBER
            * clock.counts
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
    """Gaps by the training clock's standard. Another clock may also pass by its own."""
    layout = replace(pace.layout, tick=None) if pace.layout.resampled else pace.layout
    if pace.period:
        forward = steps[steps > 0]
        factor = pace.factor(float(np.median(forward)) if forward.size else 0)
        jumped = jumps(times * factor, steps * factor, layout)
        if not (pace.foreign and (jumped & used).any()):
            return jumped
    return jumps(times, steps, with_clock(layout, times, steps))


def check_aligned(clocks: Sequence[tuple[str, Clock]]) -> bool:
    """Refuse named clocks that end apart, and say whether all of them could be compared."""
    comparable = True
    for what, clock in clocks[1:]:
        first_what, first = clocks[0]
        if (clock.counts, clock.unit) != (first.counts, first.unit):
            comparable = False
            continue
        steps = np.diff(first.times[-100:])
        usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0
        if abs(lead := clock.times[-1] - first.times[-1]) > OFF * usual:
            raise InputError(
                f"The index of {what} ends {abs(lead):g} {'after' if lead > 0 else 'before'} "
                f"that of {first_what}. Cut both to end at the same sample."
            )
    return comparable

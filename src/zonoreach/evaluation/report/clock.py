"""The time axis of a plot that is drawn in steps ahead."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from zonoreach.data.logs.records import Now
from zonoreach.evaluation.report import canvas

_EPOCH, _DAY = datetime(1970, 1, 1, tzinfo=UTC), 86400.0
_UNDATED = 365 * _DAY  # stamps nearer to 1970 hold only a time of day


def mark_time(axes: Axes, now: Now | None) -> str:
    """Put ticks between the axes' limits, on the history's clock if it has one. Gives a label."""
    if now is None:
        canvas.whole_ticks(axes.xaxis)
        return "steps ahead"
    ends, name = axes.get_xlim(), now.name
    first, last = now.time + now.period * np.array(ends)
    if now.stamps:
        calendar: Any = dates  # which has no types
        locator = calendar.AutoDateLocator(UTC, minticks=3, maxticks=8)
        days = locator.tick_values(*(_EPOCH + timedelta(seconds=end) for end in (first, last)))
        days = days[(first <= days * _DAY) & (days * _DAY <= last)]
        times, labels = days * _DAY, calendar.ConciseDateFormatter(locator, UTC).format_ticks(days)
        if now.time > _UNDATED:
            name += f", from {_EPOCH + timedelta(seconds=first):%Y-%m-%d}"
    else:
        times = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(first, last))
        labels = [f"{time:.13g}" for time in times]
    axes.set_xticks((times - now.time) / now.period, labels)
    axes.axvline(0, color=canvas.SAMPLE, linewidth=0.8, zorder=0.8)
    axes.set_xlim(ends)
    return name

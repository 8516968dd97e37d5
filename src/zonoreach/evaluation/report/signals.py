"""The plot of a log: each signal over its rows, and where the log is split."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from zonoreach.arrays import Array
from zonoreach.evaluation.report import canvas

_COLOURS = {"input": "#e69f00", "output": "#0072b2"}
_MOST_PANELS = 24
_MOST_POINTS = 2000


def signals_figure(segments: Sequence[Array], roles: Mapping[str, str]) -> Figure:
    """Plot one panel a signal. `roles` says of each column whether it is input or output."""
    values = np.concatenate(segments)
    ends = np.cumsum([len(segment) for segment in segments])
    names = [*roles][-_MOST_PANELS:]
    key = {role: canvas.stroke(_COLOURS[role]) for role in dict.fromkeys(roles.values())}
    if len(ends) > 1:
        key["new segment"] = canvas.stroke(canvas.ALERT, ":")
    columns = 1 if len(names) <= 4 else 2
    figure, grid = canvas.panels(math.ceil(len(names) / columns), columns, key, height=1.4)
    # The extremes of each stretch are drawn, so that thinning hides no spike.
    starts = np.arange(0, len(values), math.ceil(len(values) / _MOST_POINTS))
    for axes, name, column in zip(grid, names, values.T[-len(names) :], strict=False):
        extremes = [pick.reduceat(column, starts) for pick in (np.minimum, np.maximum)]
        points = np.column_stack(extremes).ravel()
        axes.plot(np.repeat(starts + 1, 2), points, color=_COLOURS[roles[name]], linewidth=0.9)
        cuts = ends[:-1][:: math.ceil(len(ends) / _MOST_POINTS)] + 0.5
        axes.vlines(
            cuts,
            0,
            1,
            transform=axes.get_xaxis_transform(),
            linewidth=1,
            zorder=1,
            color=canvas.ALERT,
            linestyle=":",
            alpha=0.9 if len(ends) < 30 else 0.3,
        )
        axes.set_xlim(0, len(values) + 1)
        canvas.whole_ticks(axes.xaxis)
        canvas.label(axes, "usable rows", title=name)
    for spare in grid[len(names) :]:
        spare.remove()
    return figure

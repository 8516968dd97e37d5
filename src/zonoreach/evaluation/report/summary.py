"""A sweep's files: summary.csv, summary.tex and summary.html with its plots."""

import os
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zonoreach.arrays import Array, Indices, Mask
from zonoreach.evaluation.report import canvas
from zonoreach.evaluation.report.charts import COVERAGE_REACH, widths_in_view
from zonoreach.evaluation.report.methods import in_order, method
from zonoreach.evaluation.report.page import render_page
from zonoreach.evaluation.report.sweep import Group, Spread, Sweep
from zonoreach.evaluation.report.sweep_table import sweep_csv, sweep_latex
from zonoreach.evaluation.report.text import shortened
from zonoreach.storage import write_atomically

_GROUPS_A_FIGURE = 12
_MOST_PLOTTED = 60
_LANE = 0.7  # the share of a group's row that its methods spread over


def write_summary(folder: Path, sweep: Sweep) -> None:
    """Write the three summary files into `folder`."""
    write_atomically(folder / "summary.csv", sweep_csv(sweep))
    write_atomically(folder / "summary.tex", sweep_latex(sweep))
    plotted = sweep.groups[:_MOST_PLOTTED]
    images = [
        canvas.render(_figure(plotted[start : start + _GROUPS_A_FIGURE], start + 1))
        for start in range(0, len(plotted), _GROUPS_A_FIGURE)
    ]
    links = {
        job.folder: quote(Path(os.path.relpath(job.folder / "report.html", folder)).as_posix())
        for group in sweep.groups
        for job in group.jobs
        if (job.folder / "report.html").exists()
    }
    page = render_page("summary.html", sweep=sweep, images=images, plotted=plotted, links=links)
    write_atomically(folder / "summary.html", page)


def _figure(groups: Sequence[Group], first: int) -> Figure:
    """Plot one row a group, numbered from `first` as in the table, with one lane a method."""
    names = in_order(entry.method for group in groups for entry in group.methods)
    widths, coverages = np.full((2, 2, len(names), len(groups)), np.nan)  # mean and deviation
    for row, group in enumerate(groups):
        for entry in group.methods:
            widths[:, names.index(entry.method), row] = _mean_and_deviation(entry.width)
            coverages[:, names.index(entry.method), row] = _mean_and_deviation(entry.coverage)
    targets = np.array([1 - (group.jobs[0].delta or 0) for group in groups])
    key = {name: canvas.dot(method(name).colour) for name in names}
    key |= {"target coverage": canvas.stroke(canvas.ALERT, ":")}
    height = max(1.4, len(groups) * max(0.55, 0.085 * len(names)))
    figure, (left, right) = canvas.panels(1, 2, dict(key), height, left=2.3, gap=0.4)

    # Each group is judged alone, since groups may have different units.
    shown = np.hstack([widths_in_view(widths[0][:, [row]]) for row in range(len(groups))])
    low, high = (1.0, 1.0) if np.isnan(shown).all() else (np.nanmin(shown), np.nanmax(shown))
    canvas.log_scale(left, "x", float(low), float(high))
    _draw_lanes(left, names, widths, ~np.isnan(shown), np.where(widths[0] > 0, 1, -1))

    near = coverages[0] >= targets - COVERAGE_REACH
    span = 1 - min(targets.min(), (coverages[0] - coverages[1])[near].min(initial=1))
    right.set_xlim(1 - 1.2 * span, 1 + 0.08 * span)
    rows = np.arange(len(groups))
    right.vlines(targets, rows - 0.5, rows + 0.5, color=canvas.ALERT, linestyle=":", linewidth=1.2)
    _draw_lanes(right, names, coverages, near, np.full(near.shape, -1))
    canvas.percent_ticks(right.xaxis)

    titles = [_title(first + row, group) for row, group in enumerate(groups)]
    left.set_yticks(rows, titles, parse_math=False, color=canvas.INK)
    canvas.label(left, title="Mean width (log scale)")
    canvas.label(right, title="Mean coverage")
    return figure


def _mean_and_deviation(spread: Spread) -> tuple[float, float]:
    return spread.mean, spread.deviation or 0.0


def _draw_lanes(
    axes: Axes, names: Sequence[str], values: Array, shown: Mask, sides: Indices
) -> None:
    """Draw points with error bars. A value not `shown` is an arrow at the edge in `sides`."""
    means, deviations = values
    rows = np.arange(means.shape[1])
    edges = axes.get_yaxis_transform()
    for lane, name in enumerate(names):
        places = rows + _LANE * ((lane + 0.5) / len(names) - 0.5)
        colour = method(name).colour
        seen = shown[lane]
        mean, deviation = means[lane, seen], deviations[lane, seen]
        axes.hlines(places[seen], mean - deviation, mean + deviation, color=colour, linewidth=1.2)
        axes.plot(mean, places[seen], "o", color=colour, markersize=4.5)
        for side, edge, marker in ((-1, 0.015, "<"), (1, 0.985, ">")):
            ys = places[~seen & ~np.isnan(means[lane]) & (sides[lane] == side)]
            axes.plot(np.full(len(ys), edge), ys, marker, color=colour, ms=5, transform=edges)
    for row in rows[::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="#f6f8fa", zorder=0)
    axes.set(ylim=(len(rows) - 0.5, -0.5), yticks=[])
    axes.grid(False, axis="y")


def _title(place: int, group: Group) -> str:
    lines = [shortened(f"{key}={value}", 28) for key, value in group.settings.items()]
    if len(lines) > 3:
        lines[2:] = ["…"]
    return f"#{place}  " + "\n".join(lines)

"""Tubes over time: the example query, and the last-step prediction along a log."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from zonoreach.arrays import Array
from zonoreach.evaluation.report import canvas
from zonoreach.evaluation.report.bands import Band, View, draw_band, out_of_view
from zonoreach.evaluation.report.canvas import ALERT, INK, MUTED, SAMPLE
from zonoreach.evaluation.report.methods import Metrics, in_order, method
from zonoreach.evaluation.report.pictures import Pictures, Trace
from zonoreach.evaluation.report.plane import MOST_OUTPUTS

_MOST_RUNS = 40
# The trace marks the misses of the first of these that it has.
_FOLLOWED = ("kept_model_adaptive", "kept_model", "linear_adaptive", "linear")


def tubes_figure(metrics: Metrics, pictures: Pictures, families: dict[str, list[str]]) -> Figure:
    """Plot one row an output and one column a family of methods, each on its own scale."""
    outputs = metrics["outputs"][:MOST_OUTPUTS]
    ahead = np.asarray(metrics["steps"], dtype=float)
    before = ahead[0] + np.arange(-pictures.context.shape[0], 0)
    many = len(pictures.samples) > 1
    key = canvas.method_key(in_order(name for names in families.values() for name in names))
    if many:
        key |= {"context sets": canvas.dot(MUTED, "|"), "test runs": canvas.stroke(SAMPLE)}
    else:
        key |= {"realised output": canvas.dot(INK)}
    figure, grid = canvas.panels(len(outputs), len(families), key, height=2.0)
    cells = [(output, title) for output in range(len(outputs)) for title in families]
    for axes, (output, title) in zip(grid, cells, strict=True):
        runs = pictures.samples[:, :, output]
        context = Band.of(pictures.context, output)
        bands = {name: Band.of(pictures.tubes[name], output) for name in families[title]}
        view = View.around(np.concatenate([runs.ravel(), context.lower, context.upper]), bands)
        steps = np.concatenate([before, ahead])
        axes.axvspan(steps[0] - 0.5, ahead[0] - 0.5, color="#f5f7f9", zorder=0)
        if many:
            lines = [np.stack([steps, run], axis=1) for run in runs[:_MOST_RUNS]]
            axes.add_collection(LineCollection(lines, color=SAMPLE, linewidth=0.4, alpha=0.6))
            axes.vlines(before, context.lower, context.upper, color=MUTED, linewidth=2)
        else:
            axes.plot(steps, runs.T, "o-", color=INK, linewidth=0.8, markersize=2.5, zorder=5)
        _draw_bands(axes, ahead, bands, view)
        axes.set_xlim(steps[0] - 0.5, steps[-1] + 0.5)
        canvas.label(axes, "step", outputs[output], title if output == 0 else "")
    return figure


def trace_figure(metrics: Metrics, trace: Trace) -> Figure:
    """Plot one method's tube over the outcomes, and every tube relative to its centre.

    A good tube is thinner than the line that draws the signal, hence the second panel.
    """
    outputs = metrics["outputs"][:MOST_OUTPUTS]
    names = in_order(trace.tubes)
    followed = next((name for name in _FOLLOWED if name in names), names[0])
    rows = np.arange(len(trace.outcomes), dtype=float)
    key = canvas.method_key(names)
    key |= {"measured": canvas.stroke(INK), f"outside {followed}": canvas.dot(ALERT)}
    figure, grid = canvas.panels(len(outputs), 2, key, height=2.0)
    for output, output_name in enumerate(outputs):
        outcomes = trace.outcomes[:, output]
        bands = {name: Band.of(trace.tubes[name], output) for name in names}
        missed = (outcomes < bands[followed].lower) | (outcomes > bands[followed].upper)
        centre = np.nan_to_num(trace.tubes[followed].center[:, output], posinf=0, neginf=0)
        relative = {
            name: Band(band.lower - centre, band.upper - centre) for name, band in bands.items()
        }
        sides = [
            (outcomes, {followed: bands[followed]}, "Tube and measurement"),
            (outcomes - centre, relative, f"Relative to the centre of {followed}"),
        ]
        for side, (line, shown, title) in enumerate(sides):
            axes = grid[2 * output + side]
            _draw_bands(axes, rows, shown, View.around(line, shown))
            axes.plot(rows, line, color=INK, linewidth=0.6, zorder=4)
            axes.plot(rows[missed], line[missed], "o", color=ALERT, markersize=3, zorder=5)
            axes.set_xlim(-0.5, len(rows) - 0.5)
            canvas.label(axes, "test row", output_name, title if output == 0 else "")
    return figure


def _draw_bands(axes: Axes, steps: Array, bands: dict[str, Band], view: View) -> None:
    remarks = []
    for name, band in bands.items():
        off_scale = out_of_view(name, steps, band, view)
        draw_band(axes, steps, band, view, method(name), alpha=0 if off_scale else 0.07)
        remarks += off_scale
    axes.set_ylim(view.low - 0.1 * len(remarks) * view.span, view.high)
    canvas.remark(axes, remarks)
    canvas.whole_ticks(axes.xaxis)

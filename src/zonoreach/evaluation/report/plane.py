"""Predicted sets in the output plane, over sampled outputs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from zonoreach.arrays import Array, evenly
from zonoreach.evaluation.report.bands import Band, View
from zonoreach.evaluation.report.canvas import INK, SAMPLE, dot, label, method_key, panels, remark
from zonoreach.evaluation.report.methods import Metrics, method
from zonoreach.evaluation.report.pictures import Pictures
from zonoreach.evaluation.report.text import number
from zonoreach.sets import Zonotope

MOST_OUTPUTS = 4
_ALGORITHM1 = "matrix_zonotope"


def plane_figure(metrics: Metrics, pictures: Pictures, names: Sequence[str]) -> Figure:
    """Plot the named methods' sets at the first, a middle and the last step.

    Outputs are paired, one row a pair. A single output has intervals in place of sets. Algorithm
    1's sets dwarf the others, so they get the first row, and the other rows leave them out.
    """
    steps = metrics["steps"]
    outputs = metrics["outputs"][:MOST_OUTPUTS]
    shown = evenly(len(steps), 3).tolist()
    pairs = [(0, 1)] if len(outputs) <= 2 else [(0, 1), (len(outputs) - 2, len(outputs) - 1)]
    others = [name for name in names if name != _ALGORITHM1]
    rows = [(pairs[0], list(names))] if _ALGORITHM1 in names else []
    if others:
        rows += [(pair, others) for pair in pairs]
    outcomes = pictures.samples[:, -len(steps) :]
    many = len(outcomes) > 1
    key = method_key(names) | (
        {"test runs": dot(SAMPLE)} if many else {"realised output": dot(INK, "X")}
    )
    if len(outputs) > 1:
        figure, grid = panels(len(rows), len(shown), key, height=2.35)
    else:
        figure, grid = panels(len(rows), len(shown), {}, 0.6 + 0.3 * len(names), left=1.6, gap=0.4)
    cells = [(*row, index) for row in rows for index in shown]
    for axes, ((x, y), drawn, index) in zip(grid, cells, strict=True):
        sets = {name: pictures.tubes[name][index] for name in drawn}
        whole = _ALGORITHM1 in drawn
        title = f"Step {steps[index]}"
        if _ALGORITHM1 in names and not whole:
            title += ", close up"
        if len(outputs) > 1:
            flat = {name: zonotope.project([x, y]) for name, zonotope in sets.items()}
            draw_sets(axes, flat, outcomes[:, index][:, [x, y]], whole)
            label(axes, outputs[x], outputs[y], title)
            continue
        draw_intervals(axes, sets, outcomes[:, index, 0], whole)
        label(axes, outputs[0], title=title)
        if index == 0:
            lanes = ["test runs" if many else "realised output", *drawn]
            axes.set_yticks(range(len(lanes)), lanes, color=INK, parse_math=False)
            axes.grid(False, axis="y")
    return figure


def outline(name: str, sets: Zonotope) -> Polygon:
    """Return one set in the plane as a polygon, in the style of the method `name`."""
    look = method(name)
    return Polygon(
        sets.vertices(),
        facecolor=to_rgba(look.colour, 0.05),
        edgecolor=look.colour,
        linestyle=look.line,
        linewidth=1.4,
        zorder=3,
    )


def draw_sets(axes: Axes, sets: dict[str, Zonotope], points: Array, whole: bool = False) -> None:
    """Draw sets in the plane over points. With `whole`, the view holds every bounded set."""
    bands = [{name: Band.of(zonotope, side) for name, zonotope in sets.items()} for side in (0, 1)]
    x_view, y_view = (_view(points[:, side], bands[side], whole) for side in (0, 1))
    remarks = []
    for name, zonotope in sets.items():
        if not (x_view.holds(bands[0][name]) & y_view.holds(bands[1][name])).all():
            remarks.append(f"{name}: {_too_wide([side[name] for side in bands])}")
            continue
        axes.add_artist(outline(name, zonotope))
    draw_points(axes, points[:, 0], points[:, 1])
    room = 0.09 * len(remarks) * y_view.span  # for the remarks
    axes.set(xlim=(x_view.low, x_view.high), ylim=(y_view.low - room, y_view.high))
    remark(axes, remarks)


def draw_intervals(
    axes: Axes, sets: dict[str, Zonotope], points: Array, whole: bool = False
) -> None:
    """Draw one output's intervals, one lane a method, below a lane of points."""
    bands = {name: Band.of(zonotope, 0) for name, zonotope in sets.items()}
    view = _view(points, bands, whole)
    for row, (name, band) in enumerate(bands.items(), start=1):
        colour = method(name).colour
        if view.holds(band).all():
            ends = [band.lower[0], band.upper[0]]
            axes.plot(ends, [row, row], method(name).line, color=colour, marker="|", markersize=10)
        else:
            note = _too_wide([band])
            axes.text(view.low + 0.02 * view.span, row, note, va="center", size=7.5, color=colour)
    draw_points(axes, points, np.linspace(-0.3, 0.3, len(points) + 2)[1:-1])
    if len(points) == 1:
        axes.axvline(points[0], color=INK, linewidth=0.6)
    axes.set(xlim=(view.low, view.high), ylim=(len(bands) + 0.6, -0.6), yticks=[])


def _view(points: Array, bands: dict[str, Band], whole: bool) -> View:
    ends = [end for band in bands.values() for end in (band.lower, band.upper) if whole]
    return View.around(np.concatenate([points, *ends]), bands)


def draw_points(axes: Axes, x: Array, y: Array) -> None:
    if len(x) > 1:
        axes.plot(x, y, "o", color=SAMPLE, markersize=2.2, markeredgewidth=0, zorder=2)
    else:
        axes.plot(x, y, "X", color=INK, markersize=7, markeredgewidth=0, zorder=5)


def _too_wide(sides: Sequence[Band]) -> str:
    width = max(float(side.width[0]) for side in sides)
    return f"off scale, {number(width, 2)} wide" if np.isfinite(width) else "unbounded"

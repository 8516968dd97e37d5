"""The paper's figures: predicted sets in the output plane, over sampled outputs."""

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


def plane_figure(metrics: Metrics, pictures: Pictures, names: Sequence[str]) -> Figure:
    """The named methods' sets at the first, a middle and the last step.

    Outputs are paired, one row a pair. A single output has intervals in place of sets.
    """
    steps, outputs = metrics["steps"], metrics["outputs"][:MOST_OUTPUTS]
    shown = evenly(len(steps), 3).tolist()
    pairs = [(0, 1)] if len(outputs) <= 2 else [(0, 1), (len(outputs) - 2, len(outputs) - 1)]
    outcomes = pictures.samples[:, -len(steps) :]
    many = len(outcomes) > 1
    key = method_key(names) | (
        {"test runs": dot(SAMPLE)} if many else {"realised output": dot(INK, "X")}
    )
    if len(outputs) > 1:
        figure, grid = panels(len(pairs), len(shown), key, height=2.35)
    else:
        figure, grid = panels(1, len(shown), {}, 0.6 + 0.3 * len(names), left=1.6, gap=0.4)
    cells = [(pair, index) for pair in pairs for index in shown]
    for axes, ((x, y), index) in zip(grid, cells, strict=True):
        sets = {name: pictures.tubes[name][index] for name in names}
        title = f"Step {steps[index]}"
        if len(outputs) == 1:
            draw_intervals(axes, sets, outcomes[:, index, 0])
            label(axes, outputs[0], title=title)
        else:
            flat = {name: zonotope.project([x, y]) for name, zonotope in sets.items()}
            draw_sets(axes, flat, outcomes[:, index][:, [x, y]])
            label(axes, outputs[x], outputs[y], title)
    if len(outputs) == 1:
        lanes = ["test runs" if many else "realised output", *names]
        grid[0].set_yticks(range(len(lanes)), lanes, color=INK, parse_math=False)
        grid[0].grid(False, axis="y")
    return figure


def draw_sets(axes: Axes, sets: dict[str, Zonotope], points: Array, whole: bool = False) -> None:
    """With `whole`, the view holds every bounded set, however large."""
    bands = [{name: Band.of(zonotope, side) for name, zonotope in sets.items()} for side in (0, 1)]
    across, up = (_view(points[:, side], bands[side], whole) for side in (0, 1))
    hidden = []
    for name, zonotope in sets.items():
        if not (across.holds(bands[0][name]) & up.holds(bands[1][name])).all():
            hidden.append(f"{name}: {_too_wide([side[name] for side in bands])}")
            continue
        look = method(name)
        outline = Polygon(
            zonotope.vertices(),
            facecolor=to_rgba(look.colour, 0.05),
            edgecolor=look.colour,
            linestyle=look.line,
            linewidth=1.4,
            zorder=3,
        )
        axes.add_artist(outline)
    _draw_points(axes, points[:, 0], points[:, 1])
    room = 0.09 * len(hidden) * up.span  # for the remarks
    axes.set(xlim=(across.low, across.high), ylim=(up.low - room, up.high))
    remark(axes, hidden)


def draw_intervals(
    axes: Axes, sets: dict[str, Zonotope], points: Array, whole: bool = False
) -> None:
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
    _draw_points(axes, points, np.linspace(-0.3, 0.3, len(points) + 2)[1:-1])
    if len(points) == 1:
        axes.axvline(points[0], color=INK, linewidth=0.6)
    axes.set(xlim=(view.low, view.high), ylim=(len(bands) + 0.6, -0.6), yticks=[])


def _view(points: Array, bands: dict[str, Band], whole: bool) -> View:
    ends = [end for band in bands.values() for end in (band.lower, band.upper) if whole]
    return View.around(np.concatenate([points, *ends]), bands)


def _draw_points(axes: Axes, x: Array, y: Array) -> None:
    if len(x) > 1:
        axes.plot(x, y, "o", color=SAMPLE, markersize=2.2, markeredgewidth=0, zorder=2)
    else:
        axes.plot(x, y, "X", color=INK, markersize=7, markeredgewidth=0, zorder=5)


def _too_wide(sides: Sequence[Band]) -> str:
    width = max(float(side.width[0]) for side in sides)
    return f"off scale, {number(width, 2)} wide" if np.isfinite(width) else "unbounded"

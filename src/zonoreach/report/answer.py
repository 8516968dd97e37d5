"""The plot of one query's answer: the history, the tubes and the limits."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from zonoreach.arrays import Array
from zonoreach.errors import InputError
from zonoreach.report import canvas
from zonoreach.report.bands import Band, View, draw_band, out_of_view
from zonoreach.report.canvas import ALERT, INK
from zonoreach.report.methods import METHODS, Method
from zonoreach.report.text import shortened
from zonoreach.sets import Zonotope
from zonoreach.storage import write_atomically

_KINDS = ("png", "svg", "pdf")
_COLOURS = ("#0072b2", "#009e73", "#e69f00", "#6a3fb5", "#cc79a7")
_LIMIT_REACH = 2  # a limit further than this many spans from the tubes would flatten them


def plot_answer(
    path: Path,
    names: Sequence[str],
    history: Array,
    tubes: Mapping[str, Zonotope],
    limits: Mapping[str, tuple[float, float]],
) -> None:
    """Draw one panel an output, as PNG, SVG or PDF by the suffix of `path`.

    `history` is (rows, n_y), oldest first; `tubes` maps a label to sets of shape (horizon,);
    `limits` maps an output's name to its (lower, upper), either of which may be infinite.
    """
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _KINDS:
        raise InputError(f"Cannot plot to {path}. End the name in .png, .svg or .pdf.")
    horizon = max((tube.shape[0] for tube in tubes.values()), default=1)
    recent = history[-max(2 * horizon, 10) :]
    looks = {
        label: METHODS.get(label, Method("", _COLOURS[place % len(_COLOURS)]))
        for place, label in enumerate(tubes)
    }
    key = {"history": canvas.dot(INK)}
    key |= {label: canvas.stroke(look.colour, look.line) for label, look in looks.items()}
    if any(math.isfinite(end) for ends in limits.values() for end in ends):
        key["limits"] = canvas.stroke(ALERT, "--")
    figure, grid = canvas.signal_panels(len(names), key)
    for output, name in enumerate(names):
        bands = {label: Band.of(tube, output) for label, tube in tubes.items()}
        ends = limits.get(name, (-math.inf, math.inf))
        draw_output(grid[output], recent[:, output], bands, looks, ends)
        grid[output].set_xlim(0.5 - len(recent), horizon + 0.5)
        canvas.label(grid[output], "steps ahead", name)
    write_atomically(path, canvas.render(figure, kind))


def draw_output(
    axes: Axes,
    history: Array,
    bands: dict[str, Band],
    looks: dict[str, Method],
    limits: tuple[float, float],
) -> None:
    natural = View.around(history, bands)
    reach = _LIMIT_REACH * natural.span
    near = [end for end in limits if natural.low - reach <= end <= natural.high + reach]
    view = View.around(np.array([natural.low, natural.high, *near]), {})
    remarks = [
        f"{side} limit {end:g}: off scale"
        for side, end in zip(("lower", "upper"), limits, strict=True)
        if math.isfinite(end) and end not in near
    ]
    for label, band in bands.items():
        steps = np.arange(1.0, len(band.lower) + 1)
        draw_band(axes, steps, band, view, looks[label], alpha=0.14)
        remarks += out_of_view(shortened(label, 30), steps, band, view)
    for end in near:
        axes.axhline(end, color=ALERT, linestyle="--", linewidth=1.2, zorder=4)
    axes.plot(np.arange(1 - len(history), 1), history, "o-", color=INK, linewidth=1, markersize=3)
    axes.set_ylim(view.low - 0.08 * len(remarks) * view.span, view.high)
    canvas.whole_ticks(axes.xaxis)
    canvas.remark(axes, remarks)

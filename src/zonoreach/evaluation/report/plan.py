"""The plot of a wanted plan beside the one that was found: their tubes, and their inputs."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from zonoreach.arrays import Array
from zonoreach.evaluation.report import canvas
from zonoreach.evaluation.report.answer import draw_output
from zonoreach.evaluation.report.bands import Band
from zonoreach.evaluation.report.canvas import ALERT, INK
from zonoreach.evaluation.report.methods import Line, Method
from zonoreach.sets import Zonotope
from zonoreach.storage import write_atomically

_COLOURS = ("#e69f00", "#0072b2")
_LINES: tuple[Line, ...] = ("-", ":")


def plot_plans(
    path: Path,
    outputs: Mapping[str, Array],
    inputs: Mapping[str, Array],
    plans: Mapping[str, Array],
    tubes: Mapping[str, Mapping[str, Zonotope]],
    limits: Mapping[str, tuple[float, float]],
) -> None:
    """Draw one panel a signal, in the format that the suffix of `path` names.

    `outputs` and `inputs` map a name to its history. `plans` maps each of at most two labels to a
    plan (horizon, n_u), and `tubes` maps the same labels to at most two kinds of sets (horizon,).
    """
    horizon = max(len(plan) for plan in plans.values())
    shown, colours = max(horizon, 10), dict(zip(plans, _COLOURS, strict=False))
    sets, looks = {}, {}
    for label, kinds in tubes.items():
        for (kind, tube), line in zip(kinds.items(), _LINES, strict=False):
            sets[f"{label}, {kind}"] = tube
            looks[f"{label}, {kind}"] = Method("", colours[label], line)
    key = {"history": canvas.dot(INK), "limits": canvas.stroke(ALERT, "--")}
    key |= {label: canvas.stroke(look.colour, look.line) for label, look in looks.items()}
    names = [*outputs, *inputs]
    figure, grid = canvas.signal_panels(len(names), key)
    for index, (name, past) in enumerate(outputs.items()):
        bands = {label: Band.of(tube, index) for label, tube in sets.items()}
        ends = limits.get(name, (-math.inf, math.inf))
        draw_output(grid[index], past[-shown:], bands, looks, ends)
    for index, past in enumerate(inputs.values()):
        axes, recent = grid[len(outputs) + index], past[-shown:]
        axes.stairs(recent, np.arange(1 - len(recent), 2), baseline=None, color=INK)
        for order, (label, plan) in enumerate(plans.items()):
            edges, width = np.arange(1, horizon + 2), 3.0 - 1.5 * order  # both stay visible
            axes.stairs(plan[:, index], edges, baseline=None, color=colours[label], linewidth=width)
        axes.use_sticky_edges = False
        canvas.whole_ticks(axes.xaxis)
    rows = min(shown, max(len(past) for past in outputs.values()))
    for axes, name in zip(grid, names, strict=True):
        axes.set_xlim(0.5 - rows, horizon + 1)
        canvas.label(axes, "steps ahead", name)
    write_atomically(path, canvas.render(figure, path.suffix.lower().removeprefix(".")))

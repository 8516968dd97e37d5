"""The plot of one query's answer: the history, the tubes, the limits and the inputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from zonoreach.arrays import Array, evenly
from zonoreach.data.logs.names import counted
from zonoreach.data.logs.records import Now
from zonoreach.errors import InputError
from zonoreach.evaluation.report import canvas
from zonoreach.evaluation.report.bands import Band, Hulls, View, draw_band, out_of_view
from zonoreach.evaluation.report.canvas import ALERT, INK
from zonoreach.evaluation.report.methods import METHODS, Method
from zonoreach.evaluation.report.text import shortened
from zonoreach.sets import Zonotope
from zonoreach.storage import write_atomically

LimitEnds = tuple[float | Array, float | Array]  # each a number, or one for every step

_KINDS = ("png", "svg", "pdf")
_COLOURS = ("#0072b2", "#009e73", "#e69f00", "#6a3fb5", "#cc79a7")
_PLANE_REACH = 20  # a set this many times as wide as the smallest would hide its shape
_LIMIT_REACH = 2  # a limit further than this many spans from the tubes would flatten them
_MOST_DOTS = 100  # steps across a panel. With more, the dots of the history run together
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = 86400.0  # seconds
_UNDATED = 365 * _DAY  # stamps nearer to 1970 hold only a time of day


@dataclass(frozen=True, eq=False)
class Inputs:
    names: Sequence[str]
    history: Array  # (rows, n_u)
    plans: Mapping[str, Zonotope]  # each (steps,). A tube labelled "PLAN, ..." shares its colour


def plot_answer(
    path: Path,
    names: Sequence[str],
    history: Array,
    tubes: Mapping[str, Hulls],
    limits: Mapping[str, LimitEnds],
    inputs: Inputs | None = None,
    now: Now | None = None,
) -> None:
    """Draw one panel an output and one an input, as PNG, SVG or PDF by the suffix of `path`.

    `history` is (rows, n_y), oldest first; `tubes` maps a label to sets of shape (horizon,);
    `limits` maps an output's name to its (lower, upper), either of which may be infinite.
    """
    inputs = inputs or Inputs((), history[:, :0], {})
    kind = _kind(path)
    looks = _looks(tubes, list(inputs.plans))
    horizon = max((len(tube.lower) for tube in tubes.values()), default=1)
    recent = history[-_history_rows(horizon) :]
    key = {"history": canvas.dot(INK) if _dotted(len(recent), horizon) else canvas.stroke(INK)}
    key |= {label: canvas.stroke(look.colour, look.line) for label, look in looks.items()}
    if any(np.isfinite(end).any() for ends in limits.values() for end in ends):
        key["limits"] = canvas.stroke(ALERT, "--")
    figure, grid = canvas.signal_panels(len(names) + len(inputs.names), key)
    for output, name in enumerate(names):
        bands = {label: Band.of(tube, output) for label, tube in tubes.items()}
        ends = limits.get(name, (-math.inf, math.inf))
        _draw_output(grid[output], recent[:, output], bands, looks, ends)
    for index, axes in enumerate(grid[len(names) :]):
        plans = [Band.of(plan, index) for plan in inputs.plans.values()]
        _draw_input(axes, inputs.history[-len(recent) :, index], plans)
    for axes, name in zip(grid, [*names, *inputs.names], strict=True):
        axes.set_xlim(0.5 - len(recent), horizon + (1 if inputs.names else 0.5))
        canvas.label(axes, _mark_time(axes, now), name)
    write_atomically(path, canvas.render(figure, kind))


def _mark_time(axes: Axes, now: Now | None) -> str:
    """Put ticks on the time axis, by the history's clock if it has one, and return its label."""
    if now is None:
        canvas.whole_ticks(axes.xaxis)
        return "steps ahead"
    name = now.name
    ends = axes.get_xlim()
    first, last = now.time + now.period * np.array(ends)
    if now.stamps:
        calendar: Any = dates  # which has no types
        locator = calendar.AutoDateLocator(UTC, minticks=3, maxticks=8)
        days = locator.tick_values(*(_EPOCH + timedelta(seconds=end) for end in (first, last)))
        days = days[(first <= days * _DAY) & (days * _DAY <= last)]
        times = days * _DAY
        labels = calendar.ConciseDateFormatter(locator, UTC).format_ticks(days)
        if now.time > _UNDATED:
            name += f", from {_EPOCH + timedelta(seconds=first):%Y-%m-%d}"
    else:
        times = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(first, last))
        labels = [f"{time:.13g}" for time in times]
    axes.set_xticks((times - now.time) / now.period, labels)
    axes.axvline(0, color=canvas.SAMPLE, linewidth=0.8, zorder=0.8)
    axes.set_xlim(ends)
    return name


def _history_rows(horizon: int) -> int:
    """Return the rows of history to show: twice a short horizon, or a third of a long one."""
    return max(10, min(2 * horizon, 40), horizon // 3)


def _dotted(rows: int, horizon: int) -> bool:
    """Whether each row of the history gets a dot. A single row would not show without."""
    return rows == 1 or rows + horizon <= _MOST_DOTS


def plot_plane(
    path: Path,
    names: Sequence[str],
    tubes: Mapping[str, Zonotope],
    lines: Sequence[tuple[Array, Array]],
) -> None:
    """Draw sets of two outputs at the first, a middle and the last step.

    Each of the `lines` is the normal of a limit, and its offset at each step.
    """
    kind = _kind(path)
    looks = _looks(tubes)
    key = {label: canvas.stroke(look.colour, look.line) for label, look in looks.items()}
    if lines:
        key["limits"] = canvas.stroke(ALERT, "--")
    steps = evenly(next(iter(tubes.values())).shape[0], 3)
    figure, grid = canvas.panels(1, len(steps), key, height=2.6)
    for axes, step in zip(grid, steps, strict=True):
        limits = [(normal, offsets[step]) for normal, offsets in lines]
        _draw_plane(axes, {label: tube[step] for label, tube in tubes.items()}, looks, limits)
        title = f"{step + 1} steps ahead" if step else "1 step ahead"
        canvas.label(axes, names[0], names[1], title)
    write_atomically(path, canvas.render(figure, kind))


def _draw_plane(
    axes: Axes,
    sets: dict[str, Zonotope],
    looks: dict[str, Method],
    lines: Sequence[tuple[Array, float]],
) -> None:
    bounded = {label: z for label, z in sets.items() if np.isfinite([z.lower, z.upper]).all()}
    remarks = [f"{shortened(label, 30)}: unbounded" for label in sets if label not in bounded]
    least = np.min([z.radius for z in bounded.values()] or [np.ones(2)], axis=0)
    corners = []
    for label, zonotope in bounded.items():
        if (zonotope.radius > _PLANE_REACH * least).any():
            remarks.append(f"{shortened(label, 30)}: off scale")
            continue
        look = looks[label]
        fill = to_rgba(look.colour, 0.14)
        axes.fill(*zonotope.vertices().T, fc=fill, ec=look.colour, ls=look.line, lw=1.4, zorder=3)
        corners += [zonotope.lower, zonotope.upper]
    if corners:
        view = Zonotope.interval(np.min(corners, axis=0), np.max(corners, axis=0)).scaled(1.25)
        off_scale = 0
        for normal, offset in lines:
            # In coordinates that make the view a unit square, the limit is scaled · x = room.
            scaled = normal * view.radius
            room = offset - normal @ view.center
            if not abs(room) < np.abs(scaled).sum():
                off_scale += 1
                continue
            foot = room * scaled / (scaled @ scaled)
            along = np.array([-scaled[1], scaled[0]]) / np.abs(scaled).max()
            ends = view.center + view.radius * np.array([foot, foot + along])
            axes.axline(*ends, color=ALERT, linestyle="--", linewidth=1.2, zorder=4)
        if off_scale:
            remarks.append(f"{counted(off_scale, 'limit')} off scale")
        low = view.lower[1] - 0.16 * len(remarks) * view.radius[1]
        axes.set(xlim=(view.lower[0], view.upper[0]), ylim=(low, view.upper[1]))
    canvas.remark(axes, remarks)


def _kind(path: Path) -> str:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _KINDS:
        raise InputError(f"Cannot plot to {path}. End the name in .png, .svg or .pdf.")
    return kind


def _looks(tubes: Mapping[str, Hulls], plans: Sequence[str] = ()) -> dict[str, Method]:
    looks: dict[str, Method] = {}
    for place, label in enumerate(tubes):
        looks[label] = METHODS.get(label, Method("", _COLOURS[place % len(_COLOURS)]))
        plan = label.partition(", ")[0]
        if plan in plans:
            first = sum(other.startswith(f"{plan}, ") for other in looks) == 1
            colour = _plan_colours(len(plans))[plans.index(plan)]
            looks[label] = Method("", colour, "-" if first else ":")
    return looks


def _plan_colours(count: int) -> tuple[str, ...]:
    """Return the colours of one or two plans. The last, which counts, is always blue."""
    return (_COLOURS[2], _COLOURS[0])[-count:]


def _draw_input(axes: Axes, history: Array, plans: Sequence[Band]) -> None:
    """Draw an input as stairs. An earlier plan shows only where it differs from the last."""
    axes.stairs(history, np.arange(1 - len(history), 2), baseline=None, color=INK)
    for plan, colour in zip(plans, _plan_colours(len(plans)), strict=True):
        edges = np.arange(1, len(plan.lower) + 2)
        middle = (plan.lower + plan.upper) / 2
        if plan is plans[-1]:
            axes.stairs(plan.upper, edges, baseline=plan.lower, fill=True, color=colour, alpha=0.2)
        else:
            middle = np.where(plan.lower == plans[-1].lower, np.nan, middle)
        axes.stairs(middle, edges, baseline=None, color=colour, lw=1.5)
    axes.use_sticky_edges = False


def _draw_output(
    axes: Axes, history: Array, bands: dict[str, Band], looks: dict[str, Method], limits: LimitEnds
) -> None:
    points = np.concatenate([history, *(band.lone_ends for band in bands.values())])
    natural = View.around(points, bands)
    reach = _LIMIT_REACH * natural.span
    remarks, near = [], []
    for side, end in zip(("lower", "upper"), map(np.atleast_1d, limits), strict=True):
        shown = (natural.low - reach <= end) & (end <= natural.high + reach)
        near += end[shown].tolist()
        far = end[np.isfinite(end) & ~shown]
        if len(far):
            remarks.append(f"{side} limit {far[0]:g}: off scale")
        style: dict[str, Any] = {"color": ALERT, "linestyle": "--", "linewidth": 1.2, "zorder": 4}
        if shown.any() and len(end) == 1:
            axes.axhline(end[0], **style)
        elif shown.any():
            edges = np.arange(len(end) + 1) + 0.5
            axes.stairs(np.where(shown, end, np.nan), edges, baseline=None, **style)
    view = View.around(np.array([natural.low, natural.high, *near]), {})
    for label, band in bands.items():
        steps = np.arange(1.0, len(band.lower) + 1)
        drawn = band.while_bounded()  # shading the whole panel would hide the other tubes
        if count := len(drawn.lower):
            draw_band(axes, steps[:count], drawn, view, looks[label], alpha=0.14)
        remarks += out_of_view(shortened(label, 30), steps, band, view)
    horizon = max((len(band.lower) for band in bands.values()), default=0)
    marks = "o-" if _dotted(len(history), horizon) else "-"
    axes.plot(np.arange(1 - len(history), 1), history, marks, color=INK, linewidth=1, markersize=3)
    axes.set_ylim(view.low - 0.08 * len(remarks) * view.span, view.high)
    canvas.remark(axes, remarks)

"""Charts of a run's numbers: widths and coverage, training, the order, the residuals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zonoreach.arrays import Array
from zonoreach.evaluation.report import canvas
from zonoreach.evaluation.report.canvas import ALERT, INK, MUTED
from zonoreach.evaluation.report.methods import SET_BASED, Metrics, in_order, method
from zonoreach.evaluation.report.text import number, percent

_BLUE, _ORANGE, _GREEN = "#0072b2", "#e69f00", "#009e73"
_WIDTH_REACH = 30  # times the typical width
COVERAGE_REACH = 0.25  # below the target


def widths_in_view(widths: Array) -> Array:
    """Replace by NaN the widths (methods, ...) that would flatten a logarithmic axis."""
    usable = np.where((widths > 0) & (widths < 1e150), widths, np.nan)
    sizes = sorted(np.nanmedian(row) for row in usable if not np.isnan(row).all())
    if not sizes:
        return usable
    typical = sizes[(len(sizes) - 1) // 2]
    if typical > 1000 * sizes[0]:  # half of the methods have blown up
        typical = sizes[0] if len(sizes) < 4 else sizes[1]
    return np.where(usable <= _WIDTH_REACH * typical, usable, np.nan)


def steps_figure(steps: Sequence[int], methods: Metrics, delta: float) -> Figure:
    """Plot width and coverage against the step, with any confidence intervals on coverage."""
    names = in_order(methods)
    key = canvas.method_key(names) | {"target coverage": canvas.stroke(ALERT, ":")}
    figure, (left, right) = canvas.panels(1, 2, key)
    widths = np.array([methods[name]["width"] for name in names], dtype=float)
    shown = widths_in_view(widths)
    remarks = []
    for name, row, visible in zip(names, widths, shown, strict=True):
        _draw_method(left, steps, visible, name)
        if (np.isnan(visible) & (row != 0)).any():
            state = "unbounded" if np.isnan(row).any() else f"off scale, up to {number(row.max())}"
            remarks.append(f"{name}: {state}")
    if not np.isnan(shown).all():
        low, high = float(np.nanmin(shown)), float(np.nanmax(shown))
        canvas.log_scale(left, "y", low / (2 * high / low) ** (0.1 * len(remarks)), high)
    canvas.remark(left, remarks)
    _draw_coverage(right, steps, {name: methods[name] for name in names}, 1 - delta)
    for axes, title in ((left, "Mean width (log scale)"), (right, "Coverage")):
        axes.set_xlim(steps[0] - 0.4, steps[-1] + 0.4)
        canvas.whole_ticks(axes.xaxis)
        canvas.label(axes, "step", title=title)
    return figure


def _draw_method(axes: Axes, steps: Sequence[int], values: Array, name: str) -> None:
    look = method(name)
    marker = "o" if len(steps) <= 25 else ""
    axes.plot(steps, values, color=look.colour, linestyle=look.line, marker=marker, markersize=3)


def _draw_coverage(axes: Axes, steps: Sequence[int], methods: Metrics, target: float) -> None:
    low = target
    remarks = []
    for name, entry in methods.items():
        coverage = np.asarray(entry["coverage"], dtype=float)
        if coverage.min() < target - COVERAGE_REACH:
            remarks.append(f"{name}: down to {percent(coverage.min())}")
        if coverage.max() < target - COVERAGE_REACH:
            continue
        _draw_method(axes, steps, coverage, name)
        ends = coverage[:, None]
        if name not in SET_BASED:  # theirs would pile up under 100%
            ends = np.asarray(entry.get("coverage_interval", ends), dtype=float)
        colour = method(name).colour
        axes.fill_between(steps, ends[:, 0], ends[:, -1], color=colour, alpha=0.12, linewidth=0)
        low = min(low, ends[coverage >= target - COVERAGE_REACH].min())
    span = 1 - low
    axes.axhline(target, color=ALERT, linestyle=":", linewidth=1.2)
    axes.set_ylim(low - (0.12 + 0.1 * len(remarks)) * span, 1 + 0.06 * span)
    canvas.percent_ticks(axes.yaxis)
    canvas.remark(axes, remarks)


def loss_figure(history: Metrics) -> Figure:
    """Plot both losses against the epoch. They may be negative, so the axis is linear."""
    curves = {"training": ("train_loss", _BLUE), "validation": ("validation_loss", _ORANGE)}
    curves = {name: curve for name, curve in curves.items() if history.get(curve[0])}
    key = {name: canvas.stroke(colour) for name, (_, colour) in curves.items()}
    best = history.get("best_epoch")
    if best is not None:
        key[f"weights kept (epoch {best})"] = canvas.stroke(MUTED, ":")
    figure, (axes,) = canvas.panels(1, 1, key, height=2.0)
    for field, colour in curves.values():
        losses = np.asarray(history[field], dtype=float)
        count = min(len(losses), len(history["epoch"]))
        marker = "o" if count <= 40 else ""
        axes.plot(history["epoch"][:count], losses[:count], color=colour, marker=marker, ms=3)
    if best is not None:
        axes.axvline(best, color=MUTED, linestyle=":")
    canvas.whole_ticks(axes.xaxis)
    canvas.label(axes, "epoch", "loss")
    return figure


def order_figure(order: Metrics) -> Figure | None:
    """Plot the evidence for the order, or return None if there is none."""
    singular = order.get("hankel_singular_values") or []
    series = [
        (order.get("candidates", []), order.get("validation_error"), "order", "Validation error"),
        (range(1, len(singular) + 1), singular, "index", "Hankel singular values"),
    ]
    series = [entry for entry in series if any(entry[1] or [])]
    if not series:
        return None
    key = {f"order used: {order['chosen']}": canvas.stroke(MUTED, ":")}
    figure, grid = canvas.panels(1, len(series), key, height=2.0)
    for axes, (places, values, x_label, title) in zip(grid, series, strict=True):
        heights = np.asarray(values, dtype=float)
        heights = np.where(heights > 0, heights, np.nan)
        axes.plot(places, heights, "o-", color=_BLUE, markersize=3.5)
        if x_label == "order":  # with several outputs, the order is no index of a singular value
            axes.axvline(order["chosen"], color=MUTED, linestyle=":")
        canvas.log_scale(axes, "y", np.nanmin(heights), np.nanmax(heights))
        canvas.whole_ticks(axes.xaxis)
        canvas.label(axes, x_label, title=f"{title} (log scale)")
    return figure


def residuals_figure(steps: Sequence[int], ratios: Array) -> Figure:
    """Plot held-out residuals divided by their bound: a histogram, and their size by step."""
    # A zero bound gives 0/0 where it holds and infinity where it does not.
    sizes = np.nan_to_num(np.abs(ratios), nan=0.0, posinf=1e6).clip(max=1e6)
    edge = float(np.clip(1.05 * sizes.max(), 1.15, 3.0))
    key = {
        "largest": canvas.stroke(INK),
        "99th percentile": canvas.stroke(_GREEN),
        "bound": canvas.stroke(ALERT, ":"),
    }
    figure, (left, right) = canvas.panels(1, 2, key, height=2.0)
    counts, edges = np.histogram(sizes.clip(max=edge), bins=50, range=(0, edge))
    left.stairs(counts, edges, fill=True, color=_GREEN, alpha=0.55)
    left.axvline(1, color=ALERT, linestyle=":")
    left.set_xlim(0, edge)
    canvas.log_scale(left, "y", 0.9, counts.max())
    x_label = "|residual| / bound" + (f", capped at {edge:g}" if sizes.max() > edge else "")
    canvas.label(left, x_label, "count (log scale)", "All steps and outputs")
    marker = "o" if len(steps) <= 25 else ""
    right.plot(steps, sizes.max(axis=(0, 2)), color=INK, marker=marker, ms=3)
    right.plot(steps, np.quantile(sizes, 0.99, axis=(0, 2)), color=_GREEN, marker=marker, ms=3)
    right.axhline(1, color=ALERT, linestyle=":")
    right.set_ylim(0, max(1.15, 1.08 * sizes.max()))
    canvas.whole_ticks(right.xaxis)
    canvas.label(right, "step", "|residual| / bound", "By step")
    return figure

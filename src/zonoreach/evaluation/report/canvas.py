"""The style that all figures share, and rendering them to bytes.

Margins are fixed in inches: an automatic layout would draw every figure twice.
"""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, Literal

from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from zonoreach.evaluation.report.methods import Line, method
from zonoreach.evaluation.report.text import printable, shortened

INK, MUTED, SAMPLE, ALERT = "#1c2430", "#5b6675", "#98a2b0", "#c0362c"
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#6a3fb5")  # for signals
WIDTH = 10.0  # inches
_FONT = 9


def panels(
    rows: int,
    columns: int,
    key: Mapping[str, Artist],
    height: float = 2.3,
    left: float = 0.95,
    gap: float = 0.95,
    width: float = WIDTH,
    title_lines: int = 1,
) -> tuple[Figure, list[Axes]]:
    """Make a figure with the legend `key`, and return it with its axes, row by row.

    `height` is that of one panel. All lengths are in inches.
    """
    entries = [shortened(name, 30) for name in key]
    legend_columns = _legend_columns(entries, width)
    top = 0.4 + 0.22 * math.ceil(len(key) / legend_columns) + 0.15 * max(title_lines - 1, 0)
    bottom, right, between_rows = 0.55, 0.25, 0.8
    figure_height = top + rows * height + (rows - 1) * between_rows + bottom
    panel_width = (width - left - right - (columns - 1) * gap) / columns
    figure = Figure(figsize=(width, figure_height), facecolor="white")
    grid = figure.add_gridspec(
        rows,
        columns,
        left=left / width,
        right=1 - right / width,
        top=1 - top / figure_height,
        bottom=bottom / figure_height,
        hspace=between_rows / height,
        wspace=gap / panel_width,
    )
    if key:
        _add_legend(figure, list(key.values()), entries, legend_columns)
    return figure, [_styled(figure.add_subplot(grid[cell])) for cell in range(rows * columns)]


def signal_panels(count: int, key: Mapping[str, Artist]) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels, in as many columns as suit that number."""
    columns = 1 if count <= 3 else 2 if count <= 12 else 4
    figure, grid = panels(math.ceil(count / columns), columns, key, width=max(WIDTH, 4.0 * columns))
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def _legend_columns(entries: Sequence[str], width: float) -> int:
    """Estimate how many columns of legend fit, from the length of the entries."""
    inches = sorted((0.6 + 0.07 * len(entry) for entry in entries), reverse=True)
    return max(1, sum(total <= width for total in accumulate(inches)))


def _add_legend(figure: Figure, handles: list[Artist], entries: list[str], columns: int) -> None:
    legend = figure.legend(
        handles,
        ["entry"] * len(entries),  # named below: a label with a leading underscore would be dropped
        loc="upper center",
        ncols=columns,
        frameon=False,
        fontsize=_FONT,
        labelcolor=INK,
        columnspacing=1.6,
    )
    for text, entry in zip(legend.get_texts(), entries, strict=True):
        text.set(text=entry, parse_math=False)


def _styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#c3cad4")
    axes.tick_params(length=0, pad=4, labelsize=_FONT - 1, labelcolor=MUTED)
    axes.grid(color="#edf0f4", linewidth=0.8)
    axes.set_axisbelow(True)
    axes.ticklabel_format(scilimits=(-3, 5))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
        axis.get_offset_text().set(size=_FONT - 1, color=MUTED)
    axes.yaxis.get_offset_text().set(ha="right")  # above the ticks, and clear of the title
    return axes


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Name the axes and the panel. A $ in a name starts no formula."""
    axes.set_xlabel(shortened(x, 36), size=_FONT, color=INK, parse_math=False)
    axes.set_ylabel(shortened(y, 28), size=_FONT, color=INK, parse_math=False)
    # A given y spares matplotlib a search for room, which costs more than drawing the panel.
    axes.set_title(
        shortened(title, 48), y=1, size=_FONT + 0.5, weight="bold", color=INK, parse_math=False
    )


def remark(axes: Axes, lines: Sequence[str]) -> None:
    """Say in the panel's corner what it cannot show."""
    if lines:
        axes.text(
            0.02,
            0.04,
            "\n".join(map(printable, lines)),
            transform=axes.transAxes,
            size=_FONT - 1.5,
            color=MUTED,
            parse_math=False,
            zorder=10,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5},
        )


def whole_ticks(axis: Axis) -> None:
    """Put ticks only at whole numbers, as for steps, rows and epochs."""
    axis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def log_scale(axes: Axes, which: Literal["x", "y"], low: float, high: float) -> None:
    """Make an axis logarithmic around positive `low` and `high`, with plain numbers on it."""
    axes.set(**{f"{which}scale": "log"})
    axes.set(**{f"{which}lim": (low / 1.5, high * 1.5)})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=7))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def percent_ticks(axis: Axis) -> None:
    """Label shares as percentages."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.6g}%"))


def stroke(colour: str, line: Line = "-") -> Line2D:
    """Make a legend entry for a line."""
    return Line2D([], [], color=colour, linestyle=line, linewidth=1.8)


def dot(colour: str, marker: str = "o") -> Line2D:
    """Make a legend entry for points."""
    return Line2D([], [], color=colour, marker=marker, markersize=5, linestyle="")


def method_key(names: Sequence[str]) -> dict[str, Artist]:
    """Make a legend entry for each method."""
    return {name: stroke(method(name).colour, method(name).line) for name in names}


def render(figure: Figure, kind: str = "png") -> bytes:
    """Return the figure as the bytes of a PNG, SVG or PDF file."""
    buffer = io.BytesIO()
    # Hinted text and the usual compression take a quarter longer, and look no better.
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    with warnings.catch_warnings(), rc_context({"text.hinting": "no_hinting"}):
        # A name in a script that the font lacks is drawn as boxes; the tables have it in full.
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not")
        figure.savefig(buffer, format=kind, dpi=130, **options)
    return buffer.getvalue()

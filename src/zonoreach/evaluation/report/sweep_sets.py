"""The paper's two figures, with one panel for each configuration of a sweep."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zonoreach.arrays import Array
from zonoreach.errors import InputError
from zonoreach.evaluation.report import canvas
from zonoreach.evaluation.report.jobs import read_json
from zonoreach.evaluation.report.methods import aside
from zonoreach.evaluation.report.plane import draw_points, draw_sets, outline
from zonoreach.evaluation.report.sweep import Group, Sweep
from zonoreach.evaluation.report.text import printable
from zonoreach.sets import Zonotope

FIGURES = ("algorithm1", "transformer")
_MOST_PANELS = 4  # side by side
_TITLE_LETTERS = 34  # that fit over a panel
_CLOSE_UP = ("exact", "tightened")
_LEARNT = ("exact", "transformer_raw", "transformer")


@dataclass(frozen=True)
class Panel:
    """One run's sets and test runs, in the plane of its first two outputs."""

    title: str
    outputs: tuple[str, str]
    steps: list[int]
    tubes: dict[str, Zonotope]  # (horizon,) each; only bounded ones
    runs: Array  # (count, horizon, 2)
    aside: str  # what answered, if not the Transformer

    @classmethod
    def of(cls, group: Group) -> "Panel":
        """Read the panel from the group's first run."""
        folder = group.jobs[0].folder
        if not (folder / "tubes.json").exists():
            raise InputError("its test runs share no query, so it has no sets of its own.")
        outputs, steps = read_json(folder / "metrics.json", lambda m: (m["outputs"], m["steps"]))
        if len(outputs) < 2:
            raise InputError("it has one output, and the figures show a plane.")
        tubes = read_json(folder / "tubes.json", lambda stored: _planar(stored, len(steps)))
        runs: Array = np.zeros((0, len(steps), 2))
        if (sample := folder / "test_runs.json").exists():  # earlier releases kept none
            runs = read_json(sample, lambda stored: _points(stored, len(steps)))
        names = (str(outputs[0]), str(outputs[1]))
        score = group.jobs[0].scores.get("transformer")
        remark = aside(score.answered_by) if score else ""
        return cls(group.title, names, steps, tubes, runs, remark)

    def tubes_named(self, names: Sequence[str]) -> dict[str, Zonotope]:
        return {name: self.tubes[name] for name in names if name in self.tubes}


def sweep_figures(sweep: Sweep) -> tuple[dict[str, Figure], list[str]]:
    """Return the figures by name, and why any configuration is not in them."""
    panels: list[Panel] = []
    causes = []
    for group in sweep.groups:
        try:
            if len(panels) == _MOST_PANELS:
                raise InputError(f"a figure has room for {_MOST_PANELS} configurations.")
            panels.append(Panel.of(group))
        except InputError as error:
            causes.append(f"{group.title or group.jobs[0].folder}: {error}")
    if not panels:
        return {}, causes
    drawn = algorithm1_figure(panels), transformer_figure(panels)
    return dict(zip(FIGURES, drawn, strict=True)), causes


def algorithm1_figure(panels: Sequence[Panel]) -> Figure:
    """Draw Algorithm 1's sets at the paper's two steps, and below them the tight sets."""
    figure, grid = _grid(panels, ("matrix_zonotope", *_CLOSE_UP))
    for panel, above, below in zip(panels, grid, grid[len(panels) :], strict=False):
        shown = [1, 2] if len(panel.steps) > 2 else list(range(len(panel.steps)))
        _draw_steps(above, panel, ("matrix_zonotope", "exact"), shown)
        if "matrix_zonotope" in panel.tubes:
            _name_steps(above, panel, "matrix_zonotope", shown)
        else:
            canvas.remark(above, ["matrix_zonotope: unbounded or skipped"])
        _label(above, panel, panel.title)
        close = {name: tube[shown[0]] for name, tube in panel.tubes_named(_CLOSE_UP).items()}
        draw_sets(below, close, panel.runs[:, shown[0]], whole=True)
        canvas.label(below, *panel.outputs, title=f"Step {panel.steps[shown[0]]}, close up")
    return figure


def transformer_figure(panels: Sequence[Panel]) -> Figure:
    """Draw the raw and the calibrated sets at every step, and below them the last step."""
    figure, grid = _grid(panels, _LEARNT)
    for panel, above, below in zip(panels, grid, grid[len(panels) :], strict=False):
        shown = list(range(len(panel.steps)))
        _draw_steps(above, panel, _LEARNT[1:], shown)
        if "transformer" in panel.tubes:
            _name_steps(above, panel, "transformer", sorted({0, shown[-1]}))
        _label(above, panel, panel.title + panel.aside)
        last = {name: tube[-1] for name, tube in panel.tubes_named(_LEARNT).items()}
        draw_sets(below, last, panel.runs[:, -1], whole=True)
        canvas.label(below, *panel.outputs, title=f"Step {panel.steps[-1]}, close up")
    return figure


def _grid(panels: Sequence[Panel], names: Sequence[str]) -> tuple[Figure, list[Axes]]:
    key = canvas.method_key([name for name in names if any(name in p.tubes for p in panels)])
    if any(panel.runs.size for panel in panels):
        key["test runs"] = canvas.dot(canvas.SAMPLE)
    width = max(1.0 + 3.0 * len(panels), 5.5)
    lines = max(len(_title_lines(panel.title + panel.aside)) for panel in panels)
    return canvas.panels(2, len(panels), key, left=0.75, gap=0.75, width=width, title_lines=lines)


def _label(axes: Axes, panel: Panel, title: str) -> None:
    """Name the axes, under a title that is wrapped to the panel's width."""
    canvas.label(axes, *panel.outputs, title=title)
    axes.title.set(text="\n".join(_title_lines(title)), size=8.5)


def _title_lines(title: str) -> list[str]:
    return textwrap.wrap(printable(title), _TITLE_LETTERS, max_lines=12, placeholder="…")


def _draw_steps(axes: Axes, panel: Panel, names: Sequence[str], shown: Sequence[int]) -> None:
    for name, tube in panel.tubes_named(names).items():
        for index in shown:
            axes.add_patch(outline(name, tube[index]))
    draw_points(axes, *panel.runs[:, shown].reshape(-1, 2).T)
    axes.margins(0.1)
    axes.autoscale_view()


def _name_steps(axes: Axes, panel: Panel, name: str, shown: Sequence[int]) -> None:
    """Write each set's step above its highest corner."""
    for index in shown:
        corners = panel.tubes[name][index].vertices()
        top = tuple(corners[corners[:, 1].argmax()])
        axes.annotate(
            f"step {panel.steps[index]}",
            top,
            xytext=(0, 4),
            textcoords="offset points",
            ha="right",
            size=8,
            color=canvas.INK,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
        )


def _planar(stored: Mapping[str, Mapping[str, object]], steps: int) -> dict[str, Zonotope]:
    tubes = {}
    for name, tube in stored.items():
        center, generators = (np.array(tube[key], dtype=float) for key in ("center", "generators"))
        if center.ndim != 2 or len(center) != steps or center.shape[1] < 2:
            raise ValueError(f"{name} does not have a set of the outputs at each step")
        if (np.abs(center) < 1e150).all() and (np.abs(generators) < 1e150).all():
            tubes[name] = Zonotope(center, generators).project([0, 1])
    return tubes


def _points(stored: object, steps: int) -> Array:
    runs = np.array(stored, dtype=float)
    if runs.ndim != 3 or runs.shape[1] != steps or runs.shape[2] < 2:
        raise ValueError("it does not hold the outputs of runs at each step")
    return runs[..., :2]

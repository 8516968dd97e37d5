"""The figure of the stages from Algorithm 1's loose sets to calibrated ones."""

from matplotlib.figure import Figure

from zonoreach.evaluation.report.canvas import SAMPLE, dot, label, method_key, panels
from zonoreach.evaluation.report.methods import Metrics
from zonoreach.evaluation.report.pictures import Pictures
from zonoreach.evaluation.report.plane import draw_intervals, draw_sets
from zonoreach.evaluation.report.text import number

_STAGES = {
    "matrix_zonotope": "Loose",
    "tightened": "Tightened",
    "transformer_raw": "Predicted",
    "kept_model_raw": "Predicted",
    "transformer": "Calibrated",
    "kept_model": "Calibrated",
}


def route_figure(metrics: Metrics, pictures: Pictures) -> Figure | None:
    """Plot one panel a stage, at the first and the last step, if the run has every stage.

    All but the loose sets share a scale.
    """
    stages = {name: stage for name, stage in _STAGES.items() if name in pictures.tubes}
    if set(stages.values()) != set(_STAGES.values()):
        return None
    steps, outputs = metrics["steps"], metrics["outputs"]
    shown = sorted({0, len(steps) - 1})
    outcomes = pictures.samples[:, -len(steps) :]
    key = method_key(list(stages)) | ({"test runs": dot(SAMPLE)} if len(outcomes) > 1 else {})
    figure, grid = panels(len(shown), len(stages), key, height=1.7, left=0.8, gap=0.7)
    for row, index in enumerate(shown):
        cells = grid[row * len(stages) : (row + 1) * len(stages)]
        for axes, (name, stage) in zip(cells, stages.items(), strict=True):
            sets = pictures.tubes[name][index]
            points = outcomes[:, index]
            if len(outputs) == 1:
                draw_intervals(axes, {name: sets}, points[:, 0], whole=True)
            else:
                draw_sets(axes, {name: sets.project([0, 1])}, points[:, :2], whole=True)
            axes.ticklabel_format(scilimits=(-3, 4))
            title = f"{stage}: {number(float(2 * sets.radius.mean()))} wide"
            y_label = f"Step {steps[index]}: {''.join(outputs[1:2])}" if axes is cells[0] else ""
            label(axes, outputs[0], y_label.rstrip(": "), title)
        x_ends = [end for axes in cells[1:] for end in axes.get_xlim()]
        y_ends = [end for axes in cells[1:] for end in axes.get_ylim()]
        for axes in cells[1:]:
            axes.set_xlim(min(x_ends), max(x_ends))
            if len(outputs) > 1:
                axes.set_ylim(min(y_ends), max(y_ends))
    return figure

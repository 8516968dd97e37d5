"""One run's report: report.html, and its figures as files."""

from pathlib import Path

from matplotlib.figure import Figure

from zonoreach.evaluation.report import charts
from zonoreach.evaluation.report.canvas import render
from zonoreach.evaluation.report.methods import SET_BASED, Metrics, briefs, in_order
from zonoreach.evaluation.report.page import render_page
from zonoreach.evaluation.report.pictures import Pictures
from zonoreach.evaluation.report.plane import MOST_OUTPUTS, plane_figure
from zonoreach.evaluation.report.route import STAGES, route_figure
from zonoreach.evaluation.report.timeline import trace_figure, tubes_figure
from zonoreach.storage import plain, write_atomically, write_json

_RUNS = 200


def write_report(folder: Path, metrics: Metrics, pictures: Pictures) -> None:
    """Write `folder`/report.html, which needs no other file, and `folder`/figures/*.png."""
    metrics = plain(dict(metrics))
    if len(pictures.samples) > 1:  # runs under one query, for the figures of a sweep
        write_json(folder / "test_runs.json", pictures.samples[:_RUNS, -len(metrics["steps"]) :])
    images = {}
    for name, figure in _figures(metrics, pictures).items():
        path = folder / "figures" / f"{name}.png"
        if figure is None:
            path.unlink(missing_ok=True)  # left by an earlier run in this folder
        else:
            images[name] = render(figure)
            write_atomically(path, images[name])
    page = render_page(
        "run.html",
        run=metrics,
        methods=briefs(metrics),
        images=images,
        most_outputs=MOST_OUTPUTS,
        description=pictures.description,
    )
    write_atomically(folder / "report.html", page)


def _figures(metrics: Metrics, pictures: Pictures) -> dict[str, Figure | None]:
    """Every figure by its file name; None where this run has nothing to show."""
    steps, delta, trace = metrics["steps"], metrics["delta"], pictures.trace
    set_based = [name for name in in_order(pictures.tubes) if name in SET_BASED]
    learned = [name for name in in_order(pictures.tubes) if name not in SET_BASED]
    reference = ["exact"] if "exact" in set_based else []
    families = {"Set-based methods": set_based, "Learned methods": learned}
    families = {title: names for title, names in families.items() if names}
    history = metrics.get("history") or {}
    order = (metrics.get("diagnostics") or {}).get("order")
    unseen = (metrics.get("generalisation") or {}).get("methods")
    ratios, description = pictures.residual_ratios, pictures.description
    return {
        "responses": description.figure() if description and description.responses else None,
        "width_and_coverage": charts.steps_figure(steps, metrics["methods"], delta)
        if metrics["methods"]
        else None,
        "sets_set_based": plane_figure(metrics, pictures, set_based) if set_based else None,
        "sets_learned": plane_figure(metrics, pictures, reference + learned) if learned else None,
        "route": route_figure(metrics, pictures)
        if STAGES.keys() <= pictures.tubes.keys()
        else None,
        "tubes": tubes_figure(metrics, pictures, families) if families else None,
        "trace": trace_figure(metrics, trace) if trace and trace.tubes else None,
        "loss": charts.loss_figure(history) if history.get("epoch") else None,
        "order": charts.order_figure(order) if order else None,
        "residuals": charts.residuals_figure(steps, ratios)
        if ratios is not None and ratios.size
        else None,
        "generalisation": charts.steps_figure(steps, unseen, delta) if unseen else None,
    }

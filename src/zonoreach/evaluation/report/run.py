"""One run's report: report.html, and its figures as files."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from zonoreach.evaluation.report import charts
from zonoreach.evaluation.report.canvas import render
from zonoreach.evaluation.report.methods import (
    KEPT,
    SET_BASED,
    Metrics,
    briefs,
    in_order,
    model_name,
)
from zonoreach.evaluation.report.page import render_page
from zonoreach.evaluation.report.pictures import Pictures
from zonoreach.evaluation.report.plane import MOST_OUTPUTS, plane_figure
from zonoreach.evaluation.report.route import route_figure
from zonoreach.evaluation.report.timeline import trace_figure, tubes_figure
from zonoreach.evaluation.report.validation import correlation_figure, free_run_figure
from zonoreach.storage import plain, write_atomically, write_json

_MOST_SAVED_RUNS = 200


def write_report(folder: Path, metrics: Metrics, pictures: Pictures) -> None:
    """Write `folder`/report.html, which needs no other file, and `folder`/figures/*.png."""
    metrics = plain(dict(metrics))
    if len(pictures.samples) > 1:  # runs under one query, for the figures of a sweep
        outcomes = pictures.samples[:_MOST_SAVED_RUNS, -len(metrics["steps"]) :]
        write_json(folder / "test_runs.json", outcomes)
    images = {}
    if pictures.validation is not None:
        metrics, pictures = _for_a_log(metrics, pictures)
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


def _for_a_log(metrics: Metrics, pictures: Pictures) -> tuple[Metrics, Pictures]:
    """Relabel the results for a log's page, which counts steps from 1.

    metrics.json calls the model that answers `transformer`, even if it has no network. The page
    shows those methods under their names in `KEPT`, and says what the model is made of.
    """

    def relabelled(by_method: Mapping[str, Any]) -> dict[str, Any]:
        return {KEPT.get(name, name): entry for name, entry in by_method.items()}

    metrics = {
        **metrics,
        "steps": list(range(1, len(metrics["steps"]) + 1)),
        "methods": relabelled(metrics["methods"]),
        "model": model_name(metrics),
    }
    trace = pictures.trace
    if trace is not None:  # it is shown before the other methods are introduced
        kept = {name: sets for name, sets in trace.tubes.items() if name in KEPT}
        trace = replace(trace, tubes=relabelled(kept))
    return metrics, replace(pictures, tubes=relabelled(pictures.tubes), trace=trace)


def _figures(metrics: Metrics, pictures: Pictures) -> dict[str, Figure | None]:
    """Draw every figure, by its file name. It is None where this run has nothing to show."""
    steps, methods, delta = metrics["steps"], metrics["methods"], metrics["delta"]
    set_based = [name for name in in_order(pictures.tubes) if name in SET_BASED]
    learned = [name for name in in_order(pictures.tubes) if name not in SET_BASED]
    reference = ["exact"] if "exact" in set_based else []
    families = {"Set-based methods": set_based, "Learned methods": learned}
    families = {title: names for title, names in families.items() if names}
    if pictures.validation:  # beside a log's one outcome, only a slanted set adds to the tubes
        set_based = []
        if len(metrics["outputs"]) < 2:
            learned = []
    history = metrics.get("history") or {}
    order = (metrics.get("diagnostics") or {}).get("order")
    unseen = (metrics.get("generalisation") or {}).get("methods")
    trace, validation, description = pictures.trace, pictures.validation, pictures.description
    ratios = pictures.residual_ratios
    if ratios is not None and not ratios.size:
        ratios = None
    return {
        "free_run": free_run_figure(metrics, validation) if validation else None,
        "correlations": correlation_figure(metrics, validation) if validation else None,
        "responses": description.figure() if description and description.responses else None,
        "bode": description.bode_figure() if description and description.responses else None,
        "width_and_coverage": charts.steps_figure(steps, methods, delta) if methods else None,
        "sets_set_based": plane_figure(metrics, pictures, set_based) if set_based else None,
        "sets_learned": plane_figure(metrics, pictures, reference + learned) if learned else None,
        "route": route_figure(metrics, pictures),
        "tubes": tubes_figure(metrics, pictures, families) if families else None,
        "trace": trace_figure(metrics, trace) if trace and trace.tubes else None,
        "loss": charts.loss_figure(history) if history.get("epoch") else None,
        "order": charts.order_figure(order) if order else None,
        "residuals": None if ratios is None else charts.residuals_figure(steps, ratios),
        "generalisation": charts.steps_figure(steps, unseen, delta) if unseen else None,
    }

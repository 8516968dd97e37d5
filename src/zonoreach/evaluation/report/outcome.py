"""What training or evaluating on a log prints. The comparison with baselines is in the report."""

from collections.abc import Iterator

from rich.console import Console

from zonoreach.data.logs.names import counted
from zonoreach.evaluation.report.methods import MODELS, Brief, Metrics, model_name
from zonoreach.evaluation.report.terminal import aligned, print_heads, print_items, print_line
from zonoreach.evaluation.report.text import fit_text, level, number, percent


def print_outcome(metrics: Metrics, console: Console | None = None) -> None:
    """Print which model answers, how wide its tube is, how often it held, and the warnings."""
    console = console or Console()
    tube = Brief("transformer", metrics["methods"]["transformer"])
    console.print()
    history = counted(metrics["steps"][0], "row")
    print_line(
        console, f"{metrics['source']}: {model_name(metrics)}, on {history} of history", "bold"
    )
    if tube.answered_by in MODELS:  # so say why the network does not answer
        for choice in metrics.get("choices", []):
            if choice["what"] == "transformer":
                print_line(console, choice["evidence"])
    console.print()
    heads, *lines = aligned(list(_widths(metrics, tube)), (1, 2))
    print_heads(console, heads)
    for line in lines:
        print_line(console, line)
    print_items(console, "How far to trust it", _trust(metrics, tube))
    warnings = (("!", text) for text in metrics.get("warnings", []))
    print_items(console, "Warnings", warnings, "bold yellow")


def _widths(metrics: Metrics, tube: Brief) -> Iterator[list[str]]:
    steps = sorted({1, len(metrics["steps"])})
    yield ["tube's width", *(f"{counted(step, 'step')} ahead" for step in steps)]
    units = metrics.get("output_units") or [""] * len(metrics["outputs"])
    for index, (name, unit) in enumerate(zip(metrics["outputs"], units, strict=True)):
        widths = (tube.entry["width_per_output"][step - 1][index] for step in steps)
        yield [name, *(f"{number(width)} {unit}".rstrip() for width in widths)]


def _trust(metrics: Metrics, tube: Brief) -> Iterator[tuple[str, str]]:
    entry = tube.entry
    aim = level(metrics["delta"])
    held = f"On data kept from fitting, the tube held {percent(tube.coverage)} of outcomes."
    joint = percent(entry["joint_coverage"])
    if metrics["calibration"] == "joint":
        held += f" It held {joint} of whole runs, and aims at {aim} of those."
    elif len(metrics["steps"]) > 1:
        held += (
            f" It aims at {aim} at each step by itself, and so held only {joint} of whole runs. A "
            f"verdict on limits uses a wider tube, which aims at {aim} of whole runs."
        )
    if free_run := metrics.get("simulation"):
        fits = zip(metrics["outputs"], free_run["fit"], free_run["rmse"], strict=True)
        each = "; ".join(f"{name} {fit_text(fit)}, {number(rmse)}" for name, fit, rmse in fits)
        yield "free run:", f"Fit and RMSE over {counted(free_run['rows'], 'row')}: {each}."
    yield "tested:", held
    yield "guarantee:", f"{entry['guarantee']}: {entry['note']}."

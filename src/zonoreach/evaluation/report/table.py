"""One run's results in the terminal, and as plain rows for a dashboard."""

from rich.console import Console
from rich.text import Text

from zonoreach.arrays import evenly
from zonoreach.evaluation.report.methods import Brief, Metrics, aside, briefs, who_answers
from zonoreach.evaluation.report.terminal import (
    aligned,
    column_sizes,
    print_heads,
    print_items,
    print_line,
)
from zonoreach.evaluation.report.text import level, number, percent, printable

_MOST_STEPS = 8
_COVERAGE_HEADS = ("mean", "lowest", "joint")
_JOINT = "joint: whole runs held by these step-by-step sets. Verdicts use a wider tube."


def print_summary(metrics: Metrics, console: Console | None = None) -> None:
    """Print width, volume, coverage and guarantee per method, then the notes, choices and warnings.

    Widths are shown at as many evenly spaced steps as fit, the first and last among them.
    """
    console = console or Console()
    methods = briefs(metrics)
    console.print()
    console.print(Text(printable(metrics["source"]), "bold"))
    print_line(
        console,
        f"{metrics['query']} queries, {metrics['calibration']} calibration, "
        f"target coverage {level(metrics['delta'])}",
    )
    console.print()
    groups, heads, *lines = _lines(metrics["steps"], methods, console.width)
    print_heads(console, groups, heads)
    for brief, line in zip(methods, lines, strict=True):
        print_line(console, line, "dim" if brief.entry["guarantee"] == "none" else "")
    if len(metrics["steps"]) > 1 and metrics["calibration"] != "joint":
        print_line(console, _JOINT)
    if remark := who_answers(metrics):
        print_line(console, remark)
    print_items(console, "Notes", _notes(metrics))
    choices = [
        (f"{choice['what']}:", f"{choice['chosen']}. {choice['evidence']}")
        for choice in metrics.get("choices", [])
    ]
    print_items(console, "Choices", choices)
    warnings = [("!", text) for text in metrics.get("warnings", [])]
    print_items(console, "Warnings", warnings, "bold yellow")


def summary_rows(metrics: Metrics) -> tuple[list[str], list[list[str | float | None]]]:
    """Return column names, and one row per method and step. An unbounded width is None."""
    columns = ["method", "step", "width", "coverage", "coverage_low", "coverage_high"]
    columns += ["joint_coverage", "guarantee", "volume", "answered_by"]
    rows = [
        [
            brief.name,
            step,
            brief.entry["width"][index],
            brief.entry["coverage"][index],
            *brief.entry["coverage_interval"][index],
            brief.entry["joint_coverage"],
            brief.entry["guarantee"],
            None if brief.volume is None else brief.entry["volume"][index],
            brief.answered_by,
        ]
        for brief in briefs(metrics)
        for index, step in enumerate(metrics["steps"])
    ]
    return columns, rows


def _lines(steps: list[int], methods: list[Brief], room: int) -> list[str]:
    """Return two head lines and one line a method, in the fullest layout that fits."""
    layouts = [(most, 2) for most in range(_MOST_STEPS, 1, -1)] + [(2, 1)]
    volume = ["volume"] if all(brief.volume is not None for brief in methods) else []
    for most, gap in layouts:
        shown = evenly(len(steps), most).tolist()
        rows = [["method", *(str(i + 1) for i in shown), *volume, *_COVERAGE_HEADS, "guarantee"]]
        rows += [
            [
                brief.name + (aside(brief.answered_by) if brief.name == "transformer" else ""),
                *(number(brief.entry["width"][i]) for i in shown),
                *(number(brief.volume) for _ in volume),
                percent(brief.coverage),
                percent(brief.entry["coverage"][brief.lowest]),
                percent(brief.entry["joint_coverage"]),
                brief.entry["guarantee"],
            ]
            for brief in methods
        ]
        sizes = [size + gap for size in column_sizes(rows)]
        if sum(sizes) - gap <= room:
            break
    split = 1 + len(shown)
    groups = " " * sizes[0] + "width, by steps ahead".center(sum(sizes[1:split]))
    if volume:
        groups += "mean".rjust(sizes[split] - gap) + " " * gap
    groups += "coverage".center(sum(sizes[split + len(volume) : -1]) - gap)
    return [groups, *aligned(rows, range(1, len(sizes) - 1), gap)]


def _notes(metrics: Metrics) -> list[tuple[str, str]]:
    """Return each distinct note once, under the methods that share it."""
    owners: dict[str, list[str]] = {}
    for brief in briefs(metrics):
        if note := brief.entry.get("note"):
            owners.setdefault(note, []).append(brief.name)
    for name, reason in metrics.get("skipped", {}).items():
        owners.setdefault(f"Skipped. {reason}", []).append(name)
    return [(f"{', '.join(names)}:", note) for note, names in owners.items()]

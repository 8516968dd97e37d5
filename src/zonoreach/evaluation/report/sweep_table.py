"""The table over a sweep: in the terminal, as CSV and as LaTeX."""

from collections.abc import Sequence

from rich.cells import cell_len
from rich.console import Console

from zonoreach.evaluation.report.jobs import COSTS
from zonoreach.evaluation.report.sweep import COST_HEADS, Group, Pooled, Spread, Sweep
from zonoreach.evaluation.report.terminal import aligned, print_heads, print_items, print_line
from zonoreach.evaluation.report.text import csv_text, latex_row, latex_table

_HEADS = ["method", "width", "volume", "coverage", "seeds", "guarantee"]
_MEASURES = ("width", "coverage", "joint_coverage")


def print_sweep(sweep: Sweep, console: Console) -> None:
    """Print the table and the jobs left out of it.

    Settings are columns where they fit, and otherwise a line above each group.
    """
    _print_table(console, sweep.free_runs)
    if sweep.groups:
        heads, *lines = _lines(sweep, sweep.columns)
        too_wide = max(cell_len(line) for line in lines) > console.width
        if too_wide:
            heads, *lines = (f"  {line}" for line in _lines(sweep, []))
        print_heads(console, heads)
        remaining = iter(lines)
        for group in sweep.groups:
            if too_wide and group.title:
                print_line(console, group.title, "bold")
            for _ in group.methods:
                print_line(console, next(remaining))
            console.print()
        _print_table(console, sweep.costs)
        print_line(console, "Means over the steps, ± the standard deviation across seeds.", "dim")
    else:
        print_line(console, "No run has finished.")
    causes = (
        (f"{job.status}:", f"{job.folder} ({job.command or 'no overrides known'}). {job.cause}")
        for job in sweep.left_out
    )
    print_items(console, "Left out", causes, "bold yellow")


def _print_table(console: Console, table: list[list[str]]) -> None:
    if table:
        heads, *lines = aligned(table, ())
        print_heads(console, heads)
        for line in [*lines, ""]:
            print_line(console, line)


def sweep_csv(sweep: Sweep) -> str:
    """Write one row a group and method, at full precision; then one for each job left out."""
    heads = ["method", "seeds"]
    heads += [f"{measure}_{part}" for measure in _MEASURES for part in ("mean", "std")]
    last = ["status", "cause", "volume_mean", "volume_std", "answered_by"]
    last += ["rmse_mean", "rmse_std", *COSTS]
    rows: list[list[str | float | None]] = [[*sweep.columns, *heads, "guarantee", *last]]
    for group in sweep.groups:
        for entry in group.methods:
            spreads = (entry.width, entry.coverage, entry.joint_coverage)
            figures = [part for spread in spreads for part in (spread.mean, spread.deviation)]
            names = [*group.settings.values(), entry.method]
            rest = [entry.guarantee, "finished", "", *_pair(entry.volume), entry.answered_by]
            cost: list[float | None] = [None] * len(COSTS)
            if entry.method == "transformer" and group.cost:
                cost = [spread.mean for spread in group.cost]
            rows.append([*names, entry.seeds, *figures, *rest, *_pair(entry.rmse), *cost])
    for job in sweep.left_out:
        settings = [job.settings.get(column, "") for column in sweep.columns]
        cause = f"{job.folder}: {job.cause}"
        before_status = [""] * (len(heads) + 1)
        after_cause = [""] * (len(last) - 2)
        rows.append([*settings, *before_status, job.status, cause, *after_cause])
    return csv_text(rows)


def _pair(spread: Spread | None) -> tuple[float | None, float | None]:
    return (None, None) if spread is None else (spread.mean, spread.deviation)


def sweep_latex(sweep: Sweep) -> str:
    remarks = ["Means over the steps, with the standard deviation across seeds."]
    remarks += [f"Left out: {job.folder} ({job.status}): {job.cause}" for job in sweep.left_out]
    cost_heads = COST_HEADS if sweep.costs else ()
    blocks = []
    for group in sweep.groups:
        rows = _rows(group, sweep.columns)
        if cost_heads:
            for row, entry in zip(rows, group.methods, strict=True):
                row += group.cost_cells if entry.method == "transformer" else [""] * len(cost_heads)
        blocks.append([latex_row(row) for row in rows])
    heads = latex_row([*sweep.columns, *_HEADS, *cost_heads])
    layout = "l" * len(sweep.columns) + "lrrrrl" + "r" * len(cost_heads)
    return latex_table(remarks, layout, heads, blocks)


def _rows(group: Group, columns: Sequence[str]) -> list[list[str]]:
    """Return one row a method. Only the first shows the group's settings."""
    return [
        [*("" if place else group.settings[key] for key in columns), *_cells(entry)]
        for place, entry in enumerate(group.methods)
    ]


def _cells(entry: Pooled) -> list[str]:
    volume = entry.volume.as_number() if entry.volume else "n/a"
    figures = [entry.width.as_number(), volume, entry.coverage.as_percent(), str(entry.seeds)]
    return [entry.method + entry.aside, *figures, entry.guarantee]


def _lines(sweep: Sweep, columns: Sequence[str]) -> list[str]:
    rows = [[*columns, *_HEADS], *(row for group in sweep.groups for row in _rows(group, columns))]
    return aligned(rows, right={len(columns) + 4})

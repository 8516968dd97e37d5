"""A sweep step by step, as in the paper's Table I: as CSV and as LaTeX."""

from collections.abc import Sequence

from zonoreach.errors import InputError
from zonoreach.evaluation.report.methods import METHODS, in_order
from zonoreach.evaluation.report.sweep import Group, Sweep
from zonoreach.evaluation.report.text import csv_text, latex_row, latex_table

PAPER_COLUMNS = ("monte_carlo", "exact", "transformer", "matrix_zonotope", "ho_kalman")


def steps_csv(sweep: Sweep) -> str:
    """Return one row for each group, method and step, at full precision."""
    figures = [f"{name}_{part}" for name in ("width", "coverage") for part in ("mean", "std")]
    rows: list[list[str | float | None]] = [
        [*sweep.columns, "method", "step", "seeds", *figures, "guarantee", "answered_by"]
    ]
    for group in sweep.groups:
        for entry in group.methods:
            for step, (width, coverage) in entry.steps.items():
                spreads = (width.mean, width.deviation, coverage.mean, coverage.deviation)
                names = [*group.settings.values(), entry.method]
                rows.append(
                    [*names, step, entry.seeds, *spreads, entry.guarantee, entry.answered_by]
                )
    return csv_text(rows)


def steps_latex(
    sweep: Sweep, methods: Sequence[str] | None = None, steps: Sequence[int] | None = None
) -> str:
    """Return one row for each group and step, with a column for each method's width.

    By default those are the paper's methods, and all steps. The coverage is that of `transformer`,
    or without it of the last method.
    """
    entries = [entry for group in sweep.groups for entry in group.methods]
    names = in_order(entry.method for entry in entries)
    known = sorted({step for entry in entries for step in entry.steps})
    _require_known("methods", methods or (), names)
    _require_known("steps", steps or (), known)
    usual = [name for name in PAPER_COLUMNS if name in names]
    usual += [name for name in names if name not in METHODS]  # the user's baselines
    methods = methods or usual or names
    main = "transformer" if "transformer" in methods or not methods else methods[-1]
    blocks = [_rows(group, methods, steps or known, main) for group in sweep.groups]
    remarks = [f"Mean widths, and the coverage of {main}, with the deviation across seeds."]
    remarks.append(f"Seeds in each block: {', '.join(str(len(g.jobs)) for g in sweep.groups)}.")
    heads = latex_row([*sweep.columns, "step", *methods, "coverage"])
    layout = "l" * len(sweep.columns) + "r" * (len(methods) + 2)
    return latex_table(remarks, layout, heads, [block for block in blocks if block])


def _rows(group: Group, methods: Sequence[str], steps: Sequence[int], main: str) -> list[str]:
    entries = {entry.method: entry for entry in group.methods}

    def width(method: str, step: int) -> str:
        if method not in entries:
            return "n/a"
        return entries[method].steps[step][0].as_number() + entries[method].aside

    rows: list[str] = []
    for step in steps:
        if all(step in entry.steps for entry in group.methods):  # order and horizon may differ
            settings = ["" if rows else value for value in group.settings.values()]
            widths = [width(method, step) for method in methods]
            coverage = entries[main].steps[step][1].as_percent() if main in entries else "n/a"
            rows.append(latex_row([*settings, str(step), *widths, coverage]))
    return rows


def _require_known(option: str, asked: Sequence[object], known: Sequence[object]) -> None:
    for value in asked:
        if known and value not in known:
            listed = ", ".join(map(str, known))
            raise InputError(f"{option}= names {value}, which no run has. They have {listed}.")

"""`zonoreach report`: one table over many runs."""

from pathlib import Path

from rich.console import Console

from zonoreach.errors import InputError
from zonoreach.evaluation.report.jobs import find_jobs
from zonoreach.evaluation.report.steps_table import steps_csv, steps_latex
from zonoreach.evaluation.report.sweep import pool
from zonoreach.evaluation.report.sweep_table import print_sweep
from zonoreach.evaluation.report.terminal import print_items, print_line
from zonoreach.storage import write_atomically

USAGE = """\
zonoreach report DIR... [out=FOLDER] [methods=[NAME,..]] [steps=[K,..]] [figures=pdf|svg|png]

Compare all runs in and below each DIR: width and coverage per method, as the
mean and standard deviation across seeds, with the swept settings as columns.
Runs on logs also get their free run's fit and RMSE, for each output.
Failed, unfinished and unreadable jobs are listed with their cause.

It writes summary.html, .csv and .tex with means over the steps, and steps.csv
and .tex with each step. For ensemble queries it draws the paper's two figures,
algorithm1.pdf and transformer.pdf, with one panel a configuration.

  out=FOLDER   where the files go (default: the first DIR)
  methods=     the columns of steps.tex (default: the paper's)
  steps=       its rows (default: all)
  figures=     the format of the two figures (default: pdf)

Exit status: 0, or 1 if no run has finished.
"""
_OPTIONS = ("out", "methods", "steps", "figures")
_FORMATS = ("pdf", "svg", "png")


def run(arguments: list[str]) -> int:
    """Print and write the summary, and return the exit status."""
    roots, options = _parse(arguments)
    out = Path(options.get("out", roots[0])).expanduser()
    kind = options.get("figures", "pdf")
    if kind not in _FORMATS:
        raise InputError(f'figures= must be one of {", ".join(_FORMATS)}; got "{kind}".')
    sweep = pool(find_jobs(roots))
    by_step = steps_latex(sweep, _items(options.get("methods", "")), _steps(options))
    console = Console()
    print_sweep(sweep, console)

    # matplotlib takes a second to load
    from zonoreach.evaluation.report.canvas import render
    from zonoreach.evaluation.report.summary import write_summary
    from zonoreach.evaluation.report.sweep_sets import sweep_figures

    figures, causes = sweep_figures(sweep)
    files: dict[str, str | bytes] = {"steps.csv": steps_csv(sweep), "steps.tex": by_step}
    files |= {f"{name}.{kind}": render(figure, kind) for name, figure in figures.items()}
    try:
        write_summary(out, sweep)
        for name, content in files.items():
            write_atomically(out / name, content)
    except OSError as error:
        raise InputError(
            f"Cannot write the summary to {out}: {error.strerror}. Name another with out=FOLDER."
        ) from None
    if figures or "figures" in options:
        print_items(console, "Not in the figures", (("-", cause) for cause in causes))
    console.print()
    written = ", ".join(["summary.csv", "summary.tex", *files])
    print_line(console, f"Wrote {out / 'summary.html'}, and beside it {written}.")
    return 0 if sweep.groups else 1


def _parse(arguments: list[str]) -> tuple[list[Path], dict[str, str]]:
    roots, options = [], {}
    for argument in arguments:
        key, equals, value = argument.partition("=")
        path = Path(argument).expanduser()
        if key in _OPTIONS and equals:
            if not value:
                needed = "a folder, as in out=results" if key == "out" else "a value"
                raise InputError(f"{key}= needs {needed}.")
            options[key] = value
        # A sweep may name its folders after overrides, so "=" alone does not make an option.
        elif (argument.startswith("-") or (equals and key.isidentifier())) and not path.exists():
            known = ", ".join(f"{name}=" for name in _OPTIONS)
            raise InputError(f'"{argument}" is neither a folder nor the options {known}.')
        else:
            roots.append(path)
    if not roots:
        raise InputError("Give at least one folder of runs: zonoreach report DIR... [out=FOLDER]")
    return roots, options


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.strip("[]").split(",") if item.strip()]


def _steps(options: dict[str, str]) -> list[int]:
    try:
        return [int(item) for item in _items(options.get("steps", ""))]
    except ValueError:
        raise InputError(
            f'steps= takes whole numbers, as in steps=[6,7,8]; got "{options["steps"]}".'
        ) from None

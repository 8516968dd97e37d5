"""`zonoreach report`: one table over many runs."""

from pathlib import Path

from rich.console import Console

from zonoreach.errors import InputError
from zonoreach.evaluation.report.jobs import find_jobs
from zonoreach.evaluation.report.sweep import pool
from zonoreach.evaluation.report.sweep_table import print_sweep
from zonoreach.evaluation.report.terminal import print_line

USAGE = """\
zonoreach report DIR... [out=FOLDER]

Compare all runs in and below each DIR: width and coverage per method, as the
mean and standard deviation across seeds, with the swept settings as columns.
Failed, unfinished and unreadable jobs are listed with their cause.

  out=FOLDER  where summary.csv, summary.tex and summary.html go
              (default: the first DIR)

Exit status: 0, or 1 if no run has finished.
"""


def run(arguments: list[str]) -> int:
    """Print and write the summary, and return the exit status."""
    roots, out = _parse(arguments)
    sweep = pool(find_jobs(roots))
    console = Console()
    print_sweep(sweep, console)

    from zonoreach.evaluation.report.summary import (
        write_summary,  # matplotlib takes a second to load
    )

    try:
        write_summary(out, sweep)
    except OSError as error:
        raise InputError(
            f"Cannot write the summary to {out}: {error.strerror}. Name another with out=FOLDER."
        ) from None
    console.print()
    print_line(console, f"Wrote {out / 'summary.html'}, summary.csv and summary.tex.")
    return 0 if sweep.groups else 1


def _parse(arguments: list[str]) -> tuple[list[Path], Path]:
    roots, out = [], None
    for argument in arguments:
        key, equals, value = argument.partition("=")
        path = Path(argument).expanduser()
        if key == "out" and equals:
            if not value:
                raise InputError("out= needs a folder, as in out=results.")
            out = Path(value).expanduser()
        # A sweep may name its folders after overrides, so "=" alone does not make an option.
        elif (argument.startswith("-") or (equals and key.isidentifier())) and not path.exists():
            raise InputError(f'"{argument}" is neither a folder nor the option out=FOLDER.')
        else:
            roots.append(path)
    if not roots:
        raise InputError("Give at least one folder of runs: zonoreach report DIR... [out=FOLDER]")
    return roots, out or roots[0]

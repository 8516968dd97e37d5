"""`zonoreach describe`: what a log's model says of its plant."""

import json

from rich.console import Console

from zonoreach.cli.options import Options
from zonoreach.errors import InputError
from zonoreach.evaluation.report.terminal import aligned, print_heads, print_items, print_line
from zonoreach.storage import plain, write_atomically

USAGE = """\
zonoreach describe predictor=DIR [plot=FILE] [format=json]

Step each input of a log's model, and give the gain, dead time and settling
time of each output. A nonlinear model is stepped at a low, a middle and a high
level. Then name the experiment that would add most to the log.

  plot=FILE         draw the step responses, as png, svg or pdf
  format=KIND       table (default), or json, with times in rows
"""


def run(arguments: list[str]) -> int:
    options = Options(arguments, ("predictor", "plot", "format"))
    folder, kind = options.required("predictor", "DIR"), options.choice("format", ("table", "json"))
    plot = options.output("plot", ())
    if plot is not None and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"plot={plot} must end in .png, .svg or .pdf.")

    from zonoreach.evaluation.report.responses import Description
    from zonoreach.predictor import load

    found = Description.of(load(folder, trust=options.trust))
    if not found.responses:
        raise InputError("This predictor's log has no input that moved, so there is no step test.")
    if plot is not None:
        from zonoreach.evaluation.report.canvas import render

        write_atomically(plot, render(found.figure(), plot.suffix[1:].lower()))
    if kind == "json":
        answer = {"responses": found.records(), "next_experiment": found.experiment}
        print(json.dumps(plain(answer), indent=1))
        return 0
    console = Console()
    heads, *lines = aligned([found.heads, *found.rows()], (4, 5))
    print_heads(console, heads)
    for line in lines:
        print_line(console, line)
    print_items(
        console, "Notes", [("-", text) for text in (found.legend, found.experiment) if text]
    )
    return 0

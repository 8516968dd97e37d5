"""`zonoreach describe`: what a log's model says of its plant."""

import json
from typing import TYPE_CHECKING

from rich.console import Console

from zonoreach.cli.options import READING, Options
from zonoreach.cli.question import history_of, keys_of, ranges_of
from zonoreach.data.logs.words import as_logged
from zonoreach.errors import InputError
from zonoreach.evaluation.report.terminal import aligned, print_heads, print_items, print_line
from zonoreach.storage import all_or_nothing, plain, write_atomically

if TYPE_CHECKING:
    from zonoreach.evaluation.next_experiment import Experiment
    from zonoreach.evaluation.report.responses import Description
    from zonoreach.predictor import Predictor

USAGE = """\
zonoreach describe predictor=DIR [plot=FILE] [experiment=FILE.csv] [format=json]

Step each input of a log's model, and give the gain, time constant and dead time
of each output. A nonlinear model is stepped at a low, a middle and a high
level. Then design the experiment that would add most to the log.

  history=FILE      for a fleet: the last rows of the plant to describe
  plot=FILE         draw the step responses, as png, svg or pdf
  format=KIND       table (default), or json, with times in rows
  experiment=FILE   write the experiment as CSV, with one line a row
  rows=N            its length (default: the log's, from 200 to 2,000)
  bounds.NAME=[LOW,HIGH]
                    bounds on an input in it (default: its logged range)
  levels.NAME=[A,B] the only settings that an input has
  limits.NAME=[LOW,HIGH]
                    limits on a predicted output (default: where plans are
                    answered, up to 40% of its logged range past that)
"""
_KEYS = ("predictor", "plot", "format", "experiment", "rows", "bounds.", "levels.", "limits.")
_MOST_ROWS = 10_000


def run(arguments: list[str]) -> int:
    options = Options(arguments, (*_KEYS, "history", *READING))
    folder = options.required("predictor", "DIR")
    output_format = options.choice("format", ("table", "json"))
    plot = options.output("plot", ())
    file = options.output("experiment", ())
    if plot is not None and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"plot={plot} must end in .png, .svg or .pdf.")
    if file is not None and file.suffix.lower() != ".csv":
        raise InputError(f"experiment={file} must end in .csv.")

    from zonoreach.evaluation.next_experiment import NoExperimentError
    from zonoreach.predictor import load

    predictor = load(folder, trust=options.trust)
    description = _description(predictor, options)
    if plot is not None and not description.responses:
        raise InputError("This predictor's log has no input that moved, so there is no step test.")
    try:
        experiment = _experiment(predictor, options)
    except NoExperimentError as error:
        if file is not None or not description.responses:
            raise
        advice = str(error)
    else:
        where = f"It is in {file}." if file else "experiment=FILE.csv writes it."
        advice = f"{experiment} {where}"
    with all_or_nothing() as draft:
        if file is not None:
            write_atomically(draft(file), experiment.csv())
        if plot is not None:
            from zonoreach.evaluation.report.canvas import render

            write_atomically(draft(plot), render(description.figure(), plot.suffix[1:].lower()))
    if output_format == "json":
        answer = {"responses": description.records(), "next_experiment": advice}
        print(json.dumps(plain(answer), indent=1))
        return 0
    console = Console()
    heads, *lines = aligned([description.heads, *description.rows()], (4, 5, 6))
    print_heads(console, heads)
    for line in lines:
        print_line(console, line)
    print_items(console, "Notes", [("-", description.legend), ("-", advice)])
    return 0


def _description(predictor: "Predictor", options: Options) -> "Description":
    from zonoreach.evaluation.report.responses import Description
    from zonoreach.evaluation.step_tests import plant_responses

    has_history = options.get("history") is not None
    if predictor.fleet and not has_history:
        raise InputError("A fleet has many plants. Give the last rows of one as history=FILE.")
    if has_history and not predictor.fleet:
        raise InputError("history= has no effect, since this predictor is of one plant, no fleet.")
    if not has_history:
        return Description.of(predictor)
    past = history_of(options, predictor)
    return Description(predictor.layout, plant_responses(predictor, past.outputs, past.inputs))


def _experiment(predictor: "Predictor", options: Options) -> "Experiment":
    from zonoreach.evaluation.next_experiment import NoExperimentError, next_experiment

    if predictor.fleet:
        raise NoExperimentError(
            "No experiment is designed for a fleet. Steps of the inputs within a plant's history "
            "narrow its tubes, and so do more plants in the log."
        )
    layout = predictor.layout
    rows = options.get("rows")
    if rows is not None and not (rows.isdecimal() and 2 <= int(rows) <= _MOST_ROWS):
        raise InputError(f'rows must be a whole number from 2 to {_MOST_ROWS:,}; got "{rows}".')
    numeric = [name for name in as_logged(layout).chosen if name not in layout.words]
    kind = "inputs that are chosen and are numbers"
    level_keys = keys_of(options, "levels", numeric, kind)
    return next_experiment(
        predictor,
        None if rows is None else int(rows),
        bounds=ranges_of(options, "bounds", numeric, kind),
        limits=ranges_of(options, "limits", layout.outputs, "outputs"),
        levels={name: options.numbers(key) for name, key in level_keys.items()},
    )

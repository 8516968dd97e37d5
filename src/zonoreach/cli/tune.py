"""`zonoreach tune`: the gains with which PIDs meet some requirements best."""

import sys
import textwrap
from contextlib import redirect_stdout
from pathlib import Path
from time import monotonic

from zonoreach.cli.answer import Answer
from zonoreach.cli.delivery import BESIDE_USAGE, DELIVERY, Delivery
from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.cli.question import disturbances_of, history_of, requirements_of, with_forecast
from zonoreach.data.plain_yaml import read_yaml, yaml_text
from zonoreach.evaluation.report.text import printable

USAGE = f"""\
zonoreach tune predictor=DIR history=FILE controller=FILE.yaml requirements=FILE.yaml [out=FILE]

Find the gains that meet the requirements with the widest margin, for each pid
in a controller file as `zonoreach loop` takes it. Its gains may be left out, and
are otherwise a first guess. The result is a PI, unless the file gives td or kd.
Of the requirements, only steps and one limit are needed. Steps count from 1.

  steps: 300
  forecast: {{Q2: 40}}       # a value, a list, {{STEP: value}}, or {{min: 35, max: 45}}
  offset: {{Q2: 5}}          # how far it may be off throughout
  limits:                  # on an output, a combination of outputs, or an input
    - {{signal: T1, max: 50}}
    - {{signal: T1, min: 47, max: 49, from: 60, until: 149}}
    - {{signal: Q1, max_change: 10}}
  max_sensitivity: 1.6
  scenarios:               # each may have a setpoint, forecast, offset, load and limits
    - {{name: as planned}}
    - {{name: door opens, load: {{Q1: {{150: -10}}}}}}   # unseen by the controller
    - {{name: setback, setpoint: {{T1: {{200: 44}}}}}}

  forecast=FILE, forecast.NAME=VALUE, disturbances=[NAME,...]
                    as for `zonoreach loop`
  out=FILE          write the tuning as a .yaml file for `zonoreach loop`, even if
                    it fails; or anything that loop writes, such as an .html page
{BESIDE_USAGE}
  format=KIND       what to print: table (default), csv or json
{READING_USAGE}
Exit status: 0 it meets the requirements, 1 no such tuning was found, 2 bad input,
3 internal error.
"""
_SOURCES = ("history", "controller", "requirements", "forecast")
_QUIET = 5.0  # seconds between two lines of progress


def run(arguments: list[str]) -> int:
    keys = ("predictor", *_SOURCES, "forecast.", "disturbances", *DELIVERY, *READING)
    options = Options(arguments, keys)
    folder = options.required("predictor", "DIR")
    options.required("history", "FILE")
    source = options.path("controller") or Path(options.required("controller", "FILE.yaml"))
    options.required("requirements", "FILE.yaml")
    delivery = Delivery("tune", options, _SOURCES, products=(".yaml", ".yml"))
    requirements = requirements_of(options)
    assert requirements is not None

    from zonoreach.cli.controllers import controllers_in, with_gains
    from zonoreach.predictor import load
    from zonoreach.predictor.tuning.search import tune

    predictor = load(folder, trust=options.trust).with_disturbances(disturbances_of(options))
    past = history_of(options, predictor)
    content = read_yaml(source)
    requirements = with_forecast(requirements, options, predictor)
    with redirect_stdout(sys.stderr):  # what a user's controller prints is no part of the answer
        controllers = controllers_in(content, source)
        tuning = tune(
            predictor, past.outputs, past.inputs, controllers, requirements, progress=_Progress()
        )
        answers = Answer.of_each(tuning.review, predictor)

    heading = "# This tuning was shown to meet its requirements.\n"
    if not tuning:
        heading = "# The best tuning found. It was NOT shown to meet its requirements.\n"
    text = heading + yaml_text(with_gains(content, tuning.controller))
    results = {"tuning": text}
    if tuning.advice:
        results["advice"] = tuning.advice
    shown = delivery.send(answers, past, bool(tuning), product=text.encode(), results=results)
    if delivery.format == "table":
        advice = textwrap.fill(printable(tuning.advice), 80)
        shown = "\n".join(map(printable, text.splitlines())) + f"\n{shown}"
        if advice:
            shown += f"\n{advice}\n"
    print(shown, end="")
    return 0 if tuning else 1


class _Progress:
    """Prints a search's progress every few seconds, so a short search prints nothing."""

    def __init__(self) -> None:
        self._last = monotonic()

    def __call__(self, search: str, tried: int, most: int) -> None:
        if monotonic() - self._last > _QUIET:
            print(f"{search}: {tried} of at most {most} tunings tried", file=sys.stderr)
            self._last = monotonic()

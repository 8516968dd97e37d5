"""`zonoreach loop`: the tubes for a history and a controller, and a verdict on limits."""

from __future__ import annotations

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from zonoreach.arrays import Array
from zonoreach.cli.answer import Answer
from zonoreach.cli.delivery import DELIVERY, DELIVERY_USAGE, Delivery
from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.cli.question import disturbances_of, history_of, keys_of, limits_of
from zonoreach.data.logs.plans import read_forecast
from zonoreach.data.logs.words import as_logged, inputs_of
from zonoreach.errors import InputError
from zonoreach.reach.combinations import NamedLimits
from zonoreach.reach.tube import SCOPES

if TYPE_CHECKING:
    from zonoreach.predictor import Predictor

USAGE = f"""\
zonoreach loop predictor=DIR history=FILE controller=FILE.yaml steps=N [limits.NAME=[LOW,HIGH]]

Print where the outputs and the inputs can be, if a controller takes over after
the latest rows of a history. The YAML file holds one controller, or a list:

  kind: pid         kp, setpoint; and if needed ki, kd, bounds, period, start,
                    output, input. The gains are per sample, unless period gives
                    the sampling period in their unit of time
  kind: on_off      setpoint; hysteresis, on, off, start, output, input
  kind: linear      num and den in falling powers of z, or A, B, C and D; dt,
                    setpoint, bounds, start, outputs, inputs
  kind: python      function: MODULE.NAME, from beside the file or from Python's
                    path. This runs that code

A setpoint is a number, one number a step, or a schedule such as {{0: 40, 60: 45}}.

  steps=N           how many samples ahead
  forecast=FILE     the inputs that no controller drives, one row a step; and an
                    output's NAME_min and NAME_max, for limits that move
  forecast.NAME=VALUE
                    such an input, held at one value
  disturbances=[NAME,...]
                    inputs that no controller may drive (default: as trained)
  limits.NAME=[LOW,HIGH]
                    limits on an output, or on a combination such as T1-T2; null
                    leaves a side open
  scope=WHAT        what "inside" speaks of: plan (default), the whole run, judged
                    on the wider joint tube; or step, each step by itself
{DELIVERY_USAGE}
{READING_USAGE}
Exit status: 0 inside the limits (or none given), 1 not shown inside, 2 bad input,
3 internal error.
"""
_KEYS = ("predictor", "history", "controller", "steps", "forecast", "forecast.", "limits.", "scope")


def run(arguments: list[str]) -> int:
    options = Options(arguments, (*_KEYS, "disturbances", *DELIVERY, *READING))
    folder = options.required("predictor", "DIR")
    options.required("history", "FILE")
    source = options.path("controller") or Path(options.required("controller", "FILE.yaml"))
    steps, scope = _steps(options), options.choice("scope", SCOPES)
    delivery = Delivery(options, ("history", "controller", "forecast"))

    from zonoreach.cli.controllers import read_controllers
    from zonoreach.predictor import load

    predictor = load(folder, trust=options.trust).with_disturbances(disturbances_of(options))
    layout = predictor.layout
    past, (forecast, moving) = history_of(options, predictor), _forecast(options, predictor, steps)
    limits = limits_of(options, layout.outputs, moving)
    with redirect_stdout(sys.stderr):  # what a user's controller prints is no part of the answer
        controllers = read_controllers(source)
        tube = predictor.closed_loop(
            past.outputs, past.inputs, controllers, steps, forecast or None
        )
    answer = Answer(tube, layout.outputs, limits, scope, inputs=layout.inputs)
    delivery.send(answer, past)
    return 0 if all(answer.verdicts.values()) else 1


def _steps(options: Options) -> int:
    text = options.required("steps", "N, the number of samples ahead")
    if not text.isdecimal() or len(text) > 9 or int(text) < 1:
        raise InputError(f'steps must be a whole number of samples, such as 200; got "{text}".')
    return int(text)


def _forecast(
    options: Options, predictor: Predictor, steps: int
) -> tuple[dict[str, Array], NamedLimits]:
    """The values of each input that has some, one to hold or one a step, and the file's limits."""
    layout, forecast, limits = predictor.layout, {}, {}
    if (source := options.get("forecast")) is not None:
        ahead = read_forecast(
            source, layout, constant=predictor.constant, options=options.reading()
        )
        forecast, rows = dict(zip(ahead.inputs, ahead.lower.T, strict=True)), len(ahead.lower)
        used = np.arange(min(steps, rows))
        limits = {name: (low[used], high[used]) for name, (low, high) in ahead.limits.items()}
        if 1 < rows < steps:
            raise InputError(
                f"{source} has {rows:,} rows, and steps={steps}. Give a row for each step, or one "
                "row to hold."
            )
    for name, key in keys_of(options, "forecast", as_logged(layout).inputs, "inputs").items():
        if inputs_of(name, layout)[0] in forecast:
            raise InputError(f'"{name}" has a forecast in {source} and in {key}. Give it once.')
        value = options.get(key) if name in layout.words else options.number(key)
        forecast[name] = np.array([value])
    return forecast, limits

"""`zonoreach loop`: the tubes for a history and a controller, and a verdict on limits."""

import sys
from contextlib import redirect_stdout
from pathlib import Path

from zonoreach.cli.answer import Answer
from zonoreach.cli.delivery import DELIVERY, DELIVERY_USAGE, Delivery
from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.cli.question import (
    REQUIREMENTS_USAGE,
    disturbances_of,
    forecast_of,
    history_of,
    limits_of,
    numbers_of,
    requirements_of,
    with_forecast,
)
from zonoreach.errors import InputError
from zonoreach.reach.tube import SCOPES

USAGE = f"""\
zonoreach loop predictor=DIR history=FILE controller=FILE.yaml steps=N [limits.NAME=[LOW,HIGH]]

Print where the outputs and the inputs can be, if a controller takes over after
the latest rows of a history, and the loop's overshoot, margins and other figures.
The YAML file holds one controller, or a list:

  kind: pid         kp, setpoint; and if needed ki or ti, kd or td, tf (the
                    derivative's filter), setpoint_weight, bounds, max_change,
                    period, start, output, input. Gains and times are per sample,
                    unless period gives the sampling period in their unit of time
  kind: on_off      setpoint; hysteresis, on, off, start, output, input
  kind: linear      num and den in falling powers of z, or A, B, C and D; dt,
                    setpoint, bounds, start, outputs, inputs
  kind: python      function: MODULE.NAME, from beside the file or from Python's
                    path. This runs that code

A setpoint is a number, one number a step, or a schedule such as {{0: 40, 60: 45}}.

  steps=N           how many samples ahead
  forecast=FILE     the inputs that no controller drives, one row a step. NAME_min
                    and NAME_max give an input's range, or an output's limits
  forecast.NAME=VALUE
                    such an input, held at one value; or anywhere in [LOW,HIGH]
  offset.NAME=SIZE  its forecast may be off by up to SIZE, the same at every step
  disturbances=[NAME,...]
                    inputs that no controller may drive (default: as trained)
  limits.NAME=[LOW,HIGH]
                    limits on an output, or on a combination such as T1-T2; null
                    leaves a side open
{REQUIREMENTS_USAGE}
  scope=WHAT        what "inside" speaks of: plan (default), the whole run, judged
                    on the wider joint tube; or step, each step by itself
{DELIVERY_USAGE}
{READING_USAGE}
Exit status: 0 inside the limits (or none given), 1 not shown inside, 2 bad input,
3 internal error.
"""
_KEYS = (
    *("predictor", "history", "controller", "steps", "forecast", "forecast.", "offset."),
    *("limits.", "requirements", "scope", "disturbances"),
)


def run(arguments: list[str]) -> int:
    options = Options(arguments, (*_KEYS, *DELIVERY, *READING))
    folder = options.required("predictor", "DIR")
    options.required("history", "FILE")
    source = options.path("controller") or Path(options.required("controller", "FILE.yaml"))
    delivery = Delivery("loop", options, ("history", "controller", "forecast", "requirements"))
    requirements = requirements_of(options)
    scope = options.choice("scope", SCOPES)
    steps = _steps(options) if requirements is None else requirements.steps

    from zonoreach.cli.controllers import read_controllers
    from zonoreach.predictor import load
    from zonoreach.predictor.tuning.figures import figures

    predictor = load(folder, trust=options.trust).with_disturbances(disturbances_of(options))
    layout = predictor.layout
    past = history_of(options, predictor)
    with redirect_stdout(sys.stderr):  # what a user's controller prints is no part of the answer
        controllers = read_controllers(source)
        if requirements is not None:
            requirements = with_forecast(requirements, options, predictor)
            review = requirements.check(
                predictor, past.outputs, past.inputs, controller=controllers
            )
            answers = Answer.of_each(review, predictor)
        else:
            forecast, file_limits = forecast_of(options, predictor, steps)
            limits = limits_of(options, layout.outputs, file_limits)
            offset = numbers_of(options, "offset", layout.inputs)
            loop = predictor.loop(
                past.outputs, past.inputs, controllers, steps, forecast or None, offset or None
            )
            answer = Answer(
                loop.tube,
                layout.outputs,
                limits,
                scope,
                inputs=layout.inputs,
                figures=figures(loop),
            )
            answers = [answer]
    passed = all(verdict for answer in answers for _, verdict, _ in answer.lines())
    print(delivery.send(answers, past, passed), end="")
    return 0 if passed else 1


def _steps(options: Options) -> int:
    text = options.required("steps", "N, the number of samples ahead")
    if not text.isdecimal() or len(text) > 9 or int(text) < 1:
        raise InputError(f'steps must be a whole number of samples, such as 200; got "{text}".')
    return int(text)

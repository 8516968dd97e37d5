"""`zonoreach predict`: the tubes for a history and a plan, and a verdict on limits."""

import math
from collections.abc import Mapping, Sequence

from zonoreach.cli import answer
from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.data.logs import matching, read_history, read_plan
from zonoreach.data.logs.names import counted, listed
from zonoreach.errors import InputError
from zonoreach.reach.tube import SCOPES
from zonoreach.sets import Zonotope
from zonoreach.storage import write_atomically

USAGE = f"""\
zonoreach predict predictor=DIR history=FILE plan=FILE [limits.NAME=[LOW,HIGH]] [out=FILE]

Print the calibrated tube and the envelope for the latest rows of a history and
a plan. The plan has one row a step; NAME_min and NAME_max give a range.

  limits.NAME=[LOW,HIGH]
                    limits on an output; null leaves a side open
  scope=WHAT        what "inside" speaks of: plan (default), the whole run, judged
                    on the wider joint tube; or step, each step by itself
  require=WHICH     the tube that decides the exit status: calibrated (default),
                    envelope or both
  out=FILE          also write a .csv or .json file, or a .png, .svg or .pdf plot
  plot=FILE         a plot, beside out=
  format=KIND       what to print: table (default), csv or json
{READING_USAGE}
Exit status: 0 inside the limits (or none given), 1 not shown inside, 2 bad input,
3 internal error.
"""
_KEYS = ("predictor", "history", "plan", "limits.", "scope", "require", "out", "plot", "format")
_PLOTS = (".png", ".svg", ".pdf")


def run(arguments: list[str]) -> int:
    options = Options(arguments, (*_KEYS, *READING))
    folder, history = options.required("predictor", "DIR"), options.required("history", "FILE")
    require = options.choice("require", ("calibrated", "envelope", "both"))
    scope = options.choice("scope", SCOPES)
    kind = options.choice("format", ("table", *answer.FORMATS))
    out, plot = (options.output(key, ("history", "plan")) for key in ("out", "plot"))
    tables = tuple(f".{name}" for name in answer.FORMATS)
    for key, path, endings in (("out", out, tables + _PLOTS), ("plot", plot, _PLOTS)):
        if path is not None and path.suffix.lower() not in endings:
            raise InputError(f"{key}={path} must end in one of {', '.join(endings)}.")
    for key in ("require", "scope"):
        if options.get(key) and not options.family("limits."):
            raise InputError(f"{key}= chooses a verdict, which needs limits.NAME=[LOW,HIGH].")
    reading = options.reading()

    from zonoreach.predictor import load

    predictor = load(folder)
    layout, constant = predictor.layout, predictor.constant
    limits = _limits(options.family("limits."), layout.outputs)
    outputs, inputs = read_history(
        history, layout, predictor.order, constant=constant, options=reading
    )
    if options.get("plan") is None and len(constant) == len(layout.inputs):
        plan = Zonotope.point([[constant[name] for name in layout.inputs]] * predictor.horizon)
    else:
        source = options.required("plan", "FILE")
        plan = Zonotope.interval(*read_plan(source, layout, constant=constant, options=reading))
        if plan.shape != (predictor.horizon,):
            raise InputError(
                f"{source} has {counted(plan.shape[0], 'row')}, and the predictor's horizon is "
                f"{predictor.horizon}. Give one row a step, or train with horizon={plan.shape[0]}."
            )
    found = answer.Answer(predictor.predict(outputs, inputs, plan), layout.outputs, limits, scope)
    for path in filter(None, (out, plot)):
        if (ending := path.suffix.lower()) in _PLOTS:
            found.plot(path, outputs)
        else:
            write_atomically(path, answer.FORMATS[ending[1:]](found))
    if kind == "table":
        found.print()
    else:
        print(answer.FORMATS[kind](found), end="")
    deciding = [v for name, v in found.verdicts.items() if require in (name, "both")]
    return 0 if all(deciding) else 1


def _limits(given: Mapping[str, str], names: Sequence[str]) -> dict[str, tuple[float, float]]:
    limits = {}
    for key, text in given.items():
        found = matching(key, names)
        if len(found) != 1:
            raise InputError(f"limits.{key} must name one of the outputs: {listed(names)}.")
        if names[found[0]] in limits:
            raise InputError(f'"{names[found[0]]}" has limits twice. Give them once.')
        ends = [end.strip().lower() for end in text.strip().strip("[]()").split(",")]
        try:
            low, high = (
                open_end if end in ("", "null", "none") else float(end)
                for end, open_end in zip(ends, (-math.inf, math.inf), strict=True)
            )
        except ValueError:
            raise InputError(
                f'limits.{key} must look like [20,60.5] or [null,60]; got "{text}".'
            ) from None
        if not (low <= high and (math.isfinite(low) or math.isfinite(high))):
            raise InputError(f"limits.{key} needs LOW <= HIGH, and one finite; got {text}.")
        limits[names[found[0]]] = (low, high)
    return limits

"""`zonoreach predict`: the tubes for a history and a plan, and a verdict on limits."""

from zonoreach.cli import answer
from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.cli.question import PLOTS, REQUIRE, plan_of, ranges_of
from zonoreach.data.logs import read_history
from zonoreach.errors import InputError
from zonoreach.reach.tube import SCOPES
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


def run(arguments: list[str]) -> int:
    options = Options(arguments, (*_KEYS, *READING))
    folder, history = options.required("predictor", "DIR"), options.required("history", "FILE")
    require = options.choice("require", REQUIRE)
    scope = options.choice("scope", SCOPES)
    kind = options.choice("format", ("table", *answer.FORMATS))
    out, plot = (options.output(key, ("history", "plan")) for key in ("out", "plot"))
    tables = tuple(f".{name}" for name in answer.FORMATS)
    for key, path, endings in (("out", out, tables + PLOTS), ("plot", plot, PLOTS)):
        if path is not None and path.suffix.lower() not in endings:
            raise InputError(f"{key}={path} must end in one of {', '.join(endings)}.")
    for key in ("require", "scope"):
        if options.get(key) and not options.family("limits."):
            raise InputError(f"{key}= chooses a verdict, which needs limits.NAME=[LOW,HIGH].")
    reading = options.reading()

    from zonoreach.predictor import load

    predictor = load(folder)
    layout, constant = predictor.layout, predictor.constant
    limits = ranges_of(options, "limits", layout.outputs, "outputs")
    outputs, inputs = read_history(
        history, layout, predictor.order, constant=constant, options=reading
    )
    plan = plan_of(options, predictor)
    found = answer.Answer(predictor.predict(outputs, inputs, plan), layout.outputs, limits, scope)
    for path in filter(None, (out, plot)):
        if (ending := path.suffix.lower()) in PLOTS:
            found.plot(path, outputs)
        else:
            write_atomically(path, answer.FORMATS[ending[1:]](found))
    if kind == "table":
        found.print()
    else:
        print(answer.FORMATS[kind](found), end="")
    deciding = [v for name, v in found.verdicts.items() if require in (name, "both")]
    return 0 if all(deciding) else 1

"""`zonoreach predict`: the tubes for a history and a plan, and a verdict on limits."""

from collections.abc import Sequence

from zonoreach.cli import answer
from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.cli.question import PLOTS, REQUIRE, keys_of, limits_of, plan_of
from zonoreach.data.logs import matching, read_history
from zonoreach.data.logs.names import listed
from zonoreach.errors import InputError
from zonoreach.reach.tube import SCOPES
from zonoreach.storage import all_or_nothing, write_atomically

USAGE = f"""\
zonoreach predict predictor=DIR history=FILE plan=FILE [limits.NAME=[LOW,HIGH]] [out=FILE]

Print the calibrated tube and the envelope for the latest rows of a history and
a plan. The plan has one row a step, and any length; NAME_min and NAME_max give
a range.

  limits.NAME=[LOW,HIGH]
                    limits on an output, or on a combination such as T1-T2 or
                    0.5*T1+0.5*T2; null leaves a side open
  offset.NAME=SIZE  this input may be off by up to SIZE, the same at every step
  scope=WHAT        what "inside" speaks of: plan (default), the whole run, judged
                    on the wider joint tube; or step, each step by itself
  require=WHICH     the tube that decides the exit status: calibrated (default),
                    envelope or both
  tight=BOOL        narrow the envelope by linear programs. By default it is done
                    if that is quick, or if the envelope decides the exit status
  out=FILE          also write a .csv or .json file, or a .png, .svg or .pdf plot
  plot=FILE         a plot, beside out=
  plane=[NAME,NAME] plot these two outputs against each other
  format=KIND       what to print: table (default), csv or json
{READING_USAGE}
Exit status: 0 inside the limits (or none given), 1 not shown inside, 2 bad input,
3 internal error.
"""
_KEYS = (
    "predictor",
    "history",
    "plan",
    "limits.",
    "offset.",
    "scope",
    "require",
    "tight",
    "plane",
    "out",
    "plot",
    "format",
)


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
    plots = [path for path in (out, plot) if path is not None and path.suffix.lower() in PLOTS]
    if options.get("plane") and not plots:
        raise InputError("plane= chooses what a plot shows, which needs plot=FILE.")
    reading, tight = options.reading(), options.flag("tight")

    from zonoreach.predictor import load

    predictor = load(folder)
    layout, constant = predictor.layout, predictor.constant
    limits = limits_of(options, layout.outputs)
    outputs, inputs = read_history(
        history, layout, predictor.order, constant=constant, options=reading
    )
    plan = plan_of(options, predictor)
    plane = _plane(options, layout.outputs)
    offset = {
        name: options.number(key)
        for name, key in keys_of(options, "offset", layout.inputs, "inputs").items()
    }
    if tight is None:
        wanted = predictor.envelope.worth_tightening(decides=require != "calibrated")
        tight = wanted and not plan.radius.any() and not offset
    tube = predictor.predict(outputs, inputs, plan, offset=offset or None, tight=tight)
    found = answer.Answer(tube, layout.outputs, limits, scope)
    with all_or_nothing() as draft:
        for path in filter(None, (out, plot)):
            if (ending := path.suffix.lower()) in PLOTS:
                found.plot(draft(path), outputs, plane)
            else:
                write_atomically(draft(path), answer.FORMATS[ending[1:]](found))
    if kind == "table":
        found.print()
    else:
        print(answer.FORMATS[kind](found), end="")
    deciding = [v for name, v in found.verdicts.items() if require in (name, "both")]
    return 0 if all(deciding) else 1


def _plane(options: Options, names: Sequence[str]) -> list[int] | None:
    """The places of the two outputs that plane= names."""
    if not options.get("plane"):
        return None
    found = [matching(name, names) for name in options.items("plane")]
    if [len(places) for places in found] != [1, 1] or found[0] == found[1]:
        raise InputError(f"plane=[NAME,NAME] must name two of the outputs: {listed(names)}.")
    return [places[0] for places in found]

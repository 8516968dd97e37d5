"""`zonoreach plan`: the plan nearest a wanted one whose verdict is "inside"."""

import csv
import io
from collections.abc import Sequence

from zonoreach.arrays import Array
from zonoreach.cli.combinations import half_spaces
from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.cli.question import (
    PLOTS,
    REQUIRE,
    history_of,
    keys_of,
    limits_of,
    plan_of,
    ranges_of,
)
from zonoreach.data.logs import ReadOptions
from zonoreach.errors import InputError
from zonoreach.evaluation.report.text import csv_cell
from zonoreach.reach.tube import SCOPES
from zonoreach.storage import all_or_nothing, write_atomically

USAGE = f"""\
zonoreach plan predictor=DIR history=FILE plan=FILE limits.NAME=[LOW,HIGH] [out=FILE]

Find the plan nearest the wanted one that `zonoreach predict` calls inside the
limits. Print what changed, and which limit binds.

  limits.NAME=[LOW,HIGH]
                    limits on an output, or on a combination such as T1-T2; null
                    leaves a side open
  bounds.NAME=[LOW,HIGH]
                    bounds on an input (default: its logged range)
  max_change.NAME=SIZE
                    the most that an input may change from one sample to the next
  require=WHICH     the tube that must be inside: calibrated (default), envelope
                    or both
  scope=WHAT        what "inside" speaks of: plan (default) or step
  out=FILE          write the plan as a .csv file, if it is safe
  plot=FILE         draw both plans and their tubes as .png, .svg or .pdf
{READING_USAGE}
Exit status: 0 a safe plan, 1 none found, 2 bad input, 3 internal error.
"""
_KEYS = ("predictor", "history", "plan", "limits.", "bounds.", "max_change.", "require", "scope")


def run(arguments: list[str]) -> int:
    options = Options(arguments, (*_KEYS, "out", "plot", *READING))
    folder = options.required("predictor", "DIR")
    options.required("history", "FILE")
    require, scope = options.choice("require", REQUIRE), options.choice("scope", SCOPES)
    out, plot = (options.output(key, ("history", "plan")) for key in ("out", "plot"))
    for key, path, endings in (("out", out, (".csv",)), ("plot", plot, PLOTS)):
        if path is not None and path.suffix.lower() not in endings:
            raise InputError(f"{key}={path} must end in {' or '.join(endings)}.")
    if not options.family("limits."):
        raise InputError("Give limits.NAME=[LOW,HIGH] for at least one output.")
    reading = options.reading()

    from zonoreach.cli.proposal import Proposal
    from zonoreach.online import nearest_plan
    from zonoreach.predictor import load

    predictor = load(folder, trust=options.trust)
    layout, names = predictor.layout, predictor.layout.inputs
    limits = limits_of(options, layout.outputs)
    bounds = ranges_of(options, "bounds", names, "inputs")
    keys = keys_of(options, "max_change", names, "inputs")
    max_change = [options.number(keys[name]) if name in keys else None for name in names]
    outputs, inputs = history_of(options, predictor)
    wanted = plan_of(options, predictor)
    if wanted.radius.any():
        raise InputError(f"{options.get('plan')} gives a range. Give one value for each input.")
    found = nearest_plan(
        predictor,
        outputs,
        inputs,
        wanted.center,
        half_spaces(limits, layout.outputs)[0],
        bounds=bounds,
        max_change=max_change,
        require=require,
        scope=scope,
    )
    proposal = Proposal(predictor, outputs, inputs, wanted.center, found, limits, scope)
    with all_or_nothing() as draft:
        if out is not None and found.feasible:
            write_atomically(draft(out), _as_csv(names, found.plan, reading))
        if plot is not None:
            proposal.plot(draft(plot))
    proposal.print()
    if out is not None:
        print(f"\nPlan: {out}" if found.feasible else f"\nNothing was written to {out}.")
    return 0 if found.feasible else 1


def _as_csv(names: Sequence[str], plan: Array, reading: ReadOptions) -> bytes:
    """Every digit of the plan, in a form that `predict` reads under the same options."""
    text, decimal = io.StringIO(), reading.decimal or "."
    delimiter = reading.delimiter or (";" if decimal == "," else ",")
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    if reading.header != 0:
        writer.writerows([*[["#"]] * ((reading.header or 1) - 1), map(csv_cell, names)])
    for row in plan.tolist():
        writer.writerow(repr(value).removesuffix(".0").replace(".", decimal) for value in row)
    return text.getvalue().encode(reading.encoding or "utf-8")

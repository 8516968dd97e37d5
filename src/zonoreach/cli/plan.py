"""`zonoreach plan`: the plan nearest a wanted one whose verdict is "inside"."""

from __future__ import annotations

import csv
import io
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.text import Text

from zonoreach.arrays import Array
from zonoreach.cli.answer import Answer
from zonoreach.cli.answer_table import as_table
from zonoreach.cli.delivery import Delivery
from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.cli.question import (
    REQUIRE,
    REQUIREMENTS_USAGE,
    disturbances_of,
    history_of,
    keys_of,
    limits_of,
    numbers_of,
    plan_of,
    ranges_of,
    requirements_of,
)
from zonoreach.data.logs import Layout, ReadOptions
from zonoreach.data.logs.plans import Ahead, bound_names
from zonoreach.data.logs.words import as_logged, spelt
from zonoreach.errors import InputError
from zonoreach.evaluation.report.text import csv_cell
from zonoreach.reach.combinations import NamedLimits, half_spaces
from zonoreach.reach.tube import SCOPES
from zonoreach.sets import Zonotope

if TYPE_CHECKING:
    from zonoreach.online import SafePlan

USAGE = f"""\
zonoreach plan predictor=DIR history=FILE plan=FILE limits.NAME=[LOW,HIGH] [out=FILE]

Find the plan nearest the wanted one that `zonoreach predict` calls inside the
limits. Print what changed, which limit binds, and what follows the plan's end.
In the plan file, NAME_min and NAME_max give an output's limits at each step, or
the range of a disturbance's forecast.

  limits.NAME=[LOW,HIGH]
                    limits on an output, or on a combination such as T1-T2; null
                    leaves a side open
{REQUIREMENTS_USAGE}
  bounds.NAME=[LOW,HIGH]
                    bounds on an input (default: its logged range)
  max_change.NAME=SIZE
                    the most that an input may change from one sample to the next
  levels.NAME=[A,B,...]
                    the only settings or words of an input (default: those of the
                    log, if it shows only a few); [] allows any value
  min_hold.NAME=ROWS
                    the least time at each of those settings, counting the history
  disturbances=[NAME,...]
                    inputs that nobody chooses, whose columns are a forecast
                    (default: as trained)
  offset.NAME=SIZE  this input may be off by up to SIZE, the same at every step
  stay=true         also stay inside afterwards, with the last inputs held
  backup=FILE.yaml  the same under a controller, as for `zonoreach loop`
  require=WHICH     the tube that must be inside: calibrated (default), envelope
                    or both
  scope=WHAT        what "inside" speaks of: plan (default) or step
  out=FILE          write the plan as a .csv file, if it is safe; or its verdict as
                    .json, or as an .html page for a reviewer
  page=FILE.html    that page, beside out=
  plot=FILE         draw both plans and their tubes as .png, .svg or .pdf
{READING_USAGE}
Exit status: 0 a safe plan, 1 none found, 2 bad input, 3 internal error.
"""
_KEYS = (
    *("predictor", "history", "plan", "limits.", "bounds.", "max_change.", "levels."),
    *("min_hold.", "disturbances", "offset.", "stay", "backup", "require", "scope", "requirements"),
    *("out", "plot", "page"),
)


def run(arguments: list[str]) -> int:
    options = Options(arguments, (*_KEYS, *READING))
    folder = options.required("predictor", "DIR")
    options.required("history", "FILE")
    require = options.choice("require", REQUIRE)
    scope = options.choice("scope", SCOPES)
    sources = ("history", "plan", "backup", "requirements")
    delivery = Delivery("plan", options, sources, products=(".csv",))
    requirements = requirements_of(options)
    stay = bool(options.flag("stay"))

    from zonoreach.cli.controllers import read_controllers
    from zonoreach.cli.proposal import HELD, Proposal
    from zonoreach.online import nearest_plan
    from zonoreach.predictor import load

    predictor = load(folder, trust=options.trust).with_disturbances(disturbances_of(options))
    layout = predictor.layout
    columns = as_logged(layout).inputs
    past = history_of(options, predictor)
    ahead = plan_of(options, predictor, requirements)
    limits = limits_of(options, layout.outputs, ahead.limits)
    if not limits and requirements is None:
        raise InputError(
            "Give limits.NAME=[LOW,HIGH] for at least one output, or its NAME_min or NAME_max in "
            "the plan."
        )
    wanted = Zonotope.interval(ahead.lower, ahead.upper)
    offset = numbers_of(options, "offset", layout.inputs)
    bounds = ranges_of(options, "bounds", layout.inputs, "inputs")
    max_change = numbers_of(options, "max_change", layout.inputs)
    if requirements is not None:
        from zonoreach.cli import plan_scenarios

        predictor, wanted = plan_scenarios.under_forecast(requirements, predictor, wanted)
        ahead = replace(ahead, lower=wanted.lower, upper=wanted.upper)
        offset = dict(requirements.offset)
        plan_scenarios.narrow_inputs(requirements, predictor, bounds, max_change)

    def search(limits: NamedLimits) -> SafePlan:
        return nearest_plan(
            predictor,
            past.outputs,
            past.inputs,
            wanted,
            half_spaces(limits, layout.outputs)[0],
            bounds=bounds,
            max_change=max_change,
            levels={
                name: options.items(key) if name in layout.words else options.numbers(key)
                for name, key in keys_of(options, "levels", columns, "inputs").items()
            },
            min_hold=numbers_of(options, "min_hold", columns),
            offset=offset or None,
            stay=stay,
            backup=backup,
            require=require,
            scope=scope,
        )

    with redirect_stdout(sys.stderr):  # what a user's controller prints is no part of the answer
        backup = read_controllers(source) if (source := options.path("backup")) else None
        if requirements is None:
            nearest = search(limits)
            scenarios = []
        else:
            nearest, limits, review = plan_scenarios.nearest_for_all(
                requirements, predictor, past, wanted, search
            )
            scenarios = Answer.of_each(review, predictor)
    staying = HELD if stay else ""
    if backup is not None:
        staying = "under the backup"
    proposal = Proposal(predictor, past, wanted, offset, nearest, limits, scope, staying)
    text = proposal.text(as_table(*scenarios) if scenarios else "")
    plan_csv = None
    if delivery.product is not None and nearest.feasible:
        plan_csv = _as_csv(_columns(ahead, nearest.plan, layout), options.reading())
    delivery.send(
        scenarios or [proposal.answer],
        past,
        nearest.feasible,
        draw=lambda _, path: proposal.plot(path),
        product=plan_csv,
        results={"search": Text.from_ansi(text).plain},
    )
    print(text, end="")
    if (out := delivery.product) is not None:
        print(f"\nPlan: {out}" if nearest.feasible else f"\nNothing was written to {out}.")
    return 0 if nearest.feasible else 1


def _columns(ahead: Ahead, plan: Array, layout: Layout) -> dict[str, list[Any]]:
    """Return the plan's columns, with the ranges and limits that the wanted plan's file had."""
    columns = spelt(plan, layout)
    ranges = {}
    for index, name in enumerate(ahead.inputs):
        if (ahead.lower[:, index] != ahead.upper[:, index]).any():
            del columns[name]
            ranges[name] = ahead.lower[:, index], ahead.upper[:, index]
    for name, ends in (ranges | ahead.limits).items():
        for side, end in zip(("min", "max"), ends, strict=True):
            if np.isfinite(end).any():
                columns[bound_names(name, side)[0]] = end.tolist()
    return columns


def _as_csv(columns: Mapping[str, list[Any]], reading: ReadOptions) -> bytes:
    """Write the columns with every digit, so that `predict` reads them under the same options."""
    text = io.StringIO()
    decimal = reading.decimal or "."
    delimiter = reading.delimiter or (";" if decimal == "," else ",")
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    if reading.header != 0:
        for _ in range(1, reading.header or 1):  # so that the names stand on line `header`
            writer.writerow(["#"])
        writer.writerow(map(csv_cell, columns))
    for row in zip(*columns.values(), strict=True):
        writer.writerow(
            cell if isinstance(cell, str) else str(cell).removesuffix(".0").replace(".", decimal)
            for cell in row
        )
    return text.getvalue().encode(reading.encoding or "utf-8")

"""One plan: that nearest a wanted one whose verdict is "inside"."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array
from zonoreach.data import labelled
from zonoreach.data.logs.names import counted
from zonoreach.data.logs.words import column_of_each
from zonoreach.data.query import Query, Sets
from zonoreach.data.signals import Columns
from zonoreach.errors import InputError
from zonoreach.online import arguments, model
from zonoreach.online.problem.actuators import Actuators, Bounds, Levels, PerInput
from zonoreach.online.problem.holds import Previous
from zonoreach.online.problem.judge import Judge
from zonoreach.online.problem.lookahead import LookAhead
from zonoreach.online.problem.nominal import Nominal
from zonoreach.online.problem.situation import Situation
from zonoreach.online.problem.terminal import Backup, HeldInputs, Terminal
from zonoreach.online.search.planner import Planner, SafePlan
from zonoreach.online.search.sqp import Effort, Request
from zonoreach.predictor import Predictor
from zonoreach.reach.limits import Limits
from zonoreach.reach.tube import SCOPES
from zonoreach.sets import Zonotope

_THOROUGH = Effort(rounds=40, branches=2000)  # one plan can afford the time to come nearest
_MOST_VALUES = 1000  # that are chosen. The solver's time grows with their cube


def nearest_plan(
    predictor: Predictor,
    outputs: ArrayLike,
    inputs: ArrayLike,
    wanted: Sets,
    limits: Limits,
    *,
    bounds: Bounds | None = None,
    max_change: PerInput = None,
    levels: Levels = None,
    min_hold: PerInput = None,
    disturbances: Columns | None = None,
    offset: Any = None,
    stay: bool = False,
    backup: Any = None,
    require: str = "calibrated",
    scope: str = "plan",
) -> SafePlan:
    """The plan nearest `wanted`, (rows, n_u), that `predict` calls inside after this history.

    `bounds` is (lows, highs) or a pair for each name, by default the logged range. `max_change`
    limits each input's change from one sample to the next, and `levels` lists its settings. Each
    setting is kept for `min_hold` rows or more, counting the history's. The columns of
    `disturbances` are a forecast, which may have ranges or an `offset`. With `stay` the plant must
    also stay inside afterwards: under the last inputs, or under a `backup` controller.
    """
    predictor = arguments.for_planning(predictor, disturbances, require)
    limits, offset = arguments.limits(limits, predictor), arguments.offset(offset, predictor)
    arguments.check_choice(scope, "scope", SCOPES)
    actuators = Actuators.of(predictor, bounds, max_change, levels, min_hold)
    outputs, inputs = labelled.history(outputs, inputs, predictor.layout, predictor.order)
    wanted = labelled.plan(wanted, predictor.layout)
    query = Query.of(outputs, inputs, wanted, predictor.dimensions, any_horizon=True)
    _check(query, predictor, actuators, require)
    past = inputs.center if isinstance(inputs, Zonotope) else arguments.numbers(inputs, "inputs")
    plan, previous = query.plan.center.copy(), actuators.holds.after(past)
    _check_start(previous, predictor, actuators)
    steps = len(plan)
    limits.over(steps)  # limits that move must have a row for each

    ranges = arguments.forecast_ranges(query.plan.radius, predictor)
    situation = Situation(model.continued(predictor, query), query.inputs.center, ranges, offset)
    frozen = model.frozen_sensor(predictor, outputs, inputs)
    judge = Judge(predictor, limits, situation, steps, require, scope, objection=frozen)
    planner = Planner(actuators, Nominal.of(predictor), _THOROUGH)
    nothing = np.zeros_like(actuators.chosen)
    if not stay and backup is None:
        found = planner(Request(judge, plan, previous, nothing), steps)
        look_further = partial(_afterwards, judge, actuators, found.plan)
    else:
        further, shortfall = _further(judge, actuators, backup)
        if further is None or shortfall:
            raise InputError(
                f"No plan can be shown to stay: {shortfall}. Plan without stay and backup."
            )
        rows = len(further.situation.ranges)
        found = planner(Request(further, _held(plan, rows), previous, nothing), steps)
        look_further = partial(str, further.trouble_afterwards(found.plan))
    plan = found.plan[:steps]
    switching = _switching(past, plan, predictor, actuators)
    return replace(found, plan=plan, look_further=look_further, switching=switching)


def _switching(past: Array, plan: Array, predictor: Predictor, actuators: Actuators) -> str:
    """Which inputs without a min_hold leave a setting sooner than they did in the log, or ""."""
    holds, logged, notes = actuators.holds, np.array(model.logged_holds(predictor)), {}
    if not len(logged):
        return ""
    switches = holds.switches(np.vstack([past, plan]))
    for index, name in enumerate(column_of_each(predictor.layout)):
        starts = np.flatnonzero(switches[:, index])[1:]  # the history's first may be of any age
        times = np.diff(starts)[starts[1:] >= len(past)]
        usual = logged[holds.together[index]].min()
        if len(actuators.levels[index]) and holds.rows[index] == 1 and (times < usual).any():
            notes[name] = (
                f'the plan switches "{name}" faster than the log did: after '
                f"{counted(times.min(), 'row')}, where the log seldom took under {usual}"
            )
    return "; ".join(notes.values())


def _further(judge: Judge, actuators: Actuators, backup: Any) -> tuple[Judge | None, str]:
    """A judge that also follows what comes after the plan, and why not far enough, or ""."""
    predictor, situation, nominal = judge.predictor, judge.situation, Nominal.of(judge.predictor)
    if model.far_model(predictor) is None or nominal is None:
        return None, f"{model.short_sight(predictor)}, so it cannot look past the plan"
    look = LookAhead.of(predictor, judge.limits, actuators, situation.offset, held=backup is None)
    rows = min(judge.steps + look.steps, predictor.max_horizon)
    if rows - judge.steps < look.steps / 2:
        return None, "the log is too short to look far past a plan of this length"
    terminal: Terminal = HeldInputs(nominal, 0, predictor)
    if backup is not None:
        terminal = Backup(nominal, judge.steps, predictor, actuators, backup)
    further = replace(
        judge,
        limits=judge.limits.held(rows),
        situation=replace(situation, ranges=_held(situation.ranges, rows)),
        terminal=terminal,
        drift=look.drift,
    )
    short = backup is None and look.shortfall
    return further, f"the predictor looks only {look.shortfall}" if short else ""


@np.errstate(over="ignore", invalid="ignore")
def _afterwards(judge: Judge, actuators: Actuators, plan: Array) -> str:
    further, shortfall = _further(judge, actuators, None)
    if further is None:
        return shortfall
    held = _held(plan, len(further.situation.ranges))
    return further.trouble_afterwards(held, judge.steps) or shortfall


def _held(rows: Array, count: int) -> Array:
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


def _check(query: Query, predictor: Predictor, actuators: Actuators, require: str) -> None:
    steps, horizon = query.dimensions.horizon, predictor.horizon
    if query.shape or query.outputs.generators.any() or query.inputs.generators.any():
        raise InputError("Planning takes one history without ranges, and one plan.")
    if steps > horizon and require != "calibrated":
        raise InputError(
            f"The plan has {steps:,} rows, and the envelope ends at the trained horizon. Give its "
            f"first {horizon} rows, or train with horizon={steps}."
        )
    if steps > horizon and steps * actuators.chosen.sum() > _MOST_VALUES:
        most = max(_MOST_VALUES // actuators.chosen.sum(), horizon)
        raise InputError(f"The plan has {steps:,} rows, and a search takes {most:,}. Give fewer.")


def _check_start(previous: Previous, predictor: Predictor, actuators: Actuators) -> None:
    eased, names = actuators.within_reach(previous), column_of_each(predictor.layout)
    for index in np.flatnonzero(eased.inputs != previous.inputs):
        raise InputError(
            f'"{predictor.layout.inputs[index]}" is at {previous.inputs[index]:g}, and max_change '
            "keeps it from reaching its bounds in one sample. Widen either."
        )
    for index in np.flatnonzero(eased.owed != previous.owed):
        raise InputError(
            f'min_hold keeps "{names[index]}" at its last setting until step '
            f"{previous.owed[index]:g}, and its bounds or levels rule that out. Ease either."
        )

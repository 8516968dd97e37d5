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
from zonoreach.online.problem.actuators import Actuators
from zonoreach.online.problem.holds import Previous
from zonoreach.online.problem.input_bounds import Bounds, Levels, PerInput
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
_MOST_VALUES = 1000  # variables of a search. The solver's time grows with their cube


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
    """Find the plan nearest a wanted one whose tube is inside the limits.

    It minimises Σ ((plan − wanted) / logged range)² by sequential quadratic programming, with
    branch and bound for inputs that have levels. `Tube.check` then decides whether the result is
    safe. For a nonlinear model, or with levels, the search can miss a nearer or the only safe plan.

    Parameters
    ----------
    predictor : Predictor
        It must have been trained on measured queries.
    outputs, inputs : (rows, n_y) and (rows, n_u)
        One history without ranges, oldest row first, by position or by name.
    wanted : (steps, n_u)
        The wanted inputs from the next sample on. A disturbance's column is its forecast, and
        may have ranges.
    limits : Limits
        On the outputs.
    bounds : (lows, highs), or {name: (low, high)}, optional
        On the inputs. By default their logged range.
    max_change : float, (n_u,) or {name: float}, optional
        The most that an input may change from one sample to the next.
    levels : {name: settings}, optional
        The only values that an input may take, or [] for any. By default an input that was
        logged at a few settings keeps to those.
    min_hold : int, (n_u,) or {name: int}, optional
        The least rows at each setting, counting those of the history.
    disturbances : names, optional
        The inputs that nobody chooses. By default those of the predictor.
    offset : (n_u,) or {name: float}, optional
        How far each input may be off, by the same amount at every step.
    stay : bool
        Also require the plant to stay inside after the plan, with the last inputs held.
    backup : controller, optional
        Require the same under this controller, which drives all inputs but the disturbances.
    require : {"calibrated", "envelope", "both"}
        Which tubes must be inside.
    scope : {"plan", "step"}
        As in `Tube.check`.

    Returns
    -------
    SafePlan
        A safe wanted plan comes back unchanged. If no safe plan is found, it holds the one that
        breaks the limits least, and is not `feasible`.

    Raises
    ------
    InputError
        If an argument cannot be used, the inputs' constraints contradict each other, or the
        predictor cannot look far enough for `stay` or `backup`.

    Examples
    --------
    >>> import pandas as pd
    >>> import zonoreach
    >>> predictor = zonoreach.load("outputs/heater")
    >>> history = pd.read_csv("examples/heater/history.csv")
    >>> limits = zonoreach.Limits.box(None, {"T1": 44})
    >>> safe = zonoreach.nearest_plan(predictor, history, history, [[100, 40]] * 12, limits)
    >>> safe.feasible, safe.changed, safe.plan.shape
    (True, True, (12, 2))
    """
    predictor = arguments.for_planning(predictor, disturbances, require)
    limits = arguments.limits(limits, predictor)
    offset = arguments.offset(offset, predictor)
    arguments.check_choice(scope, "scope", SCOPES)
    actuators = Actuators.of(predictor, bounds, max_change, levels, min_hold)
    outputs, inputs = labelled.history(outputs, inputs, predictor.layout, predictor.order)
    wanted = labelled.plan(wanted, predictor.layout)
    query = Query.of(outputs, inputs, wanted, predictor.dimensions, any_horizon=True)
    _check_query(query, predictor, actuators, require)
    past = inputs.center if isinstance(inputs, Zonotope) else arguments.numbers(inputs, "inputs")
    plan = query.plan.center.copy()
    previous = actuators.holds.after(past)
    _check_start(previous, predictor, actuators)
    steps = len(plan)
    limits.over(steps)  # limits that move must have a row for each

    ranges = arguments.forecast_ranges(query.plan.radius, predictor)
    situation = Situation(
        model.unwrapped_outputs(predictor, query), query.inputs.center, ranges, offset
    )
    frozen = model.frozen_sensor(predictor, outputs, inputs)
    judge = Judge(predictor, limits, situation, steps, require, scope, objection=frozen)
    planner = Planner(actuators, Nominal.of(predictor), _THOROUGH)
    none_held_back = np.zeros_like(actuators.chosen)
    if not stay and backup is None:
        safe_plan = planner(Request(judge, plan, previous, none_held_back), steps)
        look_further = partial(_afterwards, judge, actuators, safe_plan.plan)
    else:
        extended, shortfall = _extended_judge(judge, actuators, backup)
        if extended is None or shortfall:
            raise InputError(
                f"No plan can be shown to stay: {shortfall}. Plan without stay and backup."
            )
        rows = len(extended.situation.ranges)
        safe_plan = planner(
            Request(extended, _hold_last(plan, rows), previous, none_held_back), steps
        )
        look_further = partial(str, extended.why_unsafe_afterwards(safe_plan.plan))
    plan = safe_plan.plan[:steps]
    switching = _describe_switching(past, plan, predictor, actuators)
    return replace(safe_plan, plan=plan, look_further=look_further, switching=switching)


def _describe_switching(
    past: Array, plan: Array, predictor: Predictor, actuators: Actuators
) -> str:
    """Say which inputs without a min_hold leave a setting sooner than in the log, or ""."""
    logged = np.array(model.logged_holds(predictor))
    if not len(logged):
        return ""
    holds = actuators.holds
    switches = holds.switches(np.vstack([past, plan]))
    notes = {}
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


def _extended_judge(judge: Judge, actuators: Actuators, backup: Any) -> tuple[Judge | None, str]:
    """Return a judge that also looks past the plan, and why not far enough, or ""."""
    predictor = judge.predictor
    situation = judge.situation
    nominal = Nominal.of(judge.predictor)
    if model.far_model(predictor) is None or nominal is None:
        return None, f"{model.why_no_far_model(predictor)}, so it cannot look past the plan"
    look = LookAhead.of(predictor, judge.limits, actuators, situation.offset, held=backup is None)
    rows = min(judge.steps + look.steps, predictor.max_horizon)
    if rows - judge.steps < look.steps / 2:
        return None, "the log is too short to look far past a plan of this length"
    terminal: Terminal = HeldInputs(nominal, 0, predictor)
    if backup is not None:
        terminal = Backup(nominal, judge.steps, predictor, actuators, backup)
    extended = replace(
        judge,
        limits=judge.limits.held(rows),
        situation=replace(situation, ranges=_hold_last(situation.ranges, rows)),
        terminal=terminal,
        drift=look.drift,
    )
    if backup is None and look.shortfall:
        return extended, f"the predictor looks only {look.shortfall}"
    return extended, ""


@np.errstate(over="ignore", invalid="ignore")
def _afterwards(judge: Judge, actuators: Actuators, plan: Array) -> str:
    """Say why the plant is not shown to stay inside with the last inputs held, or ""."""
    extended, shortfall = _extended_judge(judge, actuators, None)
    if extended is None:
        return shortfall
    held = _hold_last(plan, len(extended.situation.ranges))
    return extended.why_unsafe_afterwards(held, judge.steps) or shortfall


def _hold_last(rows: Array, count: int) -> Array:
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


def _check_query(query: Query, predictor: Predictor, actuators: Actuators, require: str) -> None:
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
    """Refuse a history from which max_change or min_hold keeps the bounds out of reach."""
    eased = actuators.within_reach(previous)
    names = column_of_each(predictor.layout)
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

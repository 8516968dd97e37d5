"""The order and the feedthrough of a run, and the windows that follow from them."""

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.data import Runs
from zonoreach.data.logs import Layout
from zonoreach.data.logs.names import counted
from zonoreach.data.query import Query
from zonoreach.data.split import Notes
from zonoreach.models.onestep.feedthrough import instant_gain, plainly_open
from zonoreach.models.onestep.form import Form, choose_form, longest_history
from zonoreach.models.onestep.search import Search
from zonoreach.models.onestep.series import Blocks, Series
from zonoreach.models.structure import Structure, choose_structure
from zonoreach.reach.ho_kalman import hankel_singular_values
from zonoreach.reach.span import Span
from zonoreach.training.settings import LogData, Settings

_CANDIDATES = 30_000


def settle_structure(
    fitting: Runs, validation: Runs, settings: Settings, notes: Notes
) -> Structure:
    """Take what the settings fix, and choose the rest on `validation`."""
    order = None if settings.order == "auto" else settings.order
    feedthrough = None if settings.feedthrough == "auto" else settings.feedthrough
    has_inputs = fitting.inputs.shape[-1] > 0
    settings.require_fit(fitting.outputs.shape[-1])
    structure = choose_structure(
        fitting,
        validation,
        settings.horizon,
        order=order,
        feedthrough=feedthrough if has_inputs else False,
    )
    if order is None:
        evidence = "The smallest whose validation error is within 3% of the best"
        notes.chose("order", structure.order, f"{evidence}, up to {structure.candidates[-1]}.")
    if feedthrough is None and has_inputs:
        verb = "lowers" if structure.feedthrough else "does not lower"
        evidence = f"An input of the same step {verb} the validation error by 3%."
        notes.chose("feedthrough", "yes" if structure.feedthrough else "no", evidence)
    return structure


def settle_form(
    series: Series,
    longest: int,
    turns: Array,
    layout: Layout,
    settings: Settings,
    data: LogData,
    notes: Notes,
) -> tuple[Form, Structure]:
    """The same for a model that is fitted one step ahead, from the blocks of `series`."""
    automatic, horizon = settings.order == "auto", settings.horizon
    longest = longest_history(series, horizon, longest) if automatic else longest
    search = Search(Blocks.cut(series, longest, horizon))
    feedthrough = bool(layout.inputs) and _acts_at_once(search, settings, data, notes)
    angles = tuple(bool(turn) for turn in turns)
    form = choose_form(search, feedthrough=feedthrough, free=angles, shorten=automatic)
    known = {"auto": "The log may have been", "closed": "The log was", "open": "The log was not"}
    evidence = f"{known[data.loop]} recorded under feedback, which does not bias such a model."
    notes.chose("model", "one step ahead, rolled out", evidence)
    if automatic:
        evidence = f"No history of up to {longest} rows does clearly better on held-out blocks."
        notes.chose("order", form.order, evidence)
    for name, delay in zip(layout.inputs, form.delays, strict=True):
        if delay > 1:
            evidence = f"It first shows in the outputs {delay} rows later, not in the next row."
            notes.chose(f"delay of {name}", counted(delay - 1, "row"), evidence)
    for name, free, angle in zip(layout.outputs, form.free, angles, strict=True):
        if free and not angle:
            evidence = "It wanders far, and its level does not help to predict anything."
            notes.chose(
                f"{name} is an integrator", "levels past the logged ones are accepted", evidence
            )
    rows, n_y = min(longest, 20), series.n_y
    starts = series.starts(rows, 1)
    windows = series.windows(starts[evenly(len(starts), 10_000)], rows, 1) * series.units.spread
    values = hankel_singular_values(Runs(windows[..., n_y:], windows[..., :n_y]), feedthrough)
    errors = np.array(list(form.errors.values()))
    return form, Structure(form.order, feedthrough, tuple(form.errors), errors, values[: 2 * rows])


def _acts_at_once(search: Search, settings: Settings, data: LogData, notes: Notes) -> bool:
    """A controller that acts within the sample looks just like feedthrough, so doubt says no."""
    if settings.feedthrough != "auto":
        if settings.feedthrough and data.loop == "closed":
            notes.warnings.append(
                "feedthrough=true under feedback is sound only if the controller cannot react to "
                "an output within its sample. Otherwise the tubes are too narrow for a plan."
            )
        return settings.feedthrough
    gain = 1.0 if data.loop == "closed" else instant_gain(search)
    chosen, evidence = False, "An input of the same step does not lower the held-out error by 3%."
    if data.loop == "closed":
        evidence = "Under feedback it cannot be told from the controller's reaction."
    elif gain > 1.03:
        chosen = data.loop == "open" or plainly_open(search)
        evidence = f"An input of the same step lowers the held-out error by {1 - 1 / gain:.0%}"
        if not chosen:
            evidence += ", but a controller's reaction would too."
        elif data.loop == "open":
            evidence += ", in open loop."
        else:
            evidence += ", and the log looks open loop. If it was not, set data.loop=closed."
        if not chosen and gain > 1.2:
            notes.warnings.append(
                "The inputs move with the outputs of their own row. That is taken as a "
                "controller's reaction. If the log is open loop, set data.loop=open, or "
                "feedthrough=true if they do act at once."
            )
    notes.chose("feedthrough", "yes" if chosen else "no", evidence)
    return chosen


def one_step_windows(windows: Runs, order: int, most: int) -> Runs:
    """At most `most` distinct stretches of order + 1 rows from the windows.

    A tenth are those with the most unusual regressors. An even choice alone could miss the few
    rows at which an input moves, and lose the rank.
    """
    places = windows.rows - order
    stretches = windows[evenly(len(windows), max(_CANDIDATES, most) // places + 1)].windows(
        order + 1
    )
    rows = Query.measured(stretches, order).regressor_center(order)
    whole = np.column_stack([rows, stretches.outputs[:, -1]])
    distinct = np.sort(np.unique(whole, axis=0, return_index=True)[1])
    if len(distinct) <= most:
        return stretches[distinct]
    leverage = np.square(Span.fit(rows[distinct]).coordinates(rows[distinct])).sum(axis=1)
    unusual = np.argsort(-leverage, kind="stable")[: most // 10]
    others = np.delete(distinct, unusual)
    return stretches[np.append(distinct[unusual], others[evenly(len(others), most - len(unusual))])]

"""The order and the feedthrough of a run, and the windows that follow from them."""

import numpy as np

from zonoreach.arrays import evenly
from zonoreach.data import Runs
from zonoreach.preparation.material import Notes
from zonoreach.reach.diagnostics import Structure, choose_structure
from zonoreach.reach.query import Query
from zonoreach.reach.span import Span
from zonoreach.settings import Settings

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

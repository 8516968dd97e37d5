"""The order and the feedthrough of a run, and the windows that follow from them."""

import numpy as np

from zonoreach.data import Runs
from zonoreach.data.runs import evenly
from zonoreach.errors import InputError
from zonoreach.reach.diagnostics import Structure, choose_structure
from zonoreach.training.material import Notes
from zonoreach.training.settings import Settings


def settle_structure(
    fitting: Runs, validation: Runs, settings: Settings, notes: Notes
) -> Structure:
    """Take what the settings fix, and choose the rest on `validation`."""
    order = None if settings.order == "auto" else settings.order
    feedthrough = None if settings.feedthrough == "auto" else settings.feedthrough
    has_inputs, lag = fitting.inputs.shape[-1] > 0, settings.envelope.lag
    if order is None and (lag or settings.envelope.bound) is not None:
        raise InputError("envelope.bound and envelope.lag refer to an order. Give order=NUMBER.")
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
    """One stretch of order + 1 rows from each of `most` windows, from every place in turn."""
    chosen = evenly(len(windows), most)
    starts = np.arange(len(chosen)) % (windows.rows - order)
    return windows[chosen[:, None], starts[:, None] + np.arange(order + 1)]

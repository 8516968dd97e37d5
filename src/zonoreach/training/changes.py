"""A log whose plant has changed is cut down to the rows since."""

from dataclasses import replace

import numpy as np

from zonoreach.data.division import Division, divide
from zonoreach.data.logged import Dataset
from zonoreach.data.logs import Log
from zonoreach.data.logs.names import quoted
from zonoreach.data.notes import Notes
from zonoreach.data.parts import Part
from zonoreach.errors import InputError
from zonoreach.models.onestep.change import latest_change


def since_last_change(
    dataset: Dataset, division: Division, rng: np.random.Generator
) -> tuple[Dataset, Division, Notes]:
    """The same data, unless the plant has changed within them."""
    whole = division.whole
    if (change := latest_change(whole)) is None:
        return dataset, division, Notes()

    def later(log: Log) -> Log:
        return replace(log, segments=Part(log.segments).between(change.row, whole.rows).segments)

    dataset = replace(dataset, recorded=later(dataset.recorded), log=later(dataset.log))
    found = (
        f"The plant has changed at about usable row {change.row + 1:,} of {whole.rows:,}: from "
        f"there on, a model of the earlier rows has {change.factor:.2g} times the error on "
        f"{quoted(dataset.log.layout.outputs[change.output])}."
    )
    way_out = "Set data.since_change=false to use every row."
    try:
        division, _ = divide(dataset.log, "the rest", replace(division.needs, split="blocks"), rng)
    except InputError as error:
        raise InputError(f"{found} Too few rows follow to train on: {error} {way_out}") from None
    used = f"Only the {whole.rows - change.row:,} rows since are used."
    return dataset, division, Notes.warning(f"{found} {used} {way_out}")

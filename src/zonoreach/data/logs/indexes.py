"""What the index of a pandas object says about its rows. pandas is loaded only to read one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs.numbers import CellError
from zonoreach.data.logs.roles import is_clock_name
from zonoreach.data.logs.stamps import StampReader, is_stamp
from zonoreach.data.logs.time_units import stated_unit
from zonoreach.errors import InputError


@dataclass(frozen=True)
class Clock:
    """The times of some rows, or else their numbers."""

    name: str
    times: Array  # NaN where one is missing
    unit: float | None  # in seconds, if that is known
    counts: bool = False  # these are row numbers, which show gaps and order but no period
    thinned: bool = False  # these may be row numbers too, of which only some were kept


def clock_of(index: Any) -> Clock | None:
    """The clock in an index, or in its last level. None if the labels are neither kind."""
    import pandas as pd

    index = index.get_level_values(-1)
    if isinstance(index.dtype, pd.CategoricalDtype):
        index = pd.Index(index.tolist(), name=index.name)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    named = isinstance(index.name, str) and bool(index.name.strip())
    name, kind = index.name if named else "time", index.dtype.kind
    if kind == "M":
        index = pd.DatetimeIndex(pd.to_datetime(index, utc=True)).tz_convert(None)
        return Clock(name, (index.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"), 1.0)
    if kind == "m":
        return Clock(name, pd.TimedeltaIndex(index).to_numpy() / np.timedelta64(1, "s"), 1.0)
    if kind not in "iuf":
        return _written(name, index)
    times = index.to_numpy(dtype=np.float64, na_value=np.nan)
    numbered = kind != "f" and not (named and is_clock_name(name))
    counts = numbered and _are_row_numbers(times)
    return Clock(name, times, stated_unit(name), counts, thinned=numbered and not counts)


def _are_row_numbers(labels: Array) -> bool:
    """Whole numbers that ever lie 1 apart, as pandas' own do after rows are dropped or joined."""
    steps = np.diff(np.unique(labels))
    return not steps.size or bool(steps.min() == 1)


def _written(name: str, index: Any) -> Clock | None:
    """Dates and times that are held as text or as Python objects."""
    if not any(is_stamp(str(label)) for label in index[:5]):
        return None
    cells = [
        "" if missing else str(label) for label, missing in zip(index, index.isna(), strict=True)
    ]
    reader = StampReader(None, "", cells[:1000])
    try:
        return Clock(name, np.array([reader.one(cell) for cell in cells]), 1.0)
    except CellError:
        raise InputError(
            "The index mixes times with other labels. Convert it with pandas.to_datetime, or drop "
            "it with reset_index(drop=True)."
        ) from None

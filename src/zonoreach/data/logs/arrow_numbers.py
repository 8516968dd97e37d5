"""Numbers from a column that pyarrow has read."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zonoreach.arrays import Array


def numbers(cells: Any, *, stamps: bool, mark: str | None) -> Array | None:
    """A column as numbers or seconds; None if some cell needs a closer look."""
    try:
        if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
            if mark == ",":  # a point groups digits there, so it must not pass for the mark
                cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
            cells = pc.ascii_trim_whitespace(cells)
            cells = cells.cast(pa.timestamp("us") if stamps else pa.float64())
        scale = 1.0
        if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
            scale = np.timedelta64(1, "s") / np.timedelta64(1, cells.type.unit)
            cells = cells.view(pa.int64())
        elif stamps or not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
            return None
    except pa.ArrowInvalid:
        return None
    # Arrow's own `to_numpy` would import pandas, which takes longer than the file.
    values, known = np.full(len(cells), np.nan), cells.is_valid().cast(pa.int8())
    values[np.from_dlpack(known) > 0] = np.from_dlpack(cells.drop_null())
    return None if np.isinf(values).any() else values / scale

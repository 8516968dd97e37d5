"""Arrays and DataFrames as a log file, so that they meet the same checks as any other log."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zonoreach.data.logs.frames import paired_runs


def write_log(path: Path, outputs: Any, inputs: Any) -> dict[str, object]:
    """Write the samples, and return the settings under `data` that read them back."""
    frames, n_u = paired_runs(outputs, inputs)
    table, count = pd.concat(frames), frames[0].shape[1]
    reading: dict[str, object] = {
        "inputs": list(range(1, n_u + 1)),
        "outputs": list(range(n_u + 1, count + 1)),
        "time": "none",
        **{"header": 1, "encoding": "utf8", "delimiter": "comma", "decimal": "point"},
    }
    if (clock := _clock(table.index)) is not None:
        reading["time"] = _append(table, str(table.index.name or "time"), clock)
    if len(frames) > 1:
        lengths = [len(frame) for frame in frames]
        reading["run"] = _append(table, "run", np.repeat(np.arange(len(frames)), lengths))
    table.to_csv(path, index=False, na_rep="NaN", encoding="utf-8")
    return reading


def _clock(index: pd.Index) -> Any:
    """The times of the rows, if the index holds them."""
    if isinstance(index, pd.DatetimeIndex):
        return index if index.tz is None else index.tz_convert(None)
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    return index if index.dtype.kind == "f" else None


def _append(table: pd.DataFrame, name: str, values: Any) -> int:
    """Add a column under a free name, and return its number."""
    while name in table.columns:
        name += "_"
    table[name] = np.asarray(values)
    return int(table.shape[1])

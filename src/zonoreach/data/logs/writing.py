"""Arrays and DataFrames as a log file, so that they meet the same checks as any other log."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zonoreach.errors import InputError


def write_log(path: Path, outputs: Any, inputs: Any) -> dict[str, object]:
    """Write the samples, and return the settings under `data` that read them back."""
    runs = _runs(outputs)
    driven = [None] * len(runs) if inputs is None else _runs(inputs)
    if len(driven) != len(runs):
        raise InputError(f"There are outputs of {len(runs)} runs, and inputs of {len(driven)}.")
    pairs = [_pair(u, y) for u, y in zip(driven, runs, strict=True)]
    first, n_u = pairs[0]
    if any(list(frame.columns) != list(first.columns) or n != n_u for frame, n in pairs):
        raise InputError("Every run needs the same columns, in the same order.")
    if (twice := first.columns[first.columns.duplicated()]).size:
        raise InputError(f'Two columns are named "{twice[0]}". Give each a name of its own.')
    table, count = pd.concat([frame for frame, _ in pairs]), first.shape[1]
    reading: dict[str, object] = {
        "inputs": list(range(1, n_u + 1)),
        "outputs": list(range(n_u + 1, count + 1)),
        "time": "none",
        **{"header": 1, "encoding": "utf8", "delimiter": "comma", "decimal": "point"},
    }
    if (clock := _clock(table.index)) is not None:
        reading["time"] = _append(table, str(table.index.name or "time"), clock)
    if len(pairs) > 1:
        lengths = [len(frame) for frame, _ in pairs]
        reading["run"] = _append(table, "run", np.repeat(np.arange(len(pairs)), lengths))
    table.to_csv(path, index=False, na_rep="NaN", encoding="utf-8")
    return reading


def _runs(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray) and values.ndim == 3:
        return list(values)
    if isinstance(values, list | tuple) and values:
        if isinstance(values[0], pd.Series) or np.ndim(values[0]) == 2:
            return list(values)
        if isinstance(values[0], np.ndarray):
            raise InputError(
                "A list of flat arrays could be rows or runs. Give one array (rows, columns), or "
                "a list of such arrays."
            )
    return [values]


def _pair(inputs: Any, outputs: Any) -> tuple[pd.DataFrame, int]:
    """One run's inputs and outputs side by side, and the number of inputs."""
    y = _frame(outputs, "outputs", "y")
    u = y.iloc[:, :0] if inputs is None else _frame(inputs, "inputs", "u")
    if len(u) != len(y):
        raise InputError(f"There are {len(y):,} rows of outputs, and {len(u):,} of inputs.")
    indexed = [part for part in (outputs, inputs) if isinstance(part, pd.DataFrame | pd.Series)]
    if indexed and not indexed[0].index.equals(indexed[-1].index):
        raise InputError("The outputs and the inputs have different indexes. Align them first.")
    table = pd.concat([part.reset_index(drop=True) for part in (u, y)], axis=1)
    return table.set_axis(indexed[0].index) if indexed else table, u.shape[1]


def _frame(values: Any, name: str, letter: str) -> pd.DataFrame:
    try:
        frame = pd.DataFrame(values)
        if any(kind.kind in "cmM" for kind in frame.dtypes):
            raise TypeError("a column is complex, or holds times, which belong in the index")
        frame = frame.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be numbers of shape (rows, columns): {error}.") from None
    names = [c if isinstance(c, str) else f"{letter}{i}" for i, c in enumerate(frame.columns, 1)]
    return frame.set_axis(names, axis=1)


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

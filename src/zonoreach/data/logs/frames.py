"""Arrays and DataFrames as a table, so that they meet the same checks as any other log."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs.indexes import Clock, clock_of
from zonoreach.data.logs.numbers import is_missing, is_word
from zonoreach.data.logs.records import Log, ReadOptions
from zonoreach.data.logs.segments import read_log
from zonoreach.data.logs.table import HEAD_LINES, Batch, Table, texts
from zonoreach.errors import InputError


def log_of(outputs: Any, inputs: Any = None, **treatment: Any) -> Log:
    """Make a log of arrays, DataFrames or Series, or of lists of them with one for each run.

    `treatment` is `read_log`'s `period`, `fill`, `missing` and `gap`; `time="none"`, which ignores
    the index; and `run="none"`. What is None is left out.
    """
    frames, n_u = paired_runs(outputs, inputs)
    given = {key: value for key, value in treatment.items() if value is not None}
    table = _Frames(frames, indexed=str(given.get("time", "")).lower() != "none")
    numbers = range(1, frames[0].shape[1] + 1)
    return read_log(table, numbers[:n_u], numbers[n_u:], **{**table.roles, **given})


class _Frames(Table):
    """The runs one below the other, with a column for their index and one for their number."""

    interruption = "jump{s} in the index"
    finds_time = False

    def __init__(self, frames: Sequence[pd.DataFrame], *, indexed: bool) -> None:
        super().__init__("The log", ReadOptions(), frames[0].columns.tolist())
        self.roles: dict[str, Any] = {}  # the numbers of the columns "time" and "run"
        columns = ([frame[name].to_numpy() for frame in frames] for name in self.names)
        self._cells = [*map(np.concatenate, columns)]
        clocks = [clock_of(frame.index) if indexed else None for frame in frames]
        self._jumps = np.concatenate([*map(self._skips, clocks, map(len, frames))])
        if timed := [clock for clock in clocks if clock and not clock.counts]:
            if len(timed) < len(frames) or len({clock.unit for clock in timed}) > 1:
                raise InputError("The runs have different kinds of index. Give all the same kind.")
            if timed[0].unit == 1:
                self.units[self.width] = "s"
            self._add("time", timed[0].name, np.concatenate([clock.times for clock in timed]))
        if len(frames) > 1:
            self._add("run", "run", np.repeat(np.arange(len(frames)), [*map(len, frames)]))

    def _add(self, role: str, name: str, cells: Array) -> None:
        while name in self.names:
            name += "_"
        self.names = (*self.names, name)
        self.width = self.width + 1
        self._cells.append(cells)
        self.roles[role] = self.width

    def _skips(self, clock: Clock | None, rows: int) -> Mask:
        """Mark where row numbers skip or start again. Rows all labelled alike show nothing."""
        if clock is None or not clock.counts or not np.diff(clock.times).any():
            return np.zeros(rows, dtype=bool)
        steps = np.diff(clock.times, prepend=clock.times[0] - 1)
        if (steps == 1).mean() < 0.5 or (steps < 0).sum() >= (steps > 0).sum():
            raise InputError(
                "The row numbers in the index mostly fall or skip. If the oldest row is first and "
                "none is missing, call reset_index(drop=True); otherwise sort_index(). If they are "
                'times, name the index "time".'
            )
        return np.asarray(steps != 1)

    def head(self, column: int) -> list[str]:
        return texts(self._cells[column][:HEAD_LINES])

    def batches(self, columns: Sequence[int], size: int, *, timed: bool) -> Iterator[Batch]:
        yield np.arange(1, len(self._jumps) + 1), {c: self._cells[c] for c in columns}, self._jumps


def paired_runs(outputs: Any, inputs: Any) -> tuple[list[pd.DataFrame], int]:
    """Return each run's inputs and outputs side by side, and the number of inputs."""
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
    return [frame for frame, _ in pairs], n_u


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
        columns = [_numbers(column, or_words=name == "inputs") for _, column in frame.items()]
        frame = pd.concat(columns, axis=1) if columns else frame
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be numbers of shape (rows, columns): {error}.") from None
    names = [c if isinstance(c, str) else f"{letter}{i}" for i, c in enumerate(frame.columns, 1)]
    return frame.set_axis(names, axis=1)


def _numbers(column: pd.Series, *, or_words: bool) -> pd.Series:
    try:
        return column.astype(np.float64)
    except (TypeError, ValueError):
        cells = column.astype(object).where(column.notna(), "")
        if or_words and all(is_word(str(cell)) or is_missing(str(cell)) for cell in set(cells)):
            return cells
        raise

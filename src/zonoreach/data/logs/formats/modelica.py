"""The result of a Modelica simulation, as Dymola and OpenModelica save it in a MAT file.

`name` lists the variables. `dataInfo` gives each its matrix and its column there, which is
negative for an alias with the other sign. `data_1` holds parameters, and `data_2` the signals.
Further matrices hold signals with times of their own, such as those of a clocked controller.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data.logs.fields import mat_variables
from zonoreach.data.logs.names import counted, listed, quoted
from zonoreach.data.logs.records import ReadOptions, check_size
from zonoreach.data.logs.table import HEAD_LINES, Batch, Table, texts
from zonoreach.errors import InputError

_UNIT = re.compile(r"\[([^\[\]|:]*)[^\[\]]*\]$")  # as in "Temperature [K|degC]"


def is_result(start: bytes) -> bool:
    """Return whether a MAT file starts with `Aclass`, which states the class of result."""
    return b"Aclass" in start[20:26] or b"Aclass" in start[128:200]


class Result(Table):
    """The time, and every variable that changes with it."""

    def __init__(self, file: BinaryIO, source: str, options: ReadOptions) -> None:
        stored = mat_variables(file, source, chars_as_strings=False)
        kind = _lines(stored.pop("Aclass"))
        if kind[0] != "Atrajectory":
            raise InputError(f"{source} holds a Modelica {kind[0]}. Give a simulation's result.")
        if "binTrans" in kind:
            stored = {key: np.transpose(value) for key, value in stored.items()}
        if "dataInfo" in stored:
            names = _lines(stored["name"])
            data = stored.get("data_2", np.zeros((0, 1)))
            matrix, columns = stored["dataInfo"][:, :2].astype(int).T
        else:  # version 1.0 has one plain matrix
            names = _lines(stored["names"])
            data = stored["data"]
            matrix = np.full(len(names), 2)
            columns = np.arange(1, len(names) + 1)
        if not len(data):
            raise InputError(f"{source} has no rows. Check that the simulation ran.")
        check_size(source, rows=len(data))
        signals = np.flatnonzero(matrix != 1)
        super().__init__(source, options, [names[i] for i in signals])
        self.width = 0
        self.clock = int(np.argmax((columns == 1)[signals] & (matrix[signals] <= 2)))
        self._data = data
        self._columns = columns[signals]
        self._rows = _samples(data[:, 0])
        self._matrices = matrix[signals]
        self._others = {n: stored[f"data_{n}"] for n in np.unique(matrix[matrix > 2])}
        self._parameters = {names[i] for i in np.flatnonzero(matrix == 1)}
        descriptions = _lines(stored["description"]) if "description" in stored else []
        units = (_UNIT.search(descriptions[i]) if descriptions[i:] else None for i in signals)
        self.units = {i: unit[1] for i, unit in enumerate(units) if unit} | {self.clock: "s"}
        if extra := len(data) - len(self._rows):
            self.warnings.append(f"{source}: left out {counted(extra, 'extra row')} at events.")

    def unknown(self, name: str) -> InputError:
        if name in self._parameters:
            return InputError(f"{self.source}: {quoted(name)} never changes. Choose a signal.")
        return super().unknown(name)

    def _values(self, column: int, rows: Indices) -> Array:
        """Return a signal at `rows`. One with times of its own is held, and starts as NaN."""
        place = self._columns[column]
        matrix = self._matrices[column]
        if matrix <= 2:
            return np.asarray(np.sign(place) * self._data[rows, abs(place) - 1], dtype=np.float64)
        data = self._others[matrix]
        times = self._data[rows, 0]
        latest = np.searchsorted(data[:, 0], times + 4 * np.spacing(np.abs(times)), "right")
        values = np.append(np.nan, data[:, abs(place) - 1]) if len(data) else np.array([np.nan])
        return np.asarray(np.sign(place) * values[latest], dtype=np.float64)

    def head(self, column: int) -> list[str]:
        return texts(self._values(column, self._rows[:HEAD_LINES]))

    def batches(self, columns: Sequence[int], size: int, *, timed: bool) -> Iterator[Batch]:
        if held := [self.names[column] for column in columns if self._matrices[column] > 2]:
            self.warnings.append(
                f"{self.source} has other times for {listed(held)}, so each row takes the latest "
                "value. If an output is sampled more slowly, set data.period to its period."
            )
        cells = {column: self._values(column, self._rows) for column in columns}
        yield self._rows + 1, cells, np.zeros(len(self._rows), dtype=bool)


def _lines(letters: Any) -> list[str]:
    """Return the rows of a matrix of characters, which SciPy has read as Latin-1."""
    rows = ("".join(row).strip("\0 ") for row in letters.tolist())
    return [row.encode("latin-1", "replace").decode(errors="replace") for row in rows]


def _samples(stored: Array) -> Indices:
    """Return the rows on the output interval, if there is one, and else the last row of each time.

    An event adds a row for just before it and one for just after, whenever it happens.
    """
    times = stored.astype(np.float64)
    rows = np.flatnonzero(np.diff(times, append=np.inf) != 0)
    if len(rows) < 3 or not (np.diff(times) >= 0).all():
        return rows
    steps = np.diff(times[rows])
    usual = np.quantile(steps, 0.75, weights=steps, method="inverted_cdf")
    step = steps[np.abs(steps / usual - 1) < 0.01].mean()
    slack = 1e-4 * step + 2 * float(np.spacing(np.abs(stored).max()))
    for end in times[rows[:-4:-1]]:  # the simulation may stop between two points
        grid = np.linspace(times[0], end, round((end - times[0]) / step) + 1)
        on_grid = np.searchsorted(times, grid + slack, "right") - 1
        if len(grid) > 2 and (np.abs(times[on_grid] - grid) <= slack).all():
            return np.asarray(on_grid)
    return rows

"""MAT and NumPy files: named arrays, of which each matrix gives several columns."""

import struct
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from zonoreach.arrays import Array, Indices
from zonoreach.data.logs.clock import StampReader
from zonoreach.data.logs.names import counted, folded, is_time_name, listed, matching, quoted
from zonoreach.data.logs.numbers import CellError
from zonoreach.data.logs.records import MAX_FILE_COLUMNS, ReadOptions, check_size
from zonoreach.data.logs.table import Block, Selection, Table
from zonoreach.errors import InputError

Fields = dict[str, NDArray[Any]]

_MATRIX, _COMPRESSED, _COMPLEX = 14, 15, 0x800
_MAT_TYPES = frozenset(range(1, 19)) - {8, 10, 11}


def _flatten(path: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """Arrays under dotted paths. Elements of struct and cell arrays are numbered from 1."""
    array = np.asarray(value)
    if array.dtype.names and (array.size == 1 or not array.dtype.hasobject):
        for name in array.dtype.names:
            yield from _flatten(f"{path}.{name}", array[name])
    elif array.dtype.hasobject and array.size == 1:
        inner = array.flat[0]
        yield from _flatten(path, inner) if isinstance(inner, np.ndarray) else [(path, array)]
    elif array.dtype.hasobject and 0 < array.size <= MAX_FILE_COLUMNS:
        for i in range(array.size):
            yield from _flatten(f"{path}.{i + 1}", array.reshape(-1)[i : i + 1])
    else:
        yield path, array


def _check_tags(file: BinaryIO) -> None:
    """Walk the elements of a MAT file, since SciPy crashes outright on a wrong type or size."""
    size = file.seek(0, 2)
    file.seek(0)
    header = file.read(128)
    if b"\0" in header[:4]:  # version 4, which has no tags
        return
    tag = struct.Struct("<II" if header[126:] == b"IM" else ">II")

    def elements(place: int, end: int) -> int:
        count = 0
        while place < end:
            file.seek(place)
            kind, length = tag.unpack(file.read(8))
            if kind >> 16:  # a small element, with its data inside the tag
                kind, length = kind & 0xFFFF, 0
            if kind not in _MAT_TYPES or place + 8 + length > end:
                raise ValueError
            if kind == _MATRIX and length:
                imaginary = tag.unpack(file.read(16)[8:])[0] & _COMPLEX
                if elements(place + 8, place + 8 + length) < (5 if imaginary else 3):
                    raise ValueError
            place, count = place + 8 + length + (kind != _COMPRESSED) * (-length % 8), count + 1
        return count

    elements(128, size)


def load_mat(file: BinaryIO, source: str) -> Fields:
    """The arrays of a MAT file up to version 7."""
    from scipy.io import loadmat

    if file.read(128).startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(
            f"{source} is a version 7.3 MAT file (HDF5), which cannot be read. "
            "Save it again with save(..., '-v7')."
        )
    try:
        _check_tags(file)
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(file)
        return {
            path: array
            for name, value in variables.items()
            if not name.startswith("__")
            for path, array in _flatten(name, value)
        }
    except Exception:  # SciPy raises many kinds on damaged files
        raise InputError(
            f"{source} is damaged or is not a MAT file. Save it again with save(..., '-v7')."
        ) from None


def load_numpy(file: BinaryIO, source: str) -> Fields:
    """The arrays of an npz or npy file. Pickled ones are never loaded."""
    fields: Fields = {}
    try:
        archive = np.load(file, allow_pickle=False)
        if isinstance(archive, np.ndarray):
            return dict(_flatten("column", archive))
        for name in archive.files:
            try:
                fields.update(_flatten(name, archive[name]))
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                fields[name] = np.array(None)
    except Exception:
        raise InputError(
            f"{source} is damaged or holds pickled objects. Save plain arrays with numpy.savez."
        ) from None
    return fields


def _upright(array: NDArray[Any], expected: int) -> NDArray[Any]:
    """`array` as (rows, columns). Time runs along the longer side unless the columns are known."""
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim < 2:
        return array.reshape(1, -1) if array.size == expected > 1 else array.reshape(-1, 1)
    if array.ndim > 2:
        return array
    if expected > 1 and expected in array.shape:
        return array if array.shape[1] == expected else array.T
    return array.T if array.shape[1] > array.shape[0] else array


class Matrices(Table):
    """A vector `data.y` is the column `y`; a matrix `data.u` is `u_1`, `u_2` and so on."""

    def __init__(
        self, source: str, options: ReadOptions, fields: Fields, wanted: Sequence[str]
    ) -> None:
        if not fields:
            raise InputError(f"{source} is empty. Check that it was saved completely.")
        leaves = Counter(folded(path.rpartition(".")[2]) for path in fields)
        asked = {folded(name) for name in wanted}
        self._fields: Fields = {}
        self._columns: list[tuple[str, int]] = []
        self._aliases: list[tuple[str, list[int]]] = []
        names: list[str] = []
        for path, array in fields.items():
            leaf, long = path.rpartition(".")[2], path.replace(".", "_")
            short = leaf if leaves[folded(leaf)] == 1 and not leaf.isdecimal() else long
            expected = sum(
                folded(f"{stem}_{k}") in asked for stem in {short, long} for k in range(1, 65)
            )
            array = self._fields[path] = _upright(array, expected)
            count = array.shape[1] if array.ndim == 2 and array.size else 1
            check_size(f"{source}, {quoted(path)},", columns=count)
            span = list(range(len(names), len(names) + count))
            stems = {path, leaf, long}
            self._aliases += [(stem, span) for stem in stems]
            for k, column in enumerate(span):
                suffix = f"_{k + 1}" if count > 1 else ""
                names.append(short + suffix)
                self._columns.append((path, k))
                self._aliases += [(stem + suffix, [column]) for stem in stems if suffix]
        super().__init__(source, options, names)
        self.width = len(names) if len(fields) == 1 else 0
        self.named = not self.width or (len(names) == 1 and names != ["column"])

    def lookup(self, name: str) -> list[int]:
        found = matching(name, [alias for alias, _ in self._aliases])
        spans = sorted({tuple(self._aliases[i][1]) for i in found})
        if len(spans) > 1:
            paths = [self._columns[span[0]][0] for span in spans]
            raise InputError(
                f"{self.source}: {quoted(name)} fits several fields. Name one of {listed(paths)}."
            )
        return list(spans[0]) if spans else []

    def unknown(self, name: str) -> InputError:
        longest = sorted(self._fields, key=lambda path: -len(self._fields[path]))
        return InputError(f"{self.source} has no field {quoted(name)}. It has {listed(longest)}.")

    def time_column(self, beside: int) -> int | None:
        neighbour = self._columns[beside][0]
        found = [
            i
            for i, (path, _) in enumerate(self._columns)
            if is_time_name(path.rpartition(".")[2])
            and self._fields[path].shape == (len(self._fields[neighbour]), 1)
            and neighbour.startswith(path.rpartition(".")[0])
        ]
        return found[0] if len(found) == 1 else None

    def _column(self, column: int, kinds: str) -> NDArray[Any]:
        path, k = self._columns[column]
        array = self._fields[path]
        if array.ndim > 2 or not array.size:
            raise InputError(
                f"{self.source}: {quoted(path)} has shape {array.shape}. "
                "Give a vector or a matrix of samples, and one file a run."
            )
        if array.dtype.kind not in kinds:
            held = {"c": "complex numbers", "O": "objects"}.get(array.dtype.kind, "text or dates")
            raise InputError(
                f"{self.source}: {quoted(path)} holds {held}. Save it as an array of real numbers."
            )
        check_size(self.source, rows=len(array))
        return array[:, k]

    def _numbers(self, column: int) -> Array:
        values = self._column(column, "biuf").astype(np.float64)
        if (infinite := np.flatnonzero(np.isinf(values))).size:
            raise InputError(
                f"{self.where(infinite[0] + 1)}: {quoted(self.names[column])} is infinite. "
                "Fix the value or make it NaN."
            )
        return values

    def _times(self, column: int) -> Array:
        stamps = self._column(column, "biufMmU")
        if stamps.dtype.kind in "Mm":
            origin = np.zeros((), dtype=stamps.dtype)
            return np.asarray((stamps - origin) / np.timedelta64(1, "s"))
        if stamps.dtype.kind != "U":
            return self._numbers(column)
        clock, times = StampReader(self.options.dayfirst, self.options.prefix), []
        for row, stamp in enumerate(stamps, start=1):
            try:
                times.append(clock.one(str(stamp)))
            except CellError as error:
                raise InputError(
                    f"{self.where(row)}: {quoted(self.names[column])} holds "
                    f"{quoted(stamp)}, {error}"
                ) from None
        return np.array(times)

    def _runs(self, column: int) -> Indices:
        labels = self._column(column, "biufUS")
        _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
        return np.where(labels != labels, -1, np.argsort(np.argsort(first))[codes])

    def blocks(self, selection: Selection, size: int) -> Iterator[Block]:
        values = [self._numbers(column) for column in selection.values]
        rows = len(values[0])
        times = np.full(rows, np.nan) if selection.time is None else self._times(selection.time)
        runs = np.zeros(rows, np.int64) if selection.run is None else self._runs(selection.run)
        columns = (*selection.values, selection.time, selection.run)
        for column, series in zip(columns, (*values, times, runs), strict=True):
            if column is not None and len(series) != rows:
                raise InputError(
                    f"{self.source}: {quoted(self._columns[column][0])} has "
                    f"{counted(len(series), 'row')}, but "
                    f"{quoted(self._columns[selection.values[0]][0])} has {rows:,}. "
                    "Choose fields of one length."
                )
        lines = np.arange(1, rows + 1)
        yield Block(lines, np.column_stack(values), times, runs, np.zeros(rows, dtype=bool))

"""Named arrays as a table, in which each matrix gives several columns."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zonoreach.data.logs.fields import Field
from zonoreach.data.logs.names import counted, folded, listed, matching, quoted
from zonoreach.data.logs.records import ReadOptions, check_size, refusing_damage
from zonoreach.data.logs.table import HEAD_LINES, Batch, Cells, Table, texts
from zonoreach.errors import InputError


def _orientation(shape: tuple[int, ...], expected: int) -> tuple[int, int, bool]:
    """Return the rows, the columns, and whether the matrix is stored transposed.

    Time runs along the longer side, unless the number of columns is `expected`. An array that is
    no matrix has no rows.
    """
    sides = [side for side in shape if side != 1]
    if len(sides) > 2 or 0 in sides:
        return 0, 1, False
    rows, columns = (*sides, 1, 1)[:2]
    known = expected > 1 and expected in (rows, columns)
    turned = columns != expected if known else columns > rows
    return (columns, rows, True) if turned else (rows, columns, False)


class Matrices(Table):
    """A vector `data.y` is the column `y`; a matrix `data.u` is `u_1`, `u_2` and so on."""

    def __init__(
        self, source: str, options: ReadOptions, fields: dict[str, Field], wanted: Sequence[str]
    ) -> None:
        if not fields:
            raise InputError(f"{source} is empty. Check that it was saved completely.")
        leaves = Counter(folded(path.rpartition(".")[2]) for path in fields)
        asked = {folded(name) for name in wanted}
        self._fields = fields
        self._shapes: dict[str, tuple[int, int, bool]] = {}
        self._heads: dict[str, NDArray[Any]] = {}
        self._columns: list[tuple[str, int]] = []
        self._aliases: list[tuple[str, list[int]]] = []
        names: list[str] = []
        for path, field in fields.items():
            leaf = path.rpartition(".")[2]
            long = path.replace(".", "_")
            short = leaf if leaves[folded(leaf)] == 1 and not leaf.isdecimal() else long
            expected = sum(
                folded(f"{stem}_{k}") in asked for stem in {short, long} for k in range(1, 65)
            )
            _, count, _ = self._shapes[path] = _orientation(field.shape, expected)
            check_size(f"{source}, {quoted(path)},", columns=count)
            span = list(range(len(names), len(names) + count))
            stems = {path, leaf, long, path.replace(".", "/"), "/" + path.replace(".", "/")}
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
        places = matching(name, [alias for alias, _ in self._aliases])
        spans = sorted({tuple(self._aliases[i][1]) for i in places})
        if len(spans) > 1:
            paths = [self._columns[span[0]][0] for span in spans]
            raise InputError(
                f"{self.source}: {quoted(name)} fits several fields. Name one of {listed(paths)}."
            )
        return list(spans[0]) if spans else []

    def unknown(self, name: str) -> InputError:
        objects = {p: f.problem for p, f in self._fields.items() if "MATLAB" in f.problem}
        arrays = [path for path in self._fields if path not in objects]
        longest = sorted(arrays, key=lambda path: -self._shapes[path][0])
        sentences = [f"It has {listed(longest)}."] if longest else []
        sentences += [f"{quoted(path)} {problem}" for path, problem in objects.items()][:1]
        return InputError(f"{self.source} has no field {quoted(name)}. {' '.join(sentences)}")

    def short_name(self, column: int) -> str:
        path = self._columns[column][0]
        return path.rpartition(".")[2] if self._shapes[path][1] == 1 else ""

    def problem(self, column: int) -> str:
        path = self._columns[column][0]
        return self._fields[path].problem and f"{quoted(path)} {self._fields[path].problem}"

    def length(self, column: int) -> int:
        return self._shapes[self._columns[column][0]][0]

    def peers(self, column: int) -> Sequence[int]:
        return [
            i
            for i, (path, _) in enumerate(self._columns)
            if self.length(i) == self.length(column)
            and f"{self._columns[column][0]}.".startswith("".join(path.rpartition(".")[:2]))
        ]

    def head(self, column: int) -> list[str]:
        path, k = self._columns[column]
        if path not in self._heads:
            try:
                self._heads[path] = self._matrix(path, HEAD_LINES)
            except InputError:  # which matters only if the field is chosen
                return []
        return texts(self._heads[path][:, k])

    def _matrix(self, path: str, most: int | None = None) -> NDArray[Any]:
        field = self._fields[path]
        rows, count, turned = self._shapes[path]
        check_size(self.source, rows=rows, size=8 * rows * count)
        if field.problem or not rows:
            advice = f"has shape {field.shape}. Give a vector or a matrix, and one file a run."
            raise InputError(f"{self.source}: {quoted(path)} {field.problem or advice}")
        index = tuple(slice(most if side == rows != count else None) for side in field.shape)
        with refusing_damage(self.source):
            array = np.asarray(field.read(index))
            array = array.reshape(count, -1).T if turned else array.reshape(-1, count)
        if array.dtype.kind in "cV":
            held = "complex numbers" if array.dtype.kind == "c" else "objects"
            raise InputError(f"{self.source}: {quoted(path)} holds {held}. Save real numbers.")
        return array[:most].copy() if most else array

    def batches(self, columns: Sequence[int], size: int, *, timed: bool) -> Iterator[Batch]:
        paths = dict.fromkeys(self._columns[column][0] for column in columns)
        matrices = {path: self._matrix(path) for path in paths}
        first = next(iter(paths))
        rows = len(matrices[first])
        for path, matrix in matrices.items():
            if len(matrix) != rows:
                raise InputError(
                    f"{self.source}: {quoted(path)} has {counted(len(matrix), 'row')}, but "
                    f"{quoted(first)} has {rows:,}. Choose fields of one length."
                )
        places = {column: self._columns[column] for column in columns}
        cells: dict[int, Cells] = {c: matrices[path][:, k] for c, (path, k) in places.items()}
        yield np.arange(1, rows + 1), cells, np.zeros(rows, dtype=bool)

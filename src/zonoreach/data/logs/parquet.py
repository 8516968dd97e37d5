"""Parquet files."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from zonoreach.data.logs.records import ReadOptions, check_size, refusing_damage
from zonoreach.data.logs.table import HEAD_LINES, Batch, Cells, Table, texts

_ROWS = 1 << 18  # at a time


class Parquet(Table):
    def __init__(self, file: BinaryIO, source: str, options: ReadOptions) -> None:
        self._file = pq.ParquetFile(file)
        about, names = self._file.metadata, self._file.schema_arrow.names
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_size(source, rows=about.num_rows, columns=len(names), size=size)
        super().__init__(source, options, names)
        self._heads: dict[int, list[str]] = {}

    def head(self, column: int) -> list[str]:
        if column not in self._heads:
            first = next(self._batches([column], HEAD_LINES), None)
            self._heads[column] = [] if first is None else texts(first[1][column])
        return self._heads[column]

    def batches(self, columns: Sequence[int], size: int, *, timed: bool) -> Iterator[Batch]:
        return self._batches(columns, _ROWS)

    def _batches(self, columns: Sequence[int], size: int) -> Iterator[Batch]:
        names, line = [*{self.names[column] for column in columns}], 1
        with refusing_damage(self.source):
            for batch in self._file.iter_batches(size, columns=names, use_threads=False):
                lines, line = np.arange(line, line + len(batch)), line + len(batch)
                cells = {column: _cells(batch.column(self.names[column])) for column in columns}
                yield lines, cells, np.zeros(len(lines), dtype=bool)


def _cells(array: Any) -> Cells:
    """A column for NumPy. Arrow's own `to_numpy` would import pandas, which takes longer."""
    kind = array.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        with suppress(pa.ArrowInvalid):
            array = array.cast(pa.timestamp("us")) if ":" in str(array[0]) else array
    if pa.types.is_timestamp(array.type) or pa.types.is_duration(kind):
        moments = f"{'m' if pa.types.is_duration(kind) else 'M'}8[{array.type.unit}]"
        if not array.null_count:
            return np.from_dlpack(array.view(pa.int64())).view(moments)
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return [str(cell) for cell in array.to_pylist()]
    return np.asarray(array.to_numpy(False) if array.null_count else np.from_dlpack(array))

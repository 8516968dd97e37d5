"""What pyarrow does: Parquet files, and the plain stretches of long text files."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from zonoreach.data.logs.records import ReadOptions, check_size, refusing_damage
from zonoreach.data.logs.table import HEAD_LINES, Batch, Table, texts

_ROWS = 1 << 18  # at a time


class Parquet(Table):
    def __init__(self, file: BinaryIO, source: str, options: ReadOptions) -> None:
        self._file = parquet.ParquetFile(file)
        metadata = self._file.metadata
        names = self._file.schema_arrow.names
        size = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        check_size(source, rows=metadata.num_rows, columns=len(names), size=size)
        super().__init__(source, options, names)
        self._heads: dict[int, list[str]] = {}

    def head(self, column: int) -> list[str]:
        if column not in self._heads:
            batches = self._batches([column], HEAD_LINES)  # each may end with its row group
            cells = chain.from_iterable(texts(cells[column]) for _, cells, _ in batches)
            self._heads[column] = list(islice(cells, HEAD_LINES))
        return self._heads[column]

    def batches(self, columns: Sequence[int], size: int, *, timed: bool) -> Iterator[Batch]:
        check_size(self.source, size=8 * self._file.metadata.num_rows * len(columns))
        return self._batches(columns, _ROWS)

    def _batches(self, columns: Sequence[int], size: int) -> Iterator[Batch]:
        names = [*{self.names[column] for column in columns}]
        line = 1
        with refusing_damage(self.source):
            for batch in self._file.iter_batches(size, columns=names, use_threads=False):
                lines = np.arange(line, line + len(batch))
                line += len(batch)
                cells = {column: _decoded(batch[self.names[column]]) for column in columns}
                yield lines, cells, np.zeros(len(lines), dtype=bool)


def _decoded(cells: Any) -> Any:
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells


def split(lines: Sequence[str], delimiter: str, width: int, numeric: range) -> list[Any] | None:
    """Split `lines` into columns of text, or return None unless all are plainly rows of data."""
    text = "\n".join(lines)
    count = lines[0].count(delimiter) + 1
    names = [str(column) for column in range(count)]
    if count < numeric.stop or ' "' in text or not delimiter.isascii():
        return None
    try:
        table = csv.read_csv(
            pa.py_buffer(text.encode(errors="replace")),
            csv.ReadOptions(use_threads=False, column_names=names),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    usual = pc.match_substring_regex(columns[numeric.start], r"^ *-?[\d.]")
    remarks = pc.match_substring_regex(columns[0], r"(?i)^\s*(#|%|//|total|sum|mean|av|min|max)")
    plain = usual.true_count == len(lines) and not remarks.true_count
    if plain and all(column.null_count == len(lines) for column in columns[width:]):
        return columns + [pa.nulls(len(lines))] * (width - count)
    return None

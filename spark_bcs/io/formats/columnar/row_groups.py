"""A Parquet file's row groups, in batches of a good size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

BATCH_BYTES = 16 << 20  # each batch costs milliseconds in every later step
_BATCH_ROWS = 8192
_FIRST_ROWS, _GROWTH = 64, 16  # where the rows' size is not known
_BYTES_AN_INDEX = 8  # at most, with its share of the page's header
_BUFFER_BYTES = 64 << 10  # a larger page is read past the buffer, which spares a copy
_VERIFYING = {} if pa.__version__.startswith("14.") else {"page_checksum_verification": True}  # new in pyarrow 15


def opened(file: Any) -> pq.ParquetFile:
    return pq.ParquetFile(
        file, coerce_int96_timestamp_unit="us", buffer_size=_BUFFER_BYTES, pre_buffer=False, **_VERIFYING
    )


def batches(
    parquet: pq.ParquetFile, groups: Sequence[int], columns: list[str] | None = None
) -> Iterator[pa.RecordBatch]:
    """Of about BATCH_BYTES. A footer counts a dictionary's value once, so with such values the batches must tell."""
    if not groups:
        return
    footers = list(map(parquet.metadata.row_group, groups))
    by_footers = min(_rows_that_fit(one.num_rows, one.total_byte_size) for one in footers)
    rows = min(by_footers, _FIRST_ROWS) if any(map(_may_repeat_long_values, footers)) else by_footers
    for batch in parquet.iter_batches(rows, list(groups), columns, use_threads=False):
        rows = min(by_footers, _rows_that_fit(len(batch), batch.nbytes), rows * _GROWTH)
        parquet.reader.set_batch_size(rows)
        yield batch


def _rows_that_fit(rows: int, size: int) -> int:
    return min(max(BATCH_BYTES * max(rows, 1) // max(size, 1), 1), _BATCH_ROWS)


def _may_repeat_long_values(footer: pq.RowGroupMetaData) -> bool:
    return any(map(_is_mostly_indices, map(footer.column, range(footer.num_columns))))


def _is_mostly_indices(chunk: pq.ColumnChunkMetaData) -> bool:
    """For strings that could fill a batch. Some writers do not say where the dictionary is."""
    if chunk.physical_type != "BYTE_ARRAY" or chunk.total_uncompressed_size * chunk.num_values <= BATCH_BYTES:
        return False
    if not chunk.dictionary_page_offset:
        return any("DICTIONARY" in encoding for encoding in chunk.encodings)
    beside_dictionary = chunk.total_compressed_size - (chunk.data_page_offset - chunk.dictionary_page_offset)
    return beside_dictionary < _BYTES_AN_INDEX * chunk.num_values

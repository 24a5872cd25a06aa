"""A Parquet file's row groups, in batches of a good size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

BATCH_BYTES = 16 << 20  # each batch costs milliseconds in every later step
_BATCH_ROWS = 8192
_BUFFER_BYTES = 64 << 10  # a larger page is read past the buffer, which spares a copy
_VERIFYING = {} if pa.__version__.startswith("14.") else {"page_checksum_verification": True}  # new in pyarrow 15


def opened(file: Any) -> pq.ParquetFile:
    return pq.ParquetFile(
        file, coerce_int96_timestamp_unit="us", buffer_size=_BUFFER_BYTES, pre_buffer=False, **_VERIFYING
    )


def batches(
    parquet: pq.ParquetFile, groups: Sequence[int], columns: list[str] | None = None
) -> Iterator[pa.RecordBatch]:
    if groups:
        footers = map(parquet.metadata.row_group, groups)
        row_bytes = max(one.total_byte_size // max(one.num_rows, 1) for one in footers)
        rows = min(max(BATCH_BYTES // max(row_bytes, 1), 1), _BATCH_ROWS)
        yield from parquet.iter_batches(rows, list(groups), columns, use_threads=False)


def ranges(parquet: pq.ParquetFile) -> Iterator[tuple[range, int]]:
    """Row groups that together fill a batch, and their bytes."""
    first = size = 0
    for at in range(parquet.num_row_groups):
        size += parquet.metadata.row_group(at).total_byte_size
        if size >= BATCH_BYTES or at + 1 == parquet.num_row_groups:
            yield range(first, at + 1), size
            first, size = at + 1, 0

"""Grouping and cutting Arrow batches by size."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa

Batches = Iterator[pa.RecordBatch]
FILE_BYTES = 256 << 20  # of the rows that go to one written file
_LEAST_BATCH_BYTES = 1 << 20
_TINY_BATCH_BYTES = 64 << 10


def bytes_in(rows: pa.RecordBatch) -> int:
    """A tiny batch counts its whole buffers, which is much quicker. A folder of tiny files has thousands."""
    at_most = rows.get_total_buffer_size()
    return at_most if at_most <= _TINY_BATCH_BYTES else rows.nbytes


def slices(rows: int, size: float, limit: int) -> list[slice]:
    """Cuts `rows`, which have `size` bytes in all, evenly into pieces of at most `limit`, or else of one row."""
    most = max(int(rows * limit // max(size, 1)), 1)
    step = math.ceil(rows / math.ceil(rows / most)) if rows else 1
    return [slice(start, start + step) for start in range(0, rows, step)]


def by_size(
    batches: Iterable[pa.RecordBatch], limit: int, size: Callable[[pa.RecordBatch], int] = bytes_in
) -> Iterator[Iterator[pa.RecordBatch]]:
    """Groups the batches, and drops empty ones.

    A group ends with the batch that reaches `limit`, and must be used up before the next.
    """
    filled = filter(len, batches)

    def group(first: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
        total = 0
        for batch in itertools.chain([first], filled):
            yield batch
            if (total := total + size(batch)) >= limit:
                return

    return map(group, filled)


def gathered(
    batches: Iterable[pa.RecordBatch], limit: int, size: Callable[[pa.RecordBatch], int] = bytes_in
) -> Iterator[pa.Table]:
    return map(pa.Table.from_batches, by_size(batches, limit, size))


def joined_up(
    batches: Iterable[pa.RecordBatch], limit: int, size: Callable[[pa.RecordBatch], int] = bytes_in
) -> Batches:
    """Small batches, copied into larger ones."""
    return (one for table in gathered(batches, limit, size) for one in table.combine_chunks().to_batches())


def enlarged(batches: Batches) -> Batches:
    """Joins the small batches, and leaves the others. A batch costs more in every later step than a copy does."""
    for is_large, some in itertools.groupby(batches, lambda batch: bytes_in(batch) >= _LEAST_BATCH_BYTES):
        if is_large:
            yield from some
        else:
            yield from joined_up(some, _LEAST_BATCH_BYTES)

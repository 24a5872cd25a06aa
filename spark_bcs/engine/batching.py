"""Grouping a stream of Arrow batches by size."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import pyarrow as pa

Rows = TypeVar("Rows", pa.RecordBatch, pa.Table)
FILE_BYTES = 256 << 20  # of the rows that go to one written file


def bytes_in(rows: pa.RecordBatch | pa.Table) -> int:
    return rows.nbytes


def stretches(batches: Iterable[Rows], limit: int, size: Callable[[Rows], int] = bytes_in) -> Iterator[Iterator[Rows]]:
    """Each ends with the batch that reaches `limit`, and must be used up before the next. Empty batches are dropped."""
    filled = filter(len, batches)

    def stretch(first: Rows) -> Iterator[Rows]:
        total = 0
        for batch in itertools.chain([first], filled):
            yield batch
            if (total := total + size(batch)) >= limit:
                return

    return map(stretch, filled)


def gathered(
    batches: Iterable[pa.RecordBatch], limit: int, size: Callable[[pa.RecordBatch], int] = bytes_in
) -> Iterator[pa.Table]:
    return map(pa.Table.from_batches, stretches(batches, limit, size))

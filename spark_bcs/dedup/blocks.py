"""A stage whose rows are numbered and stored in blocks (see kernels.packing)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame

from spark_bcs.engine.exchange import Batches, batch_of, in_pieces
from spark_bcs.engine.store import Table
from spark_bcs.kernels.matching import PAGE_BITS
from spark_bcs.kernels.packing import Packing
from spark_bcs.kernels.ragged import offsets_of, runs

# Before Spark 4 a batch is bounded by rows alone, 10,000 by default, so a block must stay small.
_BLOCK_BYTES = 1 << 14
_ROWS_A_TASK = 1 << 33

Tallies = dict[str, Callable[[pa.RecordBatch], np.ndarray]]


@dataclass(frozen=True)
class Blocks:
    """`table` has the packing's columns, `page`, `count`, and one for each tally."""

    table: Table
    packing: Packing

    @property
    def stats(self) -> dict[str, Any]:
        return self.table.stats

    @property
    def rows(self) -> int:
        return self.stats["count"]

    def packed(self, *varying: str) -> DataFrame:
        """With the string and binary fields named, or all of them."""
        return self.table.df.select("page", *(["words", *varying] if varying else self.packing.columns))

    def unpacked(self, *names: str) -> DataFrame:
        packing = self.packing

        def run(batches: Batches) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                yield from in_pieces(packing.unpack(batch).select(names))

        needed = [name for name in packing.columns if name in ("words", *names)]
        return self.table.df.select(needed).mapInArrow(run, packing.row_schema(list(names)))


def numbered_packing(fields: dict[str, str]) -> Packing:
    return Packing({"row": "bigint", **fields})


def in_blocks(
    df: DataFrame, transform: Callable[[Batches], Batches], packing: Packing, tallies: Tallies, first_row: int = 0
) -> DataFrame:
    """What `transform` yields, with a `row` number. Each block lies on one page, and counts the rows of each tally."""

    def run(batches: Batches) -> Iterator[pa.RecordBatch]:
        task = TaskContext.get()
        assert task is not None
        start = first_row + task.partitionId() * _ROWS_A_TASK
        for batch in transform(batches):
            rows = np.arange(start, start + batch.num_rows)
            start += batch.num_rows
            if batch.num_rows:
                yield _packed(batch_of(row=rows, **dict(zip(batch.schema.names, batch.columns))), packing, tallies)

    return df.mapInArrow(run, ", ".join([*(f"{name} long" for name in ("page", "count", *tallies)), packing.schema]))


def _packed(rows: pa.RecordBatch, packing: Packing, tallies: Tallies) -> pa.RecordBatch:
    pages = rows.column("row").to_numpy() >> PAGE_BITS
    offsets = runs(pages, offsets_of(packing.row_bytes(rows))[:-1] // _BLOCK_BYTES)
    counted = {name: np.diff(offsets_of(tally(rows))[offsets]) for name, tally in tallies.items()}
    return batch_of(page=pages[offsets[:-1]], count=np.diff(offsets), **counted, **packing.pack(rows, offsets))


def block_stats(tallies: Tallies) -> dict[str, str]:
    return {"key_bytes": "sum(octet_length(keys))", **{name: f"sum({name})" for name in ("count", *tallies)}}

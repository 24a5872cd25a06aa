"""Stage 2: find the rows that share a key with another. Only keys and row numbers are shuffled."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus import exchange
from spark_bcs.corpus.context import Context
from spark_bcs.corpus.exchange import Batches, batch_of, numbers
from spark_bcs.corpus.store import Table
from spark_bcs.errors import InputError
from spark_bcs.kernels import matching
from spark_bcs.kernels.ragged import Ragged, runs, within_budget

_ENTRIES_A_BLOCK = 1 << 19
_TASK_BYTES_AN_ENTRY = 24


def find_suspects(context: Context, sketches: Table, name: str = "match keys") -> Table:
    """row, mask, crowd: see kernels.matching. Fingerprints and id hashes ride along as two more keys."""
    entries = sketches.stats["key_bytes"] // 8 + 2 * sketches.rows
    parts = context.parts(entries * _TASK_BYTES_AN_ENTRY)

    def build() -> DataFrame:
        keyed = sketches.df.select("row", "size", "id_hash", "fingerprint", "keys")
        found = exchange.exchange(
            keyed,
            lambda batches: send(batches, parts),
            f"{exchange.BLOCKS}, page long",
            parts,
            receive,
            "row long, mask long, crowd long",
        )
        if parts == 1:
            return found
        by_row = found.repartition(parts, "row").groupBy("row")
        return by_row.agg(F.bit_or("mask").alias("mask"), F.max("crowd").alias("crowd"))

    return context.store.stage(name, build, slots=F.bit_or("mask"))


def send(batches: Batches, parts: int) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for piece in _pieces(batch):
            blocks = exchange.packed_blocks(*matching.entries(*_keys(piece), parts), parts)
            page = np.full(blocks.num_rows, piece.column("row")[0].as_py() >> matching.PAGE_BITS)
            yield batch_of(part=blocks.column("part"), block=blocks.column("block"), page=page)


def receive(batches: Batches) -> Iterator[pa.RecordBatch]:
    table = exchange.whole_table(batches)
    if table is not None:
        blocks, pages = Ragged.from_binary(table["block"], np.int64), numbers(table, "page")
        del table  # a second copy of the entries
        yield from exchange.in_pieces(batch_of(**matching.shared_keys(blocks, pages)._asdict()))


def _pieces(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Each lies on one page, and has a bounded number of keys."""
    pages = runs(numbers(batch, "row") >> matching.PAGE_BITS)
    offsets = Ragged.from_binary(batch.column("keys"), np.uint64).offsets
    for low, high in zip(pages, pages[1:]):
        for start, stop in within_budget(offsets[low : high + 1], _ENTRIES_A_BLOCK):
            yield batch.slice(low + start, stop - start)


def _keys(batch: pa.RecordBatch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, slot and value of every key."""
    rows, filled = numbers(batch, "row"), numbers(batch, "size") > 0
    keys = Ragged.from_binary(batch.column("keys"), np.uint64)
    ids, fingerprints = (numbers(batch, name).view(np.uint64) for name in ("id_hash", "fingerprint"))
    extra_slots = np.repeat([matching.ID_SLOT, matching.FINGERPRINT_SLOT], [len(rows), filled.sum()])
    return (
        np.concatenate([np.repeat(rows, keys.lengths), rows, rows[filled]]),
        np.concatenate([matching.slots(keys), extra_slots]),
        np.concatenate([keys.values, ids, fingerprints[filled]]),
    )


def in_slot(slot: int) -> Column:
    return F.col("mask").bitwiseAND(1 << slot) != 0


def refuse_repeated_ids(sketches: Table, suspects: Table) -> None:
    if not suspects.stats["slots"] >> matching.ID_SLOT & 1:
        return
    alike = sketches.df.join(suspects.lookup(suspects.df.where(in_slot(matching.ID_SLOT))), "row")
    for row in alike.groupBy("reference", "id").count().where("count > 1").orderBy("id").head(1):
        raise repeated_id(row["id"], row["count"], " of the reference" * row["reference"])


def repeated_id(value: object, count: int, whose: str = "") -> InputError:
    return InputError(f"the id {value!r} is on {count:,} rows{whose}; ids must be unique, so choose another id column")

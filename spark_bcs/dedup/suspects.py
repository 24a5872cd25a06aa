"""Stage 2: find the *suspects*, the rows that share a key with another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.dedup.blocks import Blocks
from spark_bcs.dedup.context import Context
from spark_bcs.engine import exchange
from spark_bcs.engine.exchange import Batches, batch_of, numbers
from spark_bcs.engine.store import Table
from spark_bcs.errors import InputError
from spark_bcs.kernels import matching
from spark_bcs.kernels.keys import Banding
from spark_bcs.kernels.packing import Packing
from spark_bcs.kernels.ragged import Ragged, runs, within_budget

_ENTRIES_A_BLOCK = 1 << 19
_TASK_BYTES_AN_ENTRY = 24


def find_suspects(context: Context, sketches: Blocks, name: str, banding: Banding | None, **stats: str) -> Table:
    """The suspects' fields, with `mask` (see kernels.matching) and `crowd`, whose maximum is the largest bucket's size.

    Fingerprints and id hashes ride along as two more keys. Without `banding` the keys are prefixes.
    """
    packing, entries = sketches.packing, sketches.stats["key_bytes"] // 8 + 2 * sketches.rows
    parts = context.parts(entries * _TASK_BYTES_AN_ENTRY)
    schema = f"{packing.row_schema()}, mask long, crowd long"
    routed = banding is not None and banding.bands <= matching.KEY_SLOTS

    def build() -> DataFrame:
        if parts == 1 and sketches.table.small:
            return sketches.packed().mapInArrow(lambda batches: in_one_task(batches, packing), schema)
        marks = exchange.exchange(
            sketches.packed("keys"),
            lambda batches: _send(map(packing.unpack, batches), parts),
            f"{exchange.BLOCKS}, page long",
            parts,
            lambda batches: _receive(batches, routed),
            "page long, marks binary, crowd long",
        )
        together = marks.unionByName(sketches.packed(), allowMissingColumns=True)
        by_page = together.repartition(context.parts(sketches.table.bytes), "page")
        in_order = by_page.sortWithinPartitions("page", F.col("marks").isNull())
        return in_order.mapInArrow(lambda batches: _marked_by_page(batches, packing), schema)

    return context.store.stage(name, build, slots="bit_or(mask)", **stats)


def in_one_task(blocks: Batches, packing: Packing) -> Iterator[pa.RecordBatch]:
    held: list[pa.RecordBatch] = []

    def arriving() -> Iterator[pa.RecordBatch]:
        for batch in blocks:
            held.append(packing.unpack(batch))
            yield held[-1]

    marks = exchange.whole_table(_receive(_send(arriving(), 1), routed=False))
    while marks is not None and held:
        yield from _marked(held.pop(), marks)


def _send(batches: Batches, parts: int) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for piece in _pieces(batch):
            blocks = exchange.packed_blocks(*matching.entries(*_keys(piece), parts), parts)
            page = np.full(blocks.num_rows, piece.column("row")[0].as_py() >> matching.PAGE_BITS)
            yield batch_of(part=blocks.column("part"), block=blocks.column("block"), page=page)


def _receive(batches: Batches, routed: bool) -> Iterator[pa.RecordBatch]:
    table = exchange.whole_table(batches)
    if table is not None:
        blocks, pages = Ragged.from_binary(table["block"], np.int64), numbers(table, "page")
        del table  # a second copy of the entries
        marks, crowd = matching.shared_marks(blocks, pages if routed else None)
        found = batch_of(page=pages, marks=marks.to_binary(), crowd=np.full(len(pages), crowd))
        yield from exchange.in_pieces(found.filter(marks.lengths > 0))


def _marked_by_page(batches: Batches, packing: Packing) -> Iterator[pa.RecordBatch]:
    """Each page's marks come just before its blocks."""
    waiting: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        waiting.append(batch.select(["page", "marks", "crowd"]).filter(batch.column("marks").is_valid()))
        marks = pa.Table.from_batches(waiting)
        yield from _marked(packing.unpack(batch), marks)
        waiting = marks.filter(numbers(marks, "page") == batch.column("page")[-1].as_py()).to_batches()


def _marked(rows: pa.RecordBatch, marks: pa.Table) -> Iterator[pa.RecordBatch]:
    row_numbers = numbers(rows, "row")
    pages = row_numbers >> matching.PAGE_BITS
    marks = marks.filter(np.isin(numbers(marks, "page"), pages[runs(pages)[:-1]]))
    if len(marks):
        keys, found = Ragged.from_binary(rows.column("keys"), np.uint64), Ragged.from_binary(marks["marks"], np.int64)
        masks, keys = matching.apply_marks(row_numbers, keys, found, numbers(marks, "page"))
        crowds = np.full(len(masks), numbers(marks, "crowd").max())
        columns = {**dict(zip(rows.schema.names, rows.columns)), "keys": keys.to_binary()}
        marked = batch_of(**columns, mask=masks, crowd=crowds)
        yield from exchange.in_pieces(marked.filter(masks != 0))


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


def refuse_repeated_ids(suspects: Table) -> None:
    if not suspects.stats["slots"] >> matching.ID_SLOT & 1:
        return
    alike = suspects.df.where(in_slot(matching.ID_SLOT))
    for row in alike.groupBy("reference", "id").count().where("count > 1").orderBy("id").head(1):
        raise repeated_id(row["id"], row["count"], " of the reference" * row["reference"])


def repeated_id(value: object, count: int, whose: str = "") -> InputError:
    return InputError(f"the id {value!r} is on {count:,} rows{whose}; ids must be unique, so choose another id column")

"""Stage 1: one pass over the values gives each row its size, fingerprint, sketch and keys."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs import runtime
from spark_bcs.dedup.blocks import Blocks, Tallies, block_stats, in_blocks, numbered_packing
from spark_bcs.dedup.context import Context
from spark_bcs.dedup.source import INPUT_CHANGED, Source, refuse_long_documents
from spark_bcs.engine.exchange import Batches, batch_of, numbers
from spark_bcs.errors import InputError
from spark_bcs.kernels import backend, keys, sets
from spark_bcs.kernels.ragged import Ragged

SKETCHED = {"size": "bigint", "fingerprint": "bigint", "fingerprint_2": "bigint", "sketch": "binary", "keys": "binary"}
SAMPLE_ROWS = 10_000
_SAMPLED_A_CHUNK = 1 << 17  # so that huge documents do not swamp the sample


def sketch_rows(
    context: Context, source: Source, reference: Source | None = None, with_sets: bool = False, with_place: bool = False
) -> Blocks:
    """row, id, id_hash, reference, length, and SKETCHED. `place` makes room for that of an index's rows."""
    limit = context.limits.document_bytes
    documents = with_side(source.limited_documents(limit), reference=False)
    if reference is not None:
        documents = documents.union(with_side(reference.limited_documents(limit), reference=True))

    def levels() -> np.ndarray | None:
        if context.settings.banding is not None:
            return None
        share = min(1.0, SAMPLE_ROWS / max(documents.count(), 1))
        return frequency_levels(context, documents.select("value").sample(fraction=share, seed=0))

    def is_own(rows: pa.RecordBatch) -> np.ndarray:
        return ~numbers(rows, "reference")

    tallies: Tallies = {
        "own_rows": is_own,
        "empty": lambda rows: is_own(rows) & (numbers(rows, "size") == 0),
        "compiled": lambda rows: np.full(rows.num_rows, backend().NAME == "numba"),
        "null_ids": lambda rows: numbers(rows, "null_id"),
    }
    # Spark counts characters almost as slowly as Python sketches them, so it only says where to: 1 or 0.
    documents = documents.withColumn("length", (F.lit(source.longest_first) & ~F.col("reference")).cast("long"))
    documents = documents.withColumn("place", F.lit(0).cast("long")) if with_place else documents
    table = sketched(context, "sketch", documents, levels, tallies, with_sets)
    if table.stats["null_ids"]:
        source.refuse_null_ids()
        (reference or source).refuse_null_ids(" of the reference")
        raise InputError(INPUT_CHANGED)
    return table


def kernels_used(table: Blocks) -> list[str]:
    rows = {"numba": table.stats["compiled"], "numpy": table.rows - table.stats["compiled"]}
    return [name for name, count in rows.items() if count]


def id_hash(is_reference: Column) -> Column:
    """A row of the reference may have the same id as a new row."""
    return F.xxhash64(F.col("id").cast("string"), is_reference)


def with_side(rows: DataFrame, *, reference: bool) -> DataFrame:
    return rows.withColumns({"reference": F.lit(reference), "id_hash": id_hash(F.lit(reference))})


def sketched(
    context: Context,
    name: str,
    documents: DataFrame,
    levels: Callable[[], np.ndarray | None],
    tallies: Tallies,
    with_sets: bool = False,
) -> Blocks:
    """A stage that replaces `value` by SKETCHED. Where `levels` gives any, the keys are prefixes."""
    carried = {column: kind for column, kind in documents.dtypes if column not in ("value", "excess")}
    packing = numbered_packing({**carried, **SKETCHED, **({"elements": "binary"} if with_sets else {})})
    limit = context.limits.document_bytes

    def build() -> DataFrame:
        found, recipe = levels(), context.settings.recipe
        recipe = recipe if found is None else recipe._replace(banding=None)
        shared = None if found is None else runtime.share(context.store.spark, found)

        def run(batches: Batches) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                refuse_long_documents(batch, limit)
                if batch.num_rows:
                    described = recipe.describe(batch.column("value"), shared and shared.value, with_sets)
                    columns = {name: batch.column(name) for name in carried} | described
                    yield batch_of(**_completed(columns, batch.column("value")))

        return in_blocks(documents, run, packing, tallies)

    return Blocks(context.store.stage(name, build, **block_stats(tallies)), packing)


def _completed(columns: dict[str, Any], values: pa.Array) -> dict[str, Any]:
    """For `sketch_rows`. `length` is what keep="longest" goes by. A null id is counted, and refused afterwards."""
    if "length" not in columns:
        return columns
    lengths, ids = columns["length"].to_numpy(), columns["id"]
    if lengths.any():
        texts = sets.is_text(values.type)
        lengths = lengths * (pc.utf8_length(values).fill_null(0).to_numpy() if texts else columns["size"])
    filled = ids if sets.is_text(ids.type) else ids.fill_null(0)
    return {**columns, "length": lengths, "id": filled, "null_id": ids.is_null()}


def frequency_levels(context: Context, sample: DataFrame) -> np.ndarray:
    """How common each element is in the sample's values. It orders prefixes, which only affects cost."""
    shingle, seed = context.settings.shingling, context.settings.seed

    def count(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            chunks = sets.set_chunks(batch.column("value"), shingle)
            cells = [keys.frequency_cells(chunk.values[:_SAMPLED_A_CHUNK], seed).astype(np.int32) for chunk in chunks]
            yield batch_of(block=pa.array([piece.tobytes() for piece in cells], pa.binary()))

    def add(batches: Batches) -> Iterator[pa.RecordBatch]:
        counts = np.zeros(keys.FREQUENCY_CELLS, np.int64)
        for batch in batches:
            counts += np.bincount(Ragged.from_binary(batch.column("block"), np.int32).values, minlength=len(counts))
        yield batch_of(block=Ragged.of_matrix(keys.frequency_levels(counts)[None]).to_binary())

    with context.store.step("sample"):
        counted = sample.mapInArrow(count, "block binary").repartition(1)
        return np.frombuffer(counted.mapInArrow(add, "block binary").collect()[0][0], np.uint8)

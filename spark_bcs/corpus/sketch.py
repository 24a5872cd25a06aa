"""Stage 1: one pass over the values gives each row its size, fingerprint, sketch and keys."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs import runtime
from spark_bcs.corpus.context import Context
from spark_bcs.corpus.exchange import Batches, batch_of
from spark_bcs.corpus.source import INPUT_CHANGED, Source, refuse_long_documents
from spark_bcs.corpus.store import Table
from spark_bcs.errors import InputError
from spark_bcs.kernels import backend, keys, sets
from spark_bcs.kernels.ragged import Ragged

SKETCHED = "size long, fingerprint long, fingerprint_2 long, sketch binary, keys binary"
SAMPLE_ROWS = 10_000
_SAMPLED_A_CHUNK = 1 << 17  # so that huge documents do not swamp the sample


def sketch_rows(context: Context, source: Source, reference: Source | None = None, with_sets: bool = False) -> Table:
    """row, id, id_hash, reference, length, and SKETCHED."""
    limit = context.limits.document_bytes

    def build() -> DataFrame:
        documents = source.limited_documents(limit).withColumn("reference", F.lit(False))
        if reference is not None:
            documents = documents.union(reference.limited_documents(limit).withColumn("reference", F.lit(True)))
        levels = None
        if context.settings.banding is None:
            share = min(1.0, SAMPLE_ROWS / max(documents.count(), 1))
            levels = frequency_levels(context, documents.select("value").sample(fraction=share, seed=0))
        table = sketched(context, documents, levels, with_sets)
        length = F.when(F.col("length") < 0, F.col("size")).otherwise(F.col("length"))
        return numbered(table.withColumn("length", length))

    own = ~F.col("reference")
    table = context.store.stage(
        "sketch",
        build,
        own_rows=F.count_if(own),
        empty=F.count_if(own & (F.col("size") == 0)),
        compiled=F.count_if("compiled"),
        null_ids=F.count_if(F.col("id").isNull()),
        **table_stats(),
    )
    if table.stats["null_ids"]:
        source.refuse_null_ids()
        (reference or source).refuse_null_ids(" of the reference")
        raise InputError(INPUT_CHANGED)
    return table


def kernels_used(table: Table) -> list[str]:
    rows = {"numba": table.stats["compiled"], "numpy": table.rows - table.stats["compiled"]}
    return [name for name, count in rows.items() if count]


def id_hash(is_reference: Column) -> Column:
    """A row of the reference may have the same id as a new row."""
    return F.xxhash64(F.col("id").cast("string"), is_reference)


def numbered(table: DataFrame) -> DataFrame:
    return table.withColumns({"row": F.monotonically_increasing_id(), "id_hash": id_hash(F.col("reference"))})


def table_stats() -> dict[str, Column]:
    return {"id_bytes": id_byte_count(), "key_bytes": F.sum(F.octet_length("keys"))}


def id_byte_count() -> Column:
    return F.sum(F.octet_length(F.col("id").cast("string")))


def sketched(context: Context, documents: DataFrame, levels: np.ndarray | None, with_sets: bool = False) -> DataFrame:
    """Replace `value` by SKETCHED. Given `levels`, the keys are prefixes."""
    recipe, limit = context.settings.recipe, context.limits.document_bytes
    recipe = recipe if levels is None else recipe._replace(banding=None)
    shared = None if levels is None else runtime.share(context.store.spark, levels)
    carried = {name: kind for name, kind in documents.dtypes if name not in ("value", "excess")}

    def run(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            refuse_long_documents(batch, limit)
            if batch.num_rows:
                described = recipe.describe(batch.column("value"), shared and shared.value, with_sets)
                compiled = np.full(batch.num_rows, backend().NAME == "numba")
                yield batch_of(**{name: batch.column(name) for name in carried}, compiled=compiled, **described)

    schema = "".join(f"{name} {kind}, " for name, kind in carried.items()) + f"compiled boolean, {SKETCHED}"
    return documents.mapInArrow(run, schema + ", elements binary" * with_sets)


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

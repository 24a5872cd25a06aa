"""Stage 1: one pass over the values gives each row its size, fingerprint, sketch and keys."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs import runtime
from spark_bcs.corpus.context import Context
from spark_bcs.corpus.exchange import Batches, batch_of
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import Source
from spark_bcs.corpus.store import Table
from spark_bcs.errors import InputError
from spark_bcs.kernels import keys, sets, sketches
from spark_bcs.kernels.ragged import Ragged

_SKETCHED = "size long, fingerprint long, fingerprint_2 long, sketch binary, keys binary"
# A sketch travels with each prefix key, and a long set has many, so there its length is capped.
_LONGEST_WITH_PREFIXES = 1 << 16
SAMPLE_ROWS = 10_000
_SAMPLED_A_CHUNK = 1 << 17  # so that huge documents do not swamp the sample


def sketch_rows(context: Context, source: Source) -> Table:
    """row, id, id_hash, length, and the columns of `sketched`."""
    limit = context.limits.document_bytes

    def build() -> DataFrame:
        too_long = source.value_bytes() > limit
        length = source.length() if source.longest_first else F.lit(0)
        documents = source.documents().select(
            "id",
            (F.lit(-1) if length is None else length).alias("length"),
            F.when(too_long, source.value_bytes().cast("long")).alias("excess"),
            F.when(too_long, None).otherwise(F.col("value")).alias("value"),
        )
        levels = None
        if context.settings.banding is None:
            share = min(1.0, SAMPLE_ROWS / max(documents.count(), 1))
            levels = frequency_levels(context, documents.select("value").sample(fraction=share, seed=0))
        table = sketched(context, documents, levels, lambda batch: _refuse_long_documents(batch, limit))
        return table.drop("excess").withColumns(
            {
                "row": F.monotonically_increasing_id(),
                "id_hash": F.xxhash64("id"),
                "length": F.when(F.col("length") < 0, F.col("size")).otherwise(F.col("length")),
            }
        )

    table = context.store.stage(
        "sketch",
        build,
        empty=F.count_if(F.col("size") == 0),
        null_ids=F.count_if(F.col("id").isNull()),
        id_bytes=id_byte_count(),
        key_bytes=F.sum(F.octet_length("keys")),
    )
    if table.stats["null_ids"]:
        shown = F.substring(F.col("value").cast("string"), 1, 60)
        example = source.documents().where(F.col("id").isNull()).select(shown).head(1)
        raise InputError(
            f"the id is null in {table.stats['null_ids']:,} row(s), such as the one with the value "
            f"{example[0][0] if example else None!r}; fill in those ids or drop those rows"
        )
    return table


def id_byte_count() -> Column:
    return F.sum(F.octet_length(F.col("id").cast("string")))


def _refuse_long_documents(batch: pa.RecordBatch, limit: int) -> None:
    excess = batch.column("excess")
    if excess.null_count < len(excess):
        row = batch.filter(excess.is_valid()).slice(0, 1).to_pylist()[0]
        raise InputError(
            f"the document with id {row['id']!r} has {row['excess']:,} bytes, and the limit for one is "
            f"{limit:,}; split it or filter it out"
        )


def sketched(
    context: Context,
    documents: DataFrame,
    levels: np.ndarray | None,
    check: Callable[[pa.RecordBatch], None] = lambda batch: None,
) -> DataFrame:
    """Replace `value` by size, fingerprints, sketch and keys: prefixes given `levels`, or else bands."""
    settings = context.settings
    shared = None if levels is None else runtime.share(context.store.spark, levels)
    carried = [(name, kind) for name, kind in documents.dtypes if name != "value"]

    def run(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            check(batch)
            if batch.num_rows:
                passed = {name: batch.column(name) for name, _ in carried}
                yield batch_of(**passed, **sketch_batch(batch.column("value"), settings, shared))

    return documents.mapInArrow(run, "".join(f"{name} {kind}, " for name, kind in carried) + _SKETCHED)


def sketch_batch(values: pa.Array, settings: Settings, levels: Any = None) -> dict[str, Any]:
    banding = settings.banding if levels is None else None
    longest = _LONGEST_WITH_PREFIXES if banding is None and settings.exact else sketches.MAX_BITS
    sizes, fingerprints, words, row_keys = [], [], [], []
    for chunk in sets.set_chunks(values, settings.shingling):
        sizes.append(chunk.lengths)
        fingerprints.append(sets.fingerprints(chunk))
        num_bits = settings.num_bits or sketches.fitted_bits(sizes[-1], longest)
        words.append(sketches.by_hash(chunk, num_bits, settings.seed))
        if banding is None:
            row_keys.append(keys.prefix_keys(chunk, settings.threshold, levels.value, settings.seed))
        else:
            row_keys.append(keys.band_keys(chunk, banding, settings.seed))
    first, second = np.concatenate(fingerprints, axis=1)
    return {
        "size": np.concatenate(sizes),
        "fingerprint": first,
        "fingerprint_2": second,
        "sketch": Ragged.joined(words).to_binary(),
        "keys": Ragged.joined(row_keys).to_binary(),
    }


def frequency_levels(context: Context, sample: DataFrame) -> np.ndarray:
    """How common each element is in the sample's values. It orders prefixes, which only affects cost."""
    shingle, seed = context.settings.shingling, context.settings.seed

    def count(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            chunks = sets.set_chunks(batch.column("value"), shingle)
            cells = [
                keys.frequency_cells(chunk.values[:_SAMPLED_A_CHUNK], seed).astype(np.int32)
                for chunk in chunks
            ]
            yield batch_of(block=pa.array([piece.tobytes() for piece in cells], pa.binary()))

    def add(batches: Batches) -> Iterator[pa.RecordBatch]:
        counts = np.zeros(keys.FREQUENCY_CELLS, np.int64)
        for batch in batches:
            counts += np.bincount(
                Ragged.from_binary(batch.column("block"), np.int32).values, minlength=len(counts)
            )
        yield batch_of(block=Ragged.of_matrix(keys.frequency_levels(counts)[None]).to_binary())

    with context.store.step("sample"):
        counted = sample.mapInArrow(count, "block binary").repartition(1)
        return np.frombuffer(counted.mapInArrow(add, "block binary").collect()[0][0], np.uint8)

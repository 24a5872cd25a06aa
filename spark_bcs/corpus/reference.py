"""A reference that has been sketched already, such as an index."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs import runtime
from spark_bcs.corpus import sketch
from spark_bcs.corpus.context import Context
from spark_bcs.corpus.exchange import Batches
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.store import Table
from spark_bcs.kernels import backend, matching
from spark_bcs.kernels.ragged import Ragged, offsets_of


@dataclass(frozen=True)
class Sketched:
    """`rows` has id and the columns of sketch.SKETCHED; with `has_sets`, also `elements`, the packed set."""

    rows: DataFrame
    settings: Settings
    value_kind: str
    has_sets: bool
    identity: str


class HasSketches(abc.ABC):
    @abc.abstractmethod
    def _sketched(self, settings: Settings, *, by_bands: bool) -> Sketched:
        """Refuses settings that the stored sketches cannot honour."""


def with_reference(context: Context, sketches: Table, reference: Sketched) -> Table:
    """The batch's sketches, and those of the reference that may share a key with one."""

    def build() -> DataFrame:
        rows = reference.rows.drop("elements")
        if sketches.stats["key_bytes"] * 4 <= context.limits.broadcast_bytes:
            rows = _sharing_a_key(context, rows, sketches)
        rows = rows.withColumns({"reference": F.lit(True), "length": F.lit(0).cast("long")})
        return sketch.numbered(sketches.stored.drop("row", "id_hash", "compiled").unionByName(rows))

    return context.store.stage("look up", build, **sketch.table_stats())


def _sharing_a_key(context: Context, rows: DataFrame, sketches: Table) -> DataFrame:
    """Spares shuffling a large reference for a small batch. A few rows pass by chance."""

    def pack(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield pa.RecordBatch.from_pydict({"keys": [Ragged.from_binary(batch.column(0)).values.tobytes()]})

    packed = sketches.df.select("keys").mapInArrow(pack, "keys binary").collect()
    keys = np.frombuffer(b"".join(row[0] for row in packed), np.uint64)
    bitmap = runtime.share(context.store.spark, matching.key_filter(keys))

    def keep_matches(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            theirs = Ragged.from_binary(batch.column("keys"), np.uint64)
            hits = offsets_of(backend().may_contain(bitmap.value, theirs.values))
            yield batch.filter(np.diff(hits[theirs.offsets]) > 0)

    return rows.mapInArrow(keep_matches, rows.schema)

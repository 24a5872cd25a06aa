"""A reference that has been sketched already, such as an index."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs import runtime
from spark_bcs.dedup import sketch
from spark_bcs.dedup.blocks import Blocks, block_stats, in_blocks
from spark_bcs.dedup.context import Context
from spark_bcs.dedup.settings import Settings
from spark_bcs.engine.exchange import Batches
from spark_bcs.errors import EstimateWarning
from spark_bcs.kernels import backend, matching
from spark_bcs.kernels.ragged import Ragged, offsets_of

NO_SETS = (
    "the index has no sets, so scores against it are estimates, and a match may lie below the threshold; "
    "build it again with store_sets=True for exact ones"
)
_FIRST_ROW = 1 << 62  # past the row numbers of the batch


class StoredSets(abc.ABC):
    """Rows of id, and either `elements` or `coded` (see kernels.elias_fano)."""

    most_places = 0  # for `at`

    @abc.abstractmethod
    def every(self) -> DataFrame: ...

    def at(self, places: np.ndarray) -> DataFrame:
        """At least the sets in those places."""
        return self.every()


@dataclass(frozen=True)
class Sketched:
    """`rows` has id and the columns of sketch.SKETCHED, and `place` if `sets` can use it."""

    rows: DataFrame
    settings: Settings
    value_kind: str
    sets: StoredSets | None
    identity: str

    @property
    def warnings(self) -> list[tuple[str, type[Warning]]]:
        return [] if self.sets else [(NO_SETS, EstimateWarning)]


class HasSketches(abc.ABC):
    @abc.abstractmethod
    def _sketched(self, settings: Settings, *, by_bands: bool) -> Sketched:
        """Refuses settings that the stored sketches cannot honour."""


def with_reference(context: Context, sketches: Blocks, reference: Sketched) -> Blocks:
    """The batch's sketches, and those of the reference that may share a key with one."""
    packing = sketches.packing

    def build() -> DataFrame:
        few_keys = sketches.stats["key_bytes"] * 4 <= context.limits.broadcast_bytes
        rows = reference.rows.withColumn("id", F.col("id").cast(packing.fields["id"]))
        rows = sketch.with_side(rows, reference=True).withColumn("length", F.lit(0))
        theirs = in_blocks(rows, _sharing_a_key(context, sketches) if few_keys else iter, packing, {}, _FIRST_ROW)
        return sketches.table.stored.select(theirs.columns).union(theirs)

    return Blocks(context.store.stage("look up", build, **block_stats({})), packing)


def _sharing_a_key(context: Context, sketches: Blocks) -> Callable[[Batches], Batches]:
    """Spares shuffling a large reference for a small batch. A few rows pass by chance."""
    packed = sketches.table.df.select("keys").collect()
    keys = np.frombuffer(b"".join(row[0] for row in packed), np.uint64)
    bitmap = runtime.share(context.store.spark, matching.key_filter(keys))

    def keep_matches(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            theirs = Ragged.from_binary(batch.column("keys"), np.uint64)
            hits = offsets_of(backend().may_contain(bitmap.value, theirs.values))
            yield batch.filter(np.diff(hits[theirs.offsets]) > 0)

    return keep_matches

"""A new batch as an index stores it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus import scan
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import Source
from spark_bcs.dedup.stages.sketch import numbered
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.messages import Count, Lists, Messages, Numbers, Payload, Values
from spark_bcs.engine.store import Stage, Store
from spark_bcs.kernels import elias_fano
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.stored.recipe import described_sketches

ID_BYTES = Count("bytes of the ids")


class _Stored(Payload):
    """docs/format.md describes the columns. `place` counts from 0."""

    id = Values()
    place = Numbers()
    group_hash = Numbers(optional=True)


class IndexRows(_Stored):
    size = Numbers()
    fingerprint = Numbers()
    fingerprint_2 = Numbers()
    sketch = Lists(np.uint64)
    keys = Lists(np.uint64)
    elements = Lists(np.uint64, optional=True)


class CodedSets(_Stored):
    coded = Values()


def sketch_batch(store: Store, source: Source, settings: Settings, with_sets: bool, coded: bool) -> Stage:
    """Returns a stage of IndexRows. If the sets are `coded`, they lie in CodedSets and not in `elements`."""
    recipe, limit = settings.recipe, store.limits.document_bytes

    def send(batches: Batches) -> Messages:
        for first, batch in numbered(batches):
            yield from scan.checked(batch, limit)
            table, place = pa.Table.from_batches([batch]), np.arange(first, first + len(batch))
            if settings.sketches:  # their keys are made when they are looked up
                described = {
                    **described_sketches(settings.sketches, batch.column("value")),
                    "keys": pa.repeat(b"", len(batch)),
                }
            else:
                described = recipe.describe(batch.column("value"), None, with_sets)
            if with_sets and coded:
                sets = Ragged.from_binary(described.pop("elements"), np.uint64)
                yield CodedSets.picked_from(table, place=place, coded=elias_fano.encode(sets)).message()
            yield IndexRows.picked_from(table, place=place, **described).message()
            yield ID_BYTES.message(batch.column("id").nbytes)

    documents = scan.documents(source, limit)
    stage = flow.stored(
        store, "sketch", lambda: flow.from_rows(documents, send), IndexRows, CodedSets, ID_BYTES, *scan.COUNTS
    )
    scan.refuse_null_ids(stage, source)
    return stage


def unpacked(batch: Stage, kind: type[Payload], fields: dict[str, str], first_place: int = 0) -> DataFrame:
    def chosen(messages: Messages) -> Iterator[pa.Table]:
        return (table.select(list(fields)) for table in flow.tables(messages))

    rows = flow.read(batch, kind).rows(chosen, ", ".join(f"{name} {sql}" for name, sql in fields.items()))
    return rows.withColumn("place", F.col("place") + first_place) if "place" in fields else rows

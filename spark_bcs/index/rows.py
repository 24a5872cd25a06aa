"""A new batch as an index stores it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import INPUT_CHANGED, Source, refuse_long_documents
from spark_bcs.dedup.stages.sketch import numbered
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.flow import Message, Messages, table_of
from spark_bcs.engine.store import Stage, Store
from spark_bcs.errors import InputError
from spark_bcs.kernels import elias_fano
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.values.groups import GROUP


def sketch_batch(store: Store, source: Source, settings: Settings, with_sets: bool, coded: bool) -> Stage:
    """Messages of "sketches", with `elements` too; or, if `coded`, with "sets" beside them. `place` counts from 0."""
    recipe, limit = settings.recipe, store.limits.document_bytes

    def send(batches: Batches) -> Messages:
        for first, batch in numbered(batches):
            refuse_long_documents(batch, limit)
            named = {"id": batch.column("id"), "place": np.arange(first, first + len(batch))}
            named.update({name: batch.column(name) for name in batch.schema.names if name == GROUP})
            described = recipe.describe(batch.column("value"), None, with_sets)
            if with_sets and coded:
                sets = Ragged.from_binary(described.pop("elements"), np.uint64)
                yield Message("sets", table_of(**named, coded=elias_fano.encode(sets)))
            yield Message("sketches", table_of(**named, **described))
            yield Message("null ids", None, counted=batch.column("id").null_count)
            yield Message("id bytes", None, counted=batch.column("id").nbytes)

    documents = source.limited_documents(limit)
    table = flow.stored(
        store, "sketch", lambda: flow.from_rows(documents, send), "sketches", "sets", "null ids", "id bytes"
    )
    if table.stats["null ids"]:
        source.refuse_null_ids()
        raise InputError(INPUT_CHANGED)
    return table


def unpacked(batch: Stage, kind: str, fields: dict[str, str], first_place: int = 0) -> DataFrame:
    def chosen(messages: Messages) -> Iterator[pa.Table]:
        return (table.select(list(fields)) for table in flow.tables(messages))

    rows = flow.read(batch, kind).rows(chosen, ", ".join(f"{name} {sql}" for name, sql in fields.items()))
    return rows.withColumn("place", F.col("place") + first_place) if "place" in fields else rows

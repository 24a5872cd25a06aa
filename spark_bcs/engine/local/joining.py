"""Joining a large table with a small one while the large one streams past, in its order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType, StructField, StructType

from spark_bcs import batching
from spark_bcs.engine.local.lifetimes import InProcess, keep_while_read
from spark_bcs.kernels.ragged import ranges, runs
from spark_bcs.values import columns

_BATCH_BYTES = 2 << 20


def _with_key(df: DataFrame, keys: list[Column]) -> DataFrame:
    """Under names of its own: the columns, the keys, and their hash."""
    kinds = [field.dataType for field in df.select(*keys).schema]
    keys = [key.cast("long") if isinstance(kind, IntegralType) else key for key, kind in zip(keys, kinds)]
    names = [*columns.neutral_names(len(df.columns)), *(f"k{at}" for at in range(len(keys))), "hash"]
    return df.select("*", *keys, F.xxhash64(*keys)).toDF(*names)


def _collected(df: DataFrame) -> pa.Table:
    """The tasks hand their batches over in this process. Through Spark Connect they would be copied several times."""
    found = InProcess([])

    def keep(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        found.value.extend(batches)
        return iter(())

    df.mapInArrow(keep, "unused long").collect()
    schema = None if found.value else columns.arrow_schema(df.schema)
    return pa.Table.from_batches(found.value, schema).combine_chunks()


class _Small(NamedTuple):
    """The small table's `hashes` in order, and for each its row and how often it stands there."""

    table: pa.Table
    rows: np.ndarray
    hashes: np.ndarray
    repeats: np.ndarray

    @classmethod
    def of(cls, table: pa.Table) -> _Small:
        """A last hash, which stands no times, ends every search."""
        rows = np.argsort(table["hash"].to_numpy(), kind="stable")
        hashes = table["hash"].to_numpy()[rows]
        lengths = np.diff(runs(hashes))
        return cls(table, rows, np.append(hashes, np.iinfo(np.int64).max), np.append(np.repeat(lengths, lengths), 0))

    def matches(self, batch: pa.RecordBatch, keys: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the batch, in order, and those of the table that have the same keys."""
        own = batch.column("hash").to_numpy()
        order = np.argsort(own)  # a search is several times faster in order
        starts = np.empty(len(own), np.int64)
        starts[order] = np.searchsorted(self.hashes, own[order])
        lengths = np.where(self.hashes[starts] == own, self.repeats[starts], 0)
        rows, found = np.repeat(np.arange(len(own)), lengths), self.rows[ranges(starts, lengths)]
        for name in (f"k{at}" for at in range(keys) if len(rows)):
            equal = pc.equal(batch.column(name).take(rows), self.table[name].take(found)).fill_null(False).to_numpy()
            rows, found = rows[equal], found[equal]
        return rows, found


def join(large: DataFrame, keys: list[Column], small: DataFrame, how: str) -> DataFrame:
    """See `Engine.join`. The small table is computed now.

    "routed" is a left join in which a row may have several matches. Its further ones follow its batch.
    """
    count, width, adds = len(keys), len(large.columns), how in ("left", "routed", "inner")
    small_keys = list(map(columns.quoted, small.columns[:count]))
    table = _collected(_with_key(small, small_keys).drop(*columns.neutral_names(count)))
    shared = InProcess(_Small.of(table))
    added = range(count, len(small.columns) if adds else count)
    fields = [*large.schema.fields, *(small.schema.fields[at] for at in added)]
    schema = StructType([StructField(f"c{at}", field.dataType) for at, field in enumerate(fields)])

    def extended(own: pa.RecordBatch, places: pa.Array) -> pa.RecordBatch:
        more = [shared.value.table[f"c{at}"].take(places).combine_chunks() for at in added]
        return pa.RecordBatch.from_arrays([*own.columns, *more], schema.names)

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            rows, found = shared.value.matches(batch, count)
            own = batch.select(range(width))
            if not adds:
                matched = np.zeros(len(batch), bool)
                matched[rows] = True
                yield from _filtered(own, matched == (how == "left_semi"))
                continue
            if how != "inner":  # each row with its first match, which copies nothing
                first, places = runs(rows)[:-1], np.full(len(batch), -1)
                assert how == "routed" or len(first) == len(rows), "a left join's small table has a key twice"
                places[rows[first]] = found[first]
                yield extended(own, pa.array(places, mask=places < 0))
                rows, found = np.delete(rows, first), np.delete(found, first)
            if len(rows):
                yield extended(own.take(rows), pa.array(found))

    joined = _with_key(large, keys).mapInArrow(run, schema).toDF(*(field.name for field in fields))
    return keep_while_read(joined, shared)


def _filtered(batch: pa.RecordBatch, chosen: np.ndarray) -> Iterator[pa.RecordBatch]:
    """In small batches, since Sail lets many wait for a slower step, such as a writer."""
    size = batch.nbytes * chosen.sum() / max(len(batch), 1)
    return (batch[rows].filter(chosen[rows]) for rows in batching.slices(len(batch), size, _BATCH_BYTES))

"""Telling from a broadcast table which rows are wanted, and where, so that the others never move.

Spark's own broadcast takes some 60 bytes a row. This table takes 10, and in return lets about one unwanted row
in 60 million through.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine.base import Engine
from spark_bcs.engine.flows import bloom, flow
from spark_bcs.engine.flows.flow import Flow
from spark_bcs.engine.flows.messages import Inbox, Messages, Numbers, Payload, Values
from spark_bcs.engine.store import Store
from spark_bcs.kernels.ragged import ranges, runs
from spark_bcs.values import columns

BYTES_A_ROW = 10
AMBIGUOUS = -1  # the value where two hashes look alike to the table, and have different values
COUNT_BITS = 8  # so one row goes to at most 256 partitions
_ROWS_A_BLOCK = 64
_LOW_HALF = 0xFFFFFFFF


class LookupEntries(Payload):
    hash = Numbers()
    value = Numbers()  # of 32 bits, from 0


class Routes(Payload):
    """The rows with this `hash` go to `count` partitions, from `first` on."""

    hash = Numbers()
    first = Numbers()
    count = Numbers()


class _TagBlocks(Payload):
    block = Numbers()
    tags = Values()
    values = Values()


@dataclass(frozen=True)
class Lookup:
    """A hash's lower half picks a block of the table, and its upper half is a tag in that block."""

    engine: Engine
    table: DataFrame
    blocks: int

    def joined(self, df: DataFrame, hashed: Column, name: str) -> DataFrame:
        """With the column `name`: the value for each row's hash, or null."""
        tags, values, own = (columns.helper_name(role) for role in ("tags", "values", "hash"))
        its_block = F.expr(f"pmod({own} & {_LOW_HALF}, {self.blocks})")
        df = self.engine.join(df.withColumn(own, hashed), [its_block], self.table.toDF("block", tags, values), "left")
        value = f"get({values}, int(array_position({tags}, int(shiftright({own}, 32)))) - 1) as {name}"
        return df.selectExpr("*", value).drop(tags, values, own)

    def matching(self, df: DataFrame, hashed: Column) -> DataFrame:
        name = columns.helper_name("found")
        return self.joined(df, hashed, name).where(F.col(name).isNotNull()).drop(name)


def build(wanted: Flow, rows: int) -> Lookup:
    """Builds a table of the about `rows` LookupEntries that `wanted` gives."""
    blocks, partitions = rows // _ROWS_A_BLOCK + 1, wanted.store.partitions(64 * rows)

    def pack(inbox: Inbox) -> Messages:
        if entries := LookupEntries.taken_from(inbox):
            hashes = entries.hash
            places = (hashes & _LOW_HALF) % blocks << 32 | hashes >> 32 & _LOW_HALF
            order = np.argsort(places)
            places, values = places[order], entries.value[order].astype(np.int32)
            starts = runs(places)[:-1]
            least, most = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
            places, values = places[starts], np.where(least == most, least, np.int32(AMBIGUOUS))
            offsets = runs(places >> 32).astype(np.int32)
            tags, listed = (pa.ListArray.from_arrays(offsets, one.astype(np.int32)) for one in (places, values))
            yield _TagBlocks.of(block=places[offsets[:-1]] >> 32, tags=tags, values=listed).message()

    packed = flow.exchange(
        partitions, pack, wanted.addressed(LookupEntries, lambda some: (some.hash & _LOW_HALF) % blocks)
    )
    return Lookup(
        wanted.store.engine, packed.rows(flow.tables, "block long, tags array<int>, values array<int>"), blocks
    )


def fits(store: Store, rows: int) -> bool:
    return rows * BYTES_A_ROW <= store.limits.lookup_bytes


def addressed(df: DataFrame, hashed: Column, routes: Flow, rows: int, partitions: int) -> DataFrame:
    """Gives the wanted rows of `df` the column `to`, for a shuffle, which drops the others. A few others may pass.

    `routes` gives about `rows` Routes.
    """
    if routes.store.engine.joins_in_memory:
        return _addressed_in_memory(df, hashed, routes)
    if not fits(routes.store, rows):
        return _addressed_by_join(df, hashed, routes, rows, partitions)

    def in_one_value(messages: Messages) -> Messages:
        for some in Routes.among(messages):
            yield LookupEntries.of(hash=some.hash, value=some.first << COUNT_BITS | some.count - 1).message()

    found = build(routes.map(in_one_value), rows).joined(df, hashed, "route").where("route is not null")
    first, last = f"shiftright(route, {COUNT_BITS})", f"(route & {(1 << COUNT_BITS) - 1})"
    to = f"if(route = {AMBIGUOUS}, sequence(0, {partitions - 1}), sequence({first}, {first} + {last}))"
    return found.withColumn("to", F.explode(F.expr(to))).drop("route")


def _addressed_in_memory(df: DataFrame, hashed: Column, routes: Flow) -> DataFrame:
    """Unwanted rows stay, with null in `to`: a filter would copy the others."""

    def one_for_each_partition(messages: Messages) -> Iterator[pa.Table]:
        for some in Routes.among(messages):
            yield pa.table({"hash": np.repeat(some.hash, some.count), "to": ranges(some.first, some.count)})

    return routes.store.engine.join(df, [hashed], routes.rows(one_for_each_partition, "hash long, to long"), "routed")


def _addressed_by_join(df: DataFrame, hashed: Column, routes: Flow, rows: int, partitions: int) -> DataFrame:
    """A hash join streams `df`, where a merge join would sort it."""
    suspected = bloom.build(routes, rows)
    if suspected is not None:
        df = suspected.matching(df, hashed)
    key, tasks = columns.helper_name("key"), max(partitions, routes.store.partitions(64 * rows))
    listed = routes.rows(flow.tables, "hash long, first long, count long")
    listed = listed.selectExpr(f"hash as {key}", "explode(sequence(first, first + count - 1)) as `to`")
    listed = listed.repartition(tasks, key).hint("shuffle_hash")
    return df.withColumn(key, hashed).repartition(tasks, key).join(listed, key).drop(key)


def hashes_in(store: Store, hashes: DataFrame) -> Flow:
    """For a table that only tells whether it has a hash."""
    return flow.of_rows(store, LookupEntries, hashes.toDF("hash").withColumn("value", F.lit(0).cast("long")))


def inner_join(store: Store, df: DataFrame, hashed: Column, wanted: DataFrame, rows: int) -> DataFrame:
    """On `hashed` and `wanted`'s first column. Past what Spark can broadcast, few rows but the matches are shuffled."""
    is_small = store.fits(64 * rows)
    if not is_small:
        hashes = hashes_in(store, wanted.select(wanted.columns[0]))
        suspected = build(hashes, rows) if fits(store, rows) else bloom.build(hashes, rows)
        df = df if suspected is None else suspected.matching(df, hashed)
    return store.engine.join(df, [hashed], wanted, "inner", fits=is_small)

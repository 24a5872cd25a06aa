"""The engine's steps on Sail. It must run in this process, whose disk and memory its tasks then share."""

from __future__ import annotations

import dataclasses
import functools
import os
import platform
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.types import LongType, StringType, StructField, StructType

from spark_bcs import allocators, batching
from spark_bcs.batching import Batches
from spark_bcs.engine.base import Broadcast, Engine, MessageSource, Persisted, Work
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.local import files, joining, lifetimes, stages
from spark_bcs.engine.local.chains import Chain
from spark_bcs.errors import InputError
from spark_bcs.io.formats.encoding import Encoder
from spark_bcs.kernels.ragged import runs
from spark_bcs.values import columns

_PIECE_BYTES = 16 << 20


class LocalEngine(Engine):
    name = "sail"
    joins_in_memory = True
    usual_limits = Limits(
        one_task_bytes=24 << 20,  # a shuffle is cheap here, so the cores share smaller work
        whole_component_bytes=4 << 30,  # one task can use all cores, so slices only have to bound its memory
    )

    def __init__(self, spark: SparkSession) -> None:
        if not _runs_here(spark):
            raise InputError("this is a Sail server in another process; use bcs.local_session() or --engine sail")
        super().__init__(spark)
        # The frames whose rows come straight from Python, so that the next Python step can join their chain.
        self._chains: weakref.WeakKeyDictionary[DataFrame, Chain] = weakref.WeakKeyDictionary()

    @functools.cached_property
    def cores(self) -> int:
        """Sail deals the input of a filter to its cores."""

        def one_row(batches: Batches) -> Batches:
            yield pa.record_batch([[sum(map(len, batches))]], ["id"])

        dealt = self.spark.range(0, 1, 1, 1).mapInArrow(one_row, "id long").where("id > 0")
        return len(dealt.mapInArrow(one_row, "id long").collect())

    @property
    def cores_of_a_task(self) -> int:
        return self.cores

    @property
    def is_one_process(self) -> bool:
        return True

    def can_broadcast(self, size: float, limits: Limits) -> bool:
        """All tasks read one copy of the small side."""
        return True

    def give_back_memory(self) -> None:
        allocators.give_back()

    def persist(self, df: DataFrame) -> Persisted:
        lifetimes.free_unread(self.spark)
        spilled, own_names = self._spill(df), df.columns
        names = columns.neutral_names(len(own_names))  # Sail cannot take some of users' names from Python
        costs = [piece.bytes for piece in spilled.pieces]
        neutral = Chain.shared_out(self.cores, lambda at: stages.read([spilled.pieces[at]], names), costs)
        schema = StructType([StructField(name, one.dataType) for name, one in zip(names, df.schema)])
        persisted = neutral.frame(self.spark, schema).toDF(*own_names)
        self._chains[persisted] = Chain(neutral.tasks, lambda task: stages.renamed(neutral.batches(task), own_names))
        return stages.SpilledStage(persisted, spilled)

    def repartition(self, stage: Persisted, partitions: int, order: list[str]) -> Persisted:
        """Held rows are dealt to the cores already."""
        return stage

    def broadcast(self, value: Any) -> Broadcast:
        return lifetimes.InProcess(value)

    def tasks(self, work: Callable[[int], Batches], costs: Sequence[float], schema: Any) -> DataFrame:
        return self._frame(dataclasses.replace(Chain.shared_out(self.cores, work, costs), own_buffers=True), schema)

    def from_arrow(self, table: pa.Table, schema: StructType) -> DataFrame:
        pieces = [table[rows] for rows in batching.slices(len(table), table.nbytes, _PIECE_BYTES)]
        costs = [piece.nbytes for piece in pieces]
        return self.tasks(lambda at: batching.enlarged(iter(pieces[at].to_batches())), costs, schema)

    def shuffle(self, df: DataFrame, partitions: int, work: Work, schema: Any) -> Persisted:
        """A partition with no rows gets no call, and a row whose `to` is null goes nowhere."""
        at = df.columns.index("to")

        def part_of(table: pa.Table) -> pa.Array:
            to = table[at].combine_chunks()
            return pa.array(to.fill_null(0).to_numpy() % partitions, mask=to.is_null().to_numpy(zero_copy_only=False))

        return self._by_key(df, part_of, lambda _, batches: work(batches), schema)

    def union(self, frames: Iterable[DataFrame]) -> DataFrame:
        """Sail fails on a union that has a projection of another union inside, unless a Python step lies between."""
        listed = list(frames)
        if len(listed) == 1:
            return listed[0]
        names = columns.neutral_names(len(listed[0].columns))
        neutral = (df.toDF(*names) for df in listed)
        return (
            super().union(df.mapInArrow(lambda batches: batches, df.schema) for df in neutral).toDF(*listed[0].columns)
        )

    def messages(self, sources: Sequence[MessageSource]) -> DataFrame:
        first = sources[0]
        if len(sources) == 1 and first.kinds is None:
            return first.df
        if self._have_chains(sources):
            return self.map_messages(sources, iter, first.df.schema, in_one_task=False)
        # Sail's own filter would gather thousands of messages in one batch.
        return super().union(
            df if kinds is None else df.mapInArrow(functools.partial(_of_kinds, kinds), df.schema)
            for df, kinds in sources
        )

    def map_messages(
        self, sources: Sequence[MessageSource], work: Work, schema: Any, *, in_one_task: bool
    ) -> DataFrame:
        if not self._have_chains(sources):
            return super().map_messages(sources, work, schema, in_one_task=in_one_task)
        chains = [(self._chains[df], functools.partial(_of_kinds, kinds)) for df, kinds in sources]
        return self._frame(Chain.after(chains, work, in_one_task=in_one_task), schema)

    def join(self, large: DataFrame, keys: list[Column], small: DataFrame, how: str, *, fits: bool = True) -> DataFrame:
        return joining.join(large, keys, small, how)

    def rank(
        self,
        df: DataFrame,
        order: list[Column],
        key: Column,
        pick: Callable[[DataFrame, Column], DataFrame],
        partitions: int,
    ) -> DataFrame:
        """All rows are ranked first, since Sail resolves a column such as df["quality"] only before a join."""
        priority = F.row_number().over(Window.partitionBy(F.lit(0)).orderBy(*order)).cast("long")
        ranked = df.select(key.alias("key"), priority.alias("priority"))
        return pick(ranked, F.col("key")).toDF("key", "priority", "row").drop("key")

    def read_parquet(
        self,
        paths: list[str],
        schema: StructType | str,
        *,
        with_files: bool = False,
        places: list[int] | None = None,
        **options: Any,
    ) -> DataFrame:
        fields = StructType([*(self.spark.createDataFrame([], schema).schema if isinstance(schema, str) else schema)])
        if with_files:
            fields = fields.add("file_path", StringType()).add("file_size", LongType())
        found, wanted = files.inside(paths), columns.arrow_schema(fields)
        chain = Chain.shared_out(
            self.cores, lambda at: files.read_parquet(found[at], wanted, places), [*map(os.path.getsize, found)]
        )
        return chain.frame(self.spark, fields)

    def write_parquet(self, df: DataFrame, folder: str, **options: Any) -> None:
        encoder = files.own_parquet(columns.arrow_schema(df.schema), options.get("compression", "snappy"))
        self.files().delete(files.on_this_disk(folder))
        self.write_encoded(df, encoder, folder, [], None)
        if not self.files().names_in(folder):
            self.files().write(f"{folder}/part-00000.parquet", b"".join(encoder.chunks(iter(()))))

    def write_encoded(self, df: DataFrame, encoder: Encoder, folder: str, by: list[str], order: str | None) -> None:
        """Sail's own writers would shuffle the rows. These keep their order, so `order` is not needed to sort them."""
        names = [name for name in df.columns if name not in (*by, order)]
        writer = files.Writer(encoder, files.on_this_disk(folder), by, in_one_file=order is not None)
        place = (
            F.to_json(F.array(*(columns.quoted(name).cast("string") for name in by))) if by else F.spark_partition_id()
        )
        placed = df.select(*map(columns.quoted, names), place).toDF(*columns.neutral_names(len(names) + 1))
        if not by:
            placed.mapInArrow(writer.write_partition, "unused long").collect()
            return
        written = self._by_key(
            placed, lambda table: table.columns[-1].combine_chunks(), writer.write_folder, "unused long"
        )
        try:
            written.df.collect()
        finally:
            written.free()

    def _have_chains(self, sources: Sequence[MessageSource]) -> bool:
        return all(source.df in self._chains for source in sources)

    def _frame(self, chain: Chain, schema: Any) -> DataFrame:
        df = chain.frame(self.spark, schema)
        self._chains[df] = chain
        return df

    def _spill(self, df: DataFrame, key: stages.Key | None = None) -> stages.Spilled:
        return stages.spill(df, self._chains.get(df), self.limits().held_in_memory_bytes, key)

    def _by_key(
        self, df: DataFrame, key: stages.Key, work: Callable[[str, Batches], Batches], schema: Any
    ) -> Persisted:
        """One call of `work` for each key, with its rows in their order."""
        names, spilled = df.columns, self._spill(df, key)
        groups = list(spilled.by_key().items())

        def of_group(number: int) -> Batches:
            name, pieces = groups[number]
            return work(name, batching.enlarged(stages.read(pieces, names)))

        costs = [sum(piece.bytes for piece in pieces) for _, pieces in groups]
        return stages.SpilledStage(self._frame(Chain.shared_out(self.cores, of_group, costs), schema), spilled)


def _runs_here(spark: SparkSession) -> bool:
    def report(batches: Batches) -> Batches:
        yield pa.record_batch([[f"{platform.node()} {os.getpid()}"]], ["process"])

    found = spark.range(0, 1, 1, 1).mapInArrow(report, "process string").collect()[0][0]
    return found == f"{platform.node()} {os.getpid()}"


def _of_kinds(kinds: frozenset[str] | None, batches: Batches) -> Batches:
    """Slices the batches to the messages of these kinds, which copies nothing."""
    for batch in batches:
        chosen = np.array([kinds is None or kind in kinds for kind in batch.column("kind").to_pylist()], bool)
        edges = runs(chosen)
        yield from (batch.slice(low, high - low) for low, high in zip(edges, edges[1:]) if chosen[low])

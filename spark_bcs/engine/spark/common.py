"""The steps that Spark takes in the same way with and without Spark Connect."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bcs import batching
from spark_bcs.batching import Batches
from spark_bcs.engine import partitioning, shared_folders, wire
from spark_bcs.engine.base import Engine, MessageSource, Persisted, Work
from spark_bcs.engine.files import literal_path, spark_path
from spark_bcs.engine.settings import VERIFY_CHECKSUMS
from spark_bcs.engine.spark import encoded_files, workers
from spark_bcs.io.formats.encoding import Encoder
from spark_bcs.values import columns

_PIECE_BYTES = 2 << 20
_PIECES_A_TASK = 16  # a task's rows travel inside its description, which spark.rpc.message.maxSize limits


class SparkEngine(Engine):
    name = "spark"
    native_formats = frozenset({"parquet", "orc", "jsonl", "csv", "delta", "iceberg"})

    def repartition(self, stage: Persisted, partitions: int, order: list[str]) -> Persisted:
        return self.persist(stage.df.repartitionByRange(partitions, *order).sortWithinPartitions(*order))

    def tasks(self, work: Callable[[int], Batches], costs: Sequence[float], schema: Any) -> DataFrame:
        def run(batches: Batches) -> Batches:
            for batch in batches:
                for number in batch.column(0).to_pylist():
                    yield from work(number)

        return self.spark.range(0, len(costs), 1, max(len(costs), 1)).mapInArrow(run, schema)

    def from_arrow(self, table: pa.Table, schema: StructType) -> DataFrame:
        """Spark takes a few large binary values much faster than many rows."""

        def unpack(batches: Batches) -> Batches:
            for batch in batches:
                for piece in batch.column(0):
                    yield from wire.deserialized(piece.as_buffer()).to_batches()

        slices = batching.slices(len(table), table.nbytes, _PIECE_BYTES)
        pieces = [(wire.serialized(table[rows]).to_pybytes(),) for rows in slices]
        starts = range(0, max(len(pieces), 1), _PIECES_A_TASK)
        frames = (self.spark.createDataFrame(pieces[at : at + _PIECES_A_TASK], "piece binary") for at in starts)
        return self.union(frames).mapInArrow(unpack, schema)

    def shuffle(self, df: DataFrame, partitions: int, work: Work, schema: Any) -> Persisted:
        return Persisted(partitioning.to_partitions(df, partitions).mapInArrow(workers.with_room(work), schema))

    def messages(self, sources: Sequence[MessageSource]) -> DataFrame:
        return self.union(
            df if kinds is None else df.where(f"kind in ({', '.join(map(repr, sorted(kinds)))})")
            for df, kinds in sources
        )

    def map_messages(
        self, sources: Sequence[MessageSource], work: Work, schema: Any, *, in_one_task: bool
    ) -> DataFrame:
        work = workers.with_room(work) if in_one_task else work
        return super().map_messages(sources, work, schema, in_one_task=in_one_task)

    def join(self, large: DataFrame, keys: list[Column], small: DataFrame, how: str, *, fits: bool = True) -> DataFrame:
        names = [columns.helper_name("key") for _ in keys]
        # The hint matters both ways, since Spark takes a checkpoint to be as large as the plan behind it.
        small = small.toDF(*names, *small.columns[len(keys) :]).hint("broadcast" if fits else "merge")
        equal = functools.reduce(operator.and_, (key == F.col(name) for key, name in zip(keys, names)))
        return large.join(small, equal, how).drop(*names)

    def rank(
        self,
        df: DataFrame,
        order: list[Column],
        key: Column,
        pick: Callable[[DataFrame, Column], DataFrame],
        partitions: int,
    ) -> DataFrame:
        rows = pick(df, key)
        rows = rows.repartitionByRange(partitions, *order) if partitions > 1 else rows.repartition(1)
        priority = F.monotonically_increasing_id().alias("priority")
        return rows.sortWithinPartitions(*order).select(F.col(rows.columns[-1]).alias("row"), priority)

    def read_parquet(
        self,
        paths: list[str],
        schema: StructType | str,
        *,
        with_files: bool = False,
        places: list[int] | None = None,
        **options: Any,
    ) -> DataFrame:
        reader = shared_folders.strict_reader(self.spark).options(**options, **VERIFY_CHECKSUMS).schema(schema)
        rows = reader.parquet(*map(literal_path, paths))
        return rows.select("*", "_metadata.file_path", "_metadata.file_size") if with_files else rows

    def write_parquet(self, df: DataFrame, folder: str, **options: Any) -> None:
        writer = df.write.options(**options, **shared_folders.writer_options(self.files(), folder))
        writer.mode("overwrite").parquet(spark_path(folder))

    def write_encoded(self, df: DataFrame, encoder: Encoder, folder: str, by: list[str], order: str | None) -> None:
        writer = encoded_files.writer(partitioning.for_files(df, by, order), encoder, by)
        writer.options(**shared_folders.writer_options(self.files(), folder)).save(spark_path(folder))

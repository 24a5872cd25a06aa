"""The project's own Parquet files, through pyarrow: Sail's reader does not tell which file a row is from."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from spark_bcs.engine import batching, columns
from spark_bcs.engine.batching import Batches
from spark_bcs.engine.sail.chains import Chain
from spark_bcs.errors import naming_damage

_BATCH_BYTES = 4 << 20
_GROUP_BYTES = 1 << 20  # a reader here can skip row groups, but not pages


def write(df: DataFrame, folder: str, compression: str) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    os.makedirs(folder)
    schema = columns.arrow_schema(df.schema)

    def run(batches: Batches) -> Batches:
        for of_file in batching.stretches(batches, batching.FILE_BYTES):
            name = _new_name(folder)
            with pq.ParquetWriter(
                name, schema, compression=compression, use_dictionary=["batch"], write_page_checksum=True
            ) as writer:
                for table in batching.gathered(of_file, _BATCH_BYTES):
                    writer.write_table(table.cast(schema), max(len(table) * _GROUP_BYTES // max(table.nbytes, 1), 1))
        return iter(())

    df.mapInArrow(run, "unused long").collect()
    if not os.listdir(folder):
        pq.write_table(schema.empty_table(), _new_name(folder))


def _new_name(folder: str) -> str:
    return os.path.join(folder, f"part-{uuid.uuid4().hex}.parquet")


def read(
    spark: SparkSession,
    paths: list[str],
    schema: StructType,
    constants: Callable[[str], dict[str, Any]],
    places: list[int] | None,
) -> DataFrame:
    """See `engine.steps.read_parquet`."""
    wanted = columns.arrow_schema(schema)

    def work(number: int) -> Batches:
        with (
            naming_damage(paths[number], "parquet"),
            pq.ParquetFile(
                paths[number], coerce_int96_timestamp_unit="us", buffer_size=1 << 20, page_checksum_verification=True
            ) as file,
        ):
            own, about = [name for name in wanted.names if name in file.schema_arrow.names], constants(paths[number])
            for group in range(file.num_row_groups):
                footer = file.metadata.row_group(group)
                if places is None or _may_have(footer, places):
                    rows = max(footer.num_rows * _BATCH_BYTES // max(footer.total_byte_size, 1), 1)
                    for batch in file.iter_batches(rows, [group], own, use_threads=False):
                        yield pa.record_batch([_column(batch, field, about) for field in wanted], wanted.names)

    return Chain.of_shares(spark, work, [*map(os.path.getsize, paths)]).frame(spark, schema)


def _column(batch: pa.RecordBatch, field: pa.Field, constants: dict[str, Any]) -> pa.Array:
    if field.name in batch.schema.names:
        return batch.column(field.name).cast(field.type)
    return pa.repeat(pa.scalar(constants.get(field.name), field.type), len(batch))


def _may_have(footer: Any, places: list[int]) -> bool:
    chunks = map(footer.column, range(footer.num_columns))
    known = next(column.statistics for column in chunks if column.path_in_schema == "place")
    return known is None or not known.has_min_max or any(known.min <= place <= known.max for place in places)

"""The sizes at which a run changes its route. docs/scaling.md explains them. None changes a result."""

from __future__ import annotations

import dataclasses
import math

from pyspark.sql import SparkSession

from spark_bcs import runtime
from spark_bcs.engine import traits
from spark_bcs.errors import InputError

SCALE = "spark.bcs.limitScale"
_SCALED = (
    "small_table_bytes",
    "one_task_bytes",
    "broadcast_bytes",
    "lookup_bytes",
    "one_task_edges",
    "component_bytes",
    "item_bytes",
    "unpacked_once_bytes",
    "held_in_memory_bytes",
)


@dataclasses.dataclass(frozen=True)
class Limits:
    document_bytes: int = 256 << 20
    task_bytes: int = 128 << 20
    query_block_bytes: int = 32 << 20
    small_table_bytes: int = 8 << 20  # read by one task
    one_task_bytes: int = traits.SPARK.one_task_bytes
    broadcast_bytes: int = 96 << 20
    lookup_bytes: int = 768 << 20  # below Spark's default for what the driver may collect
    one_task_edges: int = 4_000_000  # or nodes, for one task to find their components
    component_bytes: int = 128 << 20  # of sets, for one task to resolve
    item_bytes: int = 32 << 20  # of the sets of the items that one pass looks for
    unpacked_once_bytes: int = 1 << 30  # of Parquet files, whose rows Sail then holds in place of three reads
    held_in_memory_bytes: int = 3 << 29  # of Sail's stages and shuffles; the rest go to disk
    bucket_rows: int = 1024  # compared pair by pair
    prefix_bucket_rows: int = 65_536  # likewise, where there are no better keys
    many_pairs: int = 10_000_000

    @classmethod
    def of(cls, spark: SparkSession) -> Limits:
        given = runtime.setting(spark, SCALE) or "1"
        try:
            scale = float(str(given))
        except ValueError:
            scale = math.nan
        if not 0 < scale < math.inf:
            raise InputError(f"{SCALE} is {given!r}; give a number above 0, such as 0.001")
        usual = cls(one_task_bytes=traits.of(spark).one_task_bytes)
        return cls(**{name: math.ceil(getattr(usual, name) * scale) for name in _SCALED})

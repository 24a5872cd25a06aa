"""What the engines differ in. Other code asks for a trait or calls `engine.steps`, and names no engine."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import SparkSession

from spark_bcs import runtime


@dataclass(frozen=True)
class Traits:
    # Its own readers and writers are used. Otherwise Python reads and writes the files, which must be local.
    handles_files: bool
    # A join with a table that is too large to broadcast shuffles both sides. Otherwise that table is held once.
    shuffles_large_joins: bool
    # Held rows are computed on first use, and keep their partitions. Otherwise at once, and dealt to the cores.
    holds_lazily: bool
    # Tasks are threads of this process.
    runs_tasks_here: bool
    # Of sketches and keys, for a stage with no shuffle.
    one_task_bytes: int


SPARK = Traits(
    handles_files=True, shuffles_large_joins=True, holds_lazily=True, runs_tasks_here=False, one_task_bytes=192 << 20
)
SAIL = Traits(
    handles_files=False, shuffles_large_joins=False, holds_lazily=False, runs_tasks_here=True, one_task_bytes=24 << 20
)


def of(spark: SparkSession) -> Traits:
    return SAIL if runtime.is_sail(spark) else SPARK

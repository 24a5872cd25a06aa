"""Spark's Python workers, each of which serves one task after another: starting them early, and keeping them small."""

from __future__ import annotations

import contextlib
import mmap
import threading
from collections.abc import Iterator
from pathlib import Path

from pyspark.sql import SparkSession

from spark_bcs import allocators, kernels
from spark_bcs.batching import Batches
from spark_bcs.engine.base import Work

_LEAST_WORKERS = 2  # a stage of a union has several tasks, however small
_LEAST_SPLIT_BYTES = 4 << 20  # by Spark's defaults
_MOST_BEFORE_A_TASK = 448 << 20  # a task may add some 500 MB, and a worker should stay within 1 GB


@contextlib.contextmanager
def started_early(spark: SparkSession, input_bytes: int | None) -> Iterator[None]:
    """The workers that such an input needs load the kernels, while the driver lists and plans on one core.

    Nothing depends on it. What fails here fails again in the run's own tasks, and is reported there.
    """

    def load(batches: Batches) -> Batches:
        kernels.backend()
        return batches  # a worker that leaves its input unread is not used again

    def start() -> None:
        with contextlib.suppress(Exception):
            count = spark.sparkContext.defaultParallelism
            if input_bytes is not None:
                count = min(count, _LEAST_WORKERS + input_bytes // _LEAST_SPLIT_BYTES)
            spark.range(0, count, 1, count).mapInArrow(load, "id long").collect()

    thread = threading.Thread(target=start, name="spark-bcs workers", daemon=True)
    thread.start()
    try:
        yield
    finally:
        thread.join()


def with_room(work: Work) -> Work:
    """For a task that holds all its input. Fresh pages cost time, so a small worker keeps what it has freed."""

    def run(batches: Batches) -> Batches:
        if _resident_bytes() > _MOST_BEFORE_A_TASK:
            allocators.give_back()
        return work(batches)

    return run


def _resident_bytes() -> int:
    """Only Linux tells."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0

"""Fitting Spark to this machine and to the size of the input."""

from __future__ import annotations

from spark_bcs.engine import machine

COLLECTOR = "-XX:+UseParallelGC"
_GIB = 1 << 30
_TINY_INPUT, _SMALL_INPUT = 1 << 20, 64 << 20
_WORTH_OPTIMISING = _GIB  # a shorter run ends before Java's optimising compiler has paid for the cores that it takes


def local_conf(input_bytes: int | None) -> dict[str, str]:
    """Settings for Spark on this machine alone. `input_bytes` is None when it is not known."""
    cores, memory = machine.usable_cores(), machine.memory()
    size = 64 * _GIB if input_bytes is None else input_bytes
    # The Python workers, one for each core, live outside the heap.
    heap = min(max(memory // 2 - cores * _GIB // 4, memory // 3, _GIB // 2), 4 * _GIB + 4 * size, 31 * _GIB)
    java = f"{COLLECTOR} -XX:MetaspaceSize=256m"
    if size < _WORTH_OPTIMISING:
        java += " -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m"
    # Few large writes in place of a file for each partition, which is then copied.
    shuffle = {"spark.shuffle.sort.bypassMergeThreshold": "0", "spark.shuffle.file.buffer": "1m"}
    return {
        **(shuffle if size >= _SMALL_INPUT else {}),
        "spark.sql.codegen.wholeStage": str(size >= _TINY_INPUT).lower(),  # generating the code takes a second
        "spark.driver.memory": f"{heap >> 20}m",
        "spark.driver.defaultJavaOptions": java,
        # Spark's 0.6 all but fills this collector's old generation, where batches of long documents must fit too.
        "spark.memory.fraction": "0.4",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.ui.explainMode": "simple",
        "spark.sql.shuffle.partitions": str(cores * (1 + size // (cores * _GIB))),
        # Nothing crosses a network, so compression saves only disk.
        "spark.shuffle.compress": str(size > memory // 2).lower(),
        "spark.sql.execution.arrow.maxRecordsPerBatch": "2048",
        "spark.sql.parquet.columnarReaderBatchSize": "1024",
        # With Spark's 100, a run evicts its own generated classes and the JVM compiles them again.
        "spark.sql.codegen.cache.maxEntries": "1000",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        # Delta would read its log in 50 tasks.
        "spark.databricks.delta.snapshotPartitions": str(cores),
    }

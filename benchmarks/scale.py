"""A crawl at three sizes under the same memory settings, and on the routes that 1, 10 and 100 TB would take."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from pyspark.sql import DataFrame, SparkSession

import spark_bcs as bcs
from benchmarks import harness
from benchmarks.corpora import STANDARD_ROWS, corpus
from spark_bcs.engine import jvm, settings
from spark_bcs.engine.limits import SCALE
from spark_bcs.engine.sessions import engine_of

_AS_1_TB, _AS_10_TB, _AS_100_TB = "0.001", "0.0001", "0.00001"


def _find(df: DataFrame, scale: str) -> None:
    with settings.configured(df.sparkSession, {SCALE: scale}):
        bcs.find_duplicates(df, "text").count()


def _traffic(spark: SparkSession) -> tuple[int, int]:
    """So far: the bytes read from files, and those that tasks have sent to the driver. It broadcasts no others."""
    java: Any = spark.sparkContext._jvm
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    no_quantiles = spark.sparkContext._gateway.new_array(java.double, 0)  # type: ignore[union-attr]
    stages = context.statusStore().stageList(None, False, False, no_quantiles, None)
    files = jvm.hadoop(spark)[0].fs.FileSystem.getGlobalStorageStatistics().get("file")
    return files.getLong("bytesRead"), sum(stages.apply(at).resultSize() for at in range(stages.size()))


def _traffic_of(spark: SparkSession, work: Callable[[], object]) -> tuple[int, int]:
    before = _traffic(spark)
    work()
    after = _traffic(spark)
    return after[0] - before[0], after[1] - before[1]


def main() -> None:
    # Hadoop does not count the bytes of a vectored read.
    conf = {SCALE: "1", "spark.hadoop.parquet.hadoop.vectored.io.enabled": "false", "spark.ui.retainedStages": "100000"}
    runs = [(STANDARD_ROWS, "1"), (STANDARD_ROWS // 10, _AS_100_TB)]
    runs += [(STANDARD_ROWS, scale) for scale in (_AS_1_TB, _AS_10_TB, _AS_100_TB)]
    runs.append((10 * STANDARD_ROWS, "1"))
    folders = {rows: corpus("crawl", rows) for rows, _ in runs}
    spark, table = harness.session(**conf), []
    crawls = {rows: spark.read.parquet(str(folder)) for rows, folder in folders.items()}
    works: dict[str, Callable[[], object]] = {str(run): partial(_find, crawls[run[0]], run[1]) for run in runs}
    traffic = {name: _traffic_of(spark, works[name]) for name in list(works)[:-1]}  # and this warms the session
    costs = harness.costs(spark, {name: works[name] for name in traffic}, warm_ups=0)
    largest = str(runs[-1])
    traffic[largest] = _traffic_of(spark, lambda: costs.update(harness.costs(spark, {largest: works[largest]}, 1, 0)))
    for rows, scale in runs:
        cost, (read, to_driver) = costs[str((rows, scale))], traffic[str((rows, scale))]
        size, stored = harness.text_bytes(crawls[rows]), sum(file.stat().st_size for file in folders[rows].iterdir())
        core_hours = cost.seconds * engine_of(spark).cores / 3600 * 1e12 / size
        moved = [read / stored, cost.shuffled / size, to_driver / 1e6]
        table.append([size // 10**6, scale, cost.seconds, core_hours, *moved, cost.worker // 10**6])
    header = ["MB", "limitScale", "Seconds", "Core-hours a TB", "Reads", "Shuffle", "To the driver, MB", "Worker, MB"]
    harness.print_table(header, table)


if __name__ == "__main__":
    main()

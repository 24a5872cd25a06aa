"""800 MB and 8 GB under the same memory settings: time, memory and shuffle."""

from __future__ import annotations

from functools import partial

from pyspark.sql import DataFrame

import spark_bcs as bcs
from benchmarks import harness
from benchmarks.corpora import STANDARD_ROWS, corpus
from benchmarks.peers.on_spark import shuffled_bytes


def main() -> None:
    folders = {rows: corpus(rows=rows) for rows in (STANDARD_ROWS, 10 * STANDARD_ROWS)}
    spark, table = harness.session(), []

    def dedup(df: DataFrame) -> None:
        bcs.find_duplicates(df, "text").count()

    for rows, folder in folders.items():
        work, runs = partial(dedup, spark.read.parquet(str(folder))), 3 if rows == STANDARD_ROWS else 1
        warm_ups, before = int(rows == STANDARD_ROWS), shuffled_bytes(spark)
        with harness.peak_memory() as peaks:
            taken = harness.in_turn({"dedup": work}, runs, warm_ups)["dedup"]
        shuffled = (shuffled_bytes(spark) - before) // (runs + warm_ups) // rows
        table.append([f"{rows:,}", taken, peaks["worker"] // 10**6, peaks["total"] // 10**6, shuffled])
    header = ["Documents", "Seconds", "Largest Python worker, MB", "All processes, MB", "Shuffle bytes a document"]
    harness.print_table(header, table)


if __name__ == "__main__":
    main()

"""Ten times the rows under the same memory settings, and a gigabyte on the routes of a terabyte."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from pyspark.sql import DataFrame

import spark_bcs as bcs
from benchmarks import harness
from benchmarks.corpora import STANDARD_ROWS, corpus
from spark_bcs.engine import settings
from spark_bcs.engine.limits import SCALE
from spark_bcs.engine.sessions import engine_of


def _find(df: DataFrame) -> None:
    bcs.find_duplicates(df, "text").count()


def _read_kept(df: DataFrame, scale: str) -> None:
    with settings.configured(df.sparkSession, {SCALE: scale}):
        bcs.deduplicate(df, "text", snapshot=False).write.format("noop").mode("append").save()


def main() -> None:
    folders = corpus(), corpus("crawl"), corpus("crawl", 10 * STANDARD_ROWS)
    spark = harness.session(**{SCALE: "1"})
    plain, crawl, large = (spark.read.parquet(str(folder)) for folder in folders)
    works: dict[str, tuple[DataFrame, Callable[[], object]]] = {
        "plain, kept rows read": (plain, partial(_read_kept, plain, "1")),
        "the same at `limitScale=0.001`": (plain, partial(_read_kept, plain, "0.001")),
        "crawl": (crawl, partial(_find, crawl)),
    }
    costs = harness.costs(spark, {name: work for name, (_, work) in works.items()})
    works["crawl, ten times the rows"] = large, partial(_find, large)
    costs |= harness.costs(spark, {name: work for name, (df, work) in works.items() if df is large}, 1, 0)
    table = []
    for name, cost in costs.items():
        size = harness.text_bytes(works[name][0])
        core_hours = cost.seconds * engine_of(spark).cores / 3600 * 1e12 / size
        table.append([name, size // 10**6, cost.seconds, core_hours, cost.shuffled / size, cost.worker // 10**6])
    harness.print_table(["Work", "MB", "Seconds", "Core-hours a TB", "Shuffle", "Worker, MB"], table)


if __name__ == "__main__":
    main()

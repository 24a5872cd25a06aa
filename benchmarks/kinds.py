"""Warm find_duplicates on several kinds of data: python -m benchmarks.kinds [NAME or FOLDER ...]"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession

import spark_bcs as bcs
from benchmarks import debian, harness, peers
from benchmarks.corpora import corpus

CORPORA: dict[str, Callable[[], Path]] = {
    "crawl": partial(corpus, "crawl"),
    "manuals": debian.manuals,
    "short": partial(corpus, "short", 10_000_000),
    "linux": debian.linux,
}


def _rows(spark: SparkSession, name: str) -> list[list[Any]]:
    folder = CORPORA[name]() if name in CORPORA else Path(name)
    df, removed = spark.read.parquet(str(folder)), {}

    def dedup(work: str, rows: DataFrame, recall: float) -> None:
        removed[work] = bcs.find_duplicates(rows, "text", recall=recall).count()

    recalls = {"defaults": 0.99, "`recall=0.999999`": 0.999999, "`recall=1.0`": 1.0}
    works: dict[str, Callable[[], object]] = {"the floor": partial(harness.floor, df)}
    works |= {work: partial(dedup, work, df, recall) for work, recall in recalls.items()}
    large = name in ("short", "linux")
    if large:
        harness.floor(df)  # fills the page cache
    costs = harness.costs(spark, works, runs=1 if large else 3, warm_ups=0 if large else 1)
    size, floor = harness.text_bytes(df), costs.pop("the floor").seconds
    label = f"{name}, {size // 10**6:,} MB"
    return [
        [label, work, removed[work], cost.seconds, cost.seconds / floor, cost.shuffled / size, cost.worker // 10**6]
        for work, cost in costs.items()
    ]


def _daft_on_short_texts() -> None:
    """Before Spark starts, since it takes about 20 GB."""
    folder = CORPORA["short"]()
    with peers.warm_daft() as daft:
        daft(corpus("short", 100_000))
        print(f"Daft on the short texts, to unverified buckets: {harness.seconds(partial(daft, folder)):.1f} s\n")


def main(*names: str) -> None:
    if "short" in (names or CORPORA):
        _daft_on_short_texts()
    spark = harness.session()
    bcs.find_duplicates(spark.read.parquet(str(corpus())), "text").count()
    header = ["Corpus", "Work", "Removed", "Seconds", "Times the floor", "Shuffle", "Worker, MB"]
    harness.print_table(header, [row for name in names or CORPORA for row in _rows(spark, name)])


if __name__ == "__main__":
    main(*sys.argv[1:])

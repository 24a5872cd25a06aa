"""Warm find_duplicates on several kinds of data: python -m benchmarks.kinds [NAME or FOLDER ...]"""

from __future__ import annotations

import contextlib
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
    with contextlib.ExitStack() as stack:
        if name == "short":
            works["Daft, to unverified buckets"] = partial(stack.enter_context(peers.warm_daft()), folder)
        large = name in ("short", "linux")
        costs = harness.costs(spark, works, runs=1 if large else 3, warm_ups=0 if large else 1)
    size, floor = harness.text_bytes(df), costs.pop("the floor").seconds
    return [
        [f"{name}, {size // 10**6:,} MB", work, removed.get(work, ""), cost.seconds, cost.seconds / floor]
        + ([cost.shuffled / size, cost.worker // 10**6] if work in removed else ["", ""])
        for work, cost in costs.items()
    ]


def main(*names: str) -> None:
    spark = harness.session()
    header = ["Corpus", "Work", "Removed", "Seconds", "Times the floor", "Shuffle", "Worker, MB"]
    harness.print_table(header, [row for name in names or CORPORA for row in _rows(spark, name)])


if __name__ == "__main__":
    main(*sys.argv[1:])

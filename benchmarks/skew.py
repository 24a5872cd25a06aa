"""Near-identical and templated pages beside unrelated ones: python -m benchmarks.skew [ROWS [RUNS]]"""

from __future__ import annotations

import sys
from functools import partial

import spark_bcs as bcs
from benchmarks import harness
from benchmarks.corpora import corpus

BASELINES = {"near-identical": "unrelated-300", "templated": "unrelated-260"}


def main(rows: int = 1_000_000, runs: int = 1) -> None:
    spark, removed = harness.session(), {}

    def dedup(kind: str, size: int) -> None:
        removed[kind] = bcs.find_duplicates(spark.read.parquet(str(corpus(kind, size))), "text").count()

    kinds = [*BASELINES.values(), *BASELINES]
    for kind in kinds:
        corpus(kind, rows)
        dedup(kind, 100_000)
    costs = harness.costs(spark, {kind: partial(dedup, kind, rows) for kind in kinds}, runs, warm_ups=0)
    table = []
    for kind, baseline in BASELINES.items():
        own, unrelated = costs[kind].seconds, costs[baseline].seconds
        table.append([f"{rows:,} {kind}", removed[kind], own, unrelated, own / unrelated, costs[kind].worker // 10**6])
    harness.print_table(["Pages", "Removed", "Seconds", "Unrelated, seconds", "Ratio", "Worker, MB"], table)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

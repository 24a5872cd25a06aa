"""A new batch against an index that took a year of daily appends, beside one that was built at once."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from pyspark.sql import DataFrame

import spark_bcs as bcs
from benchmarks import harness
from benchmarks.corpora import STANDARD_ROWS, corpus
from spark_bcs.engine.files import literal_path

_DAYS = 365
_APPENDS_AT_ONCE = 3  # those are not timed, and one alone mostly waits


def _against(batch: DataFrame, path: str, found: set[int]) -> None:
    """A daily job opens the index anew."""
    found.add(bcs.find_duplicates(batch, "text", against=bcs.SketchIndex.open(batch.sparkSession, path)).count())


def main() -> None:
    spark, old_rows = harness.session(), int(STANDARD_ROWS * 0.99)
    df = spark.read.parquet(str(corpus()))
    with tempfile.TemporaryDirectory() as folder:
        by_day = df.selectExpr("*", f"least(id * {_DAYS} div {old_rows}, {_DAYS}) AS day")
        by_day.repartition("day").write.partitionBy("day").parquet(f"{folder}/days")
        *days, batch = (spark.read.parquet(literal_path(f"{folder}/days/day={day}")) for day in range(_DAYS + 1))
        bcs.SketchIndex.build(df.where(f"id < {old_rows}"), "text", f"{folder}/once")
        index = bcs.SketchIndex.build(df.limit(0), "text", f"{folder}/daily")
        *earlier, last = (partial(index.append, rows, "text", batch=day) for day, rows in enumerate(days))
        with ThreadPoolExecutor(_APPENDS_AT_ONCE) as pool:
            landed = list(pool.map(lambda append: append(), earlier))
        assert all(landed)
        last_append = harness.seconds(last)
        shutil.copytree(f"{folder}/daily", f"{folder}/compacted")
        compaction = harness.seconds(bcs.SketchIndex.open(spark, f"{folder}/compacted").compact)
        names = {"built at once": "once", f"{_DAYS} appends": "daily", "the same, compacted": "compacted"}
        found: set[int] = set()
        works: dict[str, Callable[[], object]] = {
            name: partial(_against, batch, f"{folder}/{path}", found) for name, path in names.items()
        }
        times = harness.in_turn(works, runs=7, warm_ups=2)
    assert len(found) == 1, found
    print(f"The last append took {last_append:.1f} s, and the compaction {compaction:.1f} s\n")
    table = [[name, taken, taken / times["built at once"]] for name, taken in times.items()]
    harness.print_table(["Index", "Seconds for a batch of 1%", "Times the first"], table)


if __name__ == "__main__":
    main()

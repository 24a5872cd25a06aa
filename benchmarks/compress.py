"""`compress` on stored sets and on `shingles(text)`, each beside the floor of its own input."""

from __future__ import annotations

from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

import spark_bcs as bcs
from benchmarks import harness
from benchmarks.corpora import DATA, corpus


def _read(df: DataFrame, sketch: Column) -> None:
    df.select(F.sum(F.length(sketch))).collect()


def main() -> None:
    spark, stored, table = harness.session(), DATA / "sets", []
    texts = spark.read.parquet(str(corpus())).select("text")
    if not (stored / "_SUCCESS").exists():
        texts.select(bcs.shingles("text").alias("items")).write.mode("overwrite").parquet(str(stored))
    inputs = {"compress(items)": (spark.read.parquet(str(stored)), F.col("items"))}
    inputs["compress(shingles(text))"] = texts, bcs.shingles("text")
    for name, (df, sets) in inputs.items():
        times = harness.in_turn({"floor": partial(harness.floor, df), name: partial(_read, df, bcs.compress(sets))})
        table.append([spark.version, f"`{name}`", times[name], times[name] / times["floor"]])
    harness.print_table(["Spark", "Work", "Seconds", "Times the floor"], table)


if __name__ == "__main__":
    main()

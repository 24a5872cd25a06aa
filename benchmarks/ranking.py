"""rank with 1,000 queries beside 50 calls of MLlib's approxNearestNeighbors: python -m benchmarks.ranking [PARQUET]"""

from __future__ import annotations

import sys

from pyspark.ml.feature import HashingTF, MinHashLSH
from pyspark.sql import functions as F

import spark_bcs as bcs
from benchmarks import harness
from benchmarks.corpora import real_corpus


def main(path: str) -> None:
    """Both rank the same cached word sets. MLlib's hashes are computed beforehand, and are not in its time."""
    spark = harness.session()
    words = spark.read.parquet(path).select("id", F.split(F.lower("text"), r"\W+").alias("words"))
    df = HashingTF(inputCol="words", outputCol="features", binary=True).transform(words).drop("words").localCheckpoint()
    queries = df.orderBy(F.xxhash64("id")).limit(1000).localCheckpoint()
    model = MinHashLSH(inputCol="features", outputCol="hashes", numHashTables=3, seed=0).fit(df)
    hashed, vectors = model.transform(df).localCheckpoint(), [row["features"] for row in queries.head(50)]
    times = harness.in_turn(
        {
            "`rank`, exact, 1,000 queries": lambda: bcs.rank(df, queries, "features").collect(),
            "`rank`, sketch, 1,000 queries": lambda: bcs.rank(df, queries, "features", verify="sketch").collect(),
            "MLlib, 3 tables, 50 queries": lambda: [
                model.approxNearestNeighbors(hashed, vector, 10).select("id").collect() for vector in vectors
            ],
        }
    )
    harness.print_table(["Top 10", "Seconds"], [[name, taken] for name, taken in times.items()])


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else str(real_corpus("reuters21578")))

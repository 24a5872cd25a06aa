"""Runs on stored sketches, in a warm session: beside the text, beside MinHash of equal bytes, and beside MLlib."""

from __future__ import annotations

import functools
import gzip
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml.feature import CountVectorizer, MinHashLSH
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_bcs as bcs
from benchmarks import corpora, harness
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.ml import BCSLSH

_BYTES = (128, 256, 512)


def _stored(df: DataFrame, sketch: Column, name: str) -> DataFrame:
    path = corpora.DATA / "sketches" / name
    if not path.exists():
        df.select("id", sketch.alias("sketch")).write.parquet(str(path))
    return df.sparkSession.read.parquet(str(path))


def _removed(df: DataFrame, column: str) -> int:
    return bcs.find_duplicates(df, column).count()


def speed(spark: SparkSession) -> None:
    texts = {rows: spark.read.parquet(str(corpora.corpus(rows=rows))) for rows in (400_000, 4_000_000)}
    sketch = bcs.compress(bcs.shingles("text"))
    works: dict[str, Callable[[], object]] = {"400,000 texts": functools.partial(_removed, texts[400_000], "text")}
    for rows, df in texts.items():
        works[f"{rows:,} sketches"] = functools.partial(_removed, _stored(df, sketch, f"standard-{rows}"), "sketch")
    times = harness.in_turn(works)
    harness.print_table(
        ["Input", "Seconds", "Times the texts", "Times 400,000 sketches"],
        [[name, one, one / times["400,000 texts"], one / times["400,000 sketches"]] for name, one in times.items()],
    )


def _real_sets(spark: SparkSession) -> dict[str, DataFrame]:
    """Each has `id` and `items`."""
    retail, reuters = (spark.read.parquet(str(corpora.real_corpus(name))) for name in ("retail", "reuters21578"))
    with gzip.open(corpora.real_corpus("").with_name("docword.kos.txt.gz")) as file:
        documents, words, _ = np.loadtxt(file, np.int64, skiprows=3).T
    kos = Ragged.of(np.bincount(documents - 1), np.ascontiguousarray(words))
    pq.write_table(pa.table({"id": np.arange(kos.rows), "items": kos.to_list()}), corpora.DATA / "kos.parquet")
    found = {
        "retail": retail.select("id", "items"),
        "retail, 5 items or more": retail.select("id", "items").where("size(items) >= 5"),
        "Reuters": reuters.select("id", bcs.shingles("text").alias("items")),
        "KOS": spark.read.parquet(str(corpora.DATA / "kos.parquet")),
    }
    return {name: df.localCheckpoint() for name, df in found.items()}


def accuracy(spark: SparkSession) -> None:
    """Precision is the share of removals whose sets truly reach 0.8; recall, that of a run on the sets which go."""
    warnings.simplefilter("ignore", bcs.EstimateWarning)
    lines: list[list[Any]] = []
    for number, (name, df) in enumerate(_real_sets(spark).items()):
        sets = {row: set(items or ()) for row, items in df.collect()}
        truth = {row.id for row in bcs.find_duplicates(df, "items", recall=1.0).collect()}
        for size in _BYTES:
            kinds = bcs.compress("items", num_bits=8 * size), bcs.minhash("items", num_hashes=size // 4)
            lines.append([name, len(truth), size])
            for at, sketch in enumerate(kinds):
                stored = _stored(df, sketch, f"real-{number}-{size}-{at}")
                found = bcs.find_duplicates(stored, "sketch").collect()
                right = sum(5 * len(sets[a] & sets[b]) >= 4 * len(sets[a] | sets[b]) for a, b, _ in found)
                recall = len(truth & {row.id for row in found}) / max(len(truth), 1)
                seconds = harness.seconds(functools.partial(_removed, stored, "sketch"))
                lines[-1].append(f"{right / max(len(found), 1):.3f} / {recall:.3f} / {seconds:.1f} s")
    harness.print_table(["Corpus", "Removed by the sets", "Bytes", "BCS", "MinHash"], lines)


def joins(spark: SparkSession) -> None:
    """MLlib runs once for each seed, on which its time depends much."""
    retail, reuters = (spark.read.parquet(str(corpora.real_corpus(name))) for name in ("retail", "reuters21578"))
    words = reuters.select("id", F.split(F.lower("text"), r"\W+"))
    baskets = retail.limit(20_000).select("id", F.col("items").cast("array<string>"))
    inputs = {
        "Reuters' words at 0.3, 3 tables": (words, 0.3, 3, [1]),
        "20,000 baskets at 0.5, 3 tables": (baskets, 0.5, 3, [1, 2, 3]),
        "the same, 5 tables": (baskets, 0.5, 5, [1]),
    }
    lines = []
    for name, (df, distance, tables, seeds) in inputs.items():
        df = df.toDF("id", "words").withColumn("words", F.array_remove("words", "")).where("size(words) > 0")
        vectors = CountVectorizer(inputCol="words", outputCol="features", binary=True).fit(df).transform(df)
        vectors = vectors.select("id", "features").repartition(2).localCheckpoint()
        join = functools.partial(_self_join, vectors, distance, tables)
        ours = [join(BCSLSH, 1) for _ in range(4)][1:]
        theirs = [join(MinHashLSH, seed) for seed in seeds]
        own, other = (statistics.median(seconds for seconds, _ in runs) for runs in (ours, theirs))
        found = min(rows.intersect(ours[0][1]).count() / rows.count() for _, rows in theirs)
        lines.append([name, own, ", ".join(f"{seconds:.1f}" for seconds, _ in theirs), other / own, f"{found:.2%}"])
    harness.print_table(["Self-join", "`BCSLSH`, seconds", "`MinHashLSH`", "Times as fast", "Its rows found"], lines)


def _self_join(vectors: DataFrame, distance: float, tables: int, kind: Any, seed: int) -> tuple[float, DataFrame]:
    started = time.perf_counter()
    model = kind(inputCol="features", outputCol="hashes", numHashTables=tables, seed=seed).fit(vectors)
    joined = model.approxSimilarityJoin(vectors, vectors, distance)
    rows = joined.selectExpr("datasetA.id a", "datasetB.id b", "distCol").localCheckpoint()
    return time.perf_counter() - started, rows


if __name__ == "__main__":
    session = harness.session()
    for part in (speed, accuracy, joins):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(session)

"""Warm find_duplicates on the 800 MB corpus, beside the floor and beside its own variants."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from pyspark.sql import functions as F

import spark_bcs as bcs
from benchmarks import harness, peers
from benchmarks.corpora import STANDARD_ROWS, corpus
from spark_bcs.corpus.request import origin_of


def main() -> None:
    spark = harness.session()
    folders = corpus(), corpus(string_ids=True), corpus(accented=True)
    df, with_string_ids, accented = (spark.read.parquet(str(folder)) for folder in folders)
    with tempfile.TemporaryDirectory() as folder, peers.warm_daft() as daft:
        Path(folder, "numba.py").write_text("raise ImportError('hidden by the benchmark')")

        def without_numba() -> None:
            """Spark starts other workers for another environment."""
            spark.sparkContext.environment["PYTHONPATH"] = f"{folder}:{os.environ['PYTHONPATH']}"
            found = bcs.find_duplicates(df, "text")
            del spark.sparkContext.environment["PYTHONPATH"]
            origin = origin_of(found)
            assert origin and origin[1]["kernels"] == ["numpy"]

        is_new = F.col("id") >= STANDARD_ROWS * 0.99
        index = bcs.SketchIndex.build(df.where(~is_new), "text", f"{folder}/index")
        df.where(is_new).write.parquet(f"{folder}/batch")
        batch = spark.read.parquet(f"{folder}/batch")
        works: dict[str, Callable[[], object]] = {
            "the floor": lambda: harness.floor(df),
            "defaults": lambda: bcs.find_duplicates(df, "text").count(),
            "Daft, to unverified buckets": lambda: daft(corpus()),
            "string ids": lambda: bcs.find_duplicates(with_string_ids, "text").count(),
            "accents and curly quotes in every text": lambda: bcs.find_duplicates(accented, "text").count(),
            '`method="minhash"`': lambda: bcs.find_duplicates(df, "text", method="minhash").count(),
            "`recall=1.0`": lambda: bcs.find_duplicates(df, "text", recall=1.0).count(),
            "NumPy kernels": without_numba,
            "a batch of 1% against an index of the rest": lambda: bcs.find_duplicates(
                batch, "text", against=index
            ).count(),
        }
        times = harness.in_turn(works)
    print(f"{harness.text_bytes(df) / 1e6:.0f} MB of text\n")
    rows = [[name, taken, taken / times["the floor"], taken / times["defaults"]] for name, taken in times.items()]
    harness.print_table(["Work", "Seconds", "Times the floor", "Times the defaults"], rows)


if __name__ == "__main__":
    main()

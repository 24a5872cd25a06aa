"""Daft's MinHash on its native engine, as far as buckets: all but the first row of a bucket count as removed.

The text is not normalised, which is Daft's fastest way. With `serve`, it stays warm and takes paths on its input.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

import daft
from daft import col
from daft import functions as D

BANDS, ROWS = 16, 6


def _signature(hashes: int) -> daft.Expression:
    return D.minhash(col("text"), num_hashes=hashes, ngram_size=5, hash_function="xxhash")


def _buckets(path: str) -> daft.DataFrame:
    banded = daft.read_parquet(f"{path}/*.parquet").select("id", D.chunk(_signature(BANDS * ROWS), ROWS).alias("band"))
    entries = banded.explode("band").select("id", D.hash(col("band")).alias("key"))
    grouped = entries.groupby("key").agg(D.list_agg(col("id")).alias("ids"))
    return grouped.where(D.length(col("ids")) > 1)


def main(path: str, output: str) -> None:
    members = _buckets(path).select(col("ids").alias("id"), D.list_min(col("ids")).alias("first")).explode("id")
    members.where(col("id") != col("first")).select("id").distinct().write_parquet(f"{output}/removed")


def serve(signatures_of: str | None = None) -> None:
    """Given a file, each request only hashes its texts, which are in memory."""
    work: Callable[[str], object] = lambda path: _buckets(path).collect()  # noqa: E731
    if signatures_of:
        daft.set_runner_native(num_threads=1)
        texts = daft.read_parquet(signatures_of).collect()
        work = lambda _: texts.select(_signature(128)).collect()  # noqa: E731
    for line in sys.stdin:
        work(line.rstrip("\n"))
        print("done", flush=True)


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1] == "serve" else main(*sys.argv[1:])

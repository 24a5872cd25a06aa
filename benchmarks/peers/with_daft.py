"""Daft's MinHash on its native engine: all but the first row of a bucket are removed, and the kept rows are written.

It checks no pair. By default the text is not normalised, which is Daft's fastest way; a third argument has it folded,
stripped of punctuation, as we do. With `serve`, it stays warm, takes paths on its input, and stops at the buckets.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

import daft
from daft import col
from daft import functions as D

BANDS, ROWS = 16, 6


def _signature(hashes: int, normalised: bool = False) -> daft.Expression:
    folding = dict.fromkeys(["remove_punct", "lowercase", "nfd_unicode", "white_space"], True)
    text = D.normalize(col("text"), **folding) if normalised else col("text")
    return D.minhash(text, num_hashes=hashes, ngram_size=5, hash_function="xxhash")


def _buckets(path: str, normalised: bool = False) -> daft.DataFrame:
    banded = daft.read_parquet(f"{path}/*.parquet").select(
        "id", D.chunk(_signature(BANDS * ROWS, normalised), ROWS).alias("band")
    )
    entries = banded.explode("band").select("id", D.hash(col("band")).alias("key"))
    grouped = entries.groupby("key").agg(D.list_agg(col("id")).alias("ids"))
    return grouped.where(D.length(col("ids")) > 1)


def _followers(path: str, normalised: bool) -> daft.DataFrame:
    members = _buckets(path, normalised).select(col("ids").alias("id"), D.list_min(col("ids")).alias("first"))
    return members.explode("id").where(col("id") != col("first"))


def name(path: str, output: str) -> None:
    """Normalises, and writes each removed row with the earliest row that it shares a bucket with."""
    removed = _followers(path, True).groupby("id").agg(col("first").min().alias("duplicate_of"))
    removed.write_parquet(f"{output}/removed")


def main(path: str, output: str, normalised: str = "") -> None:
    removed = _followers(path, bool(normalised)).select("id").distinct().collect()
    removed.write_parquet(f"{output}/removed")
    daft.read_parquet(f"{path}/*.parquet").join(removed, on="id", how="anti").write_parquet(f"{output}/kept")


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
    if sys.argv[1] == "serve":
        serve(*sys.argv[2:])
    elif sys.argv[1] == "name":
        name(*sys.argv[2:])
    else:
        main(*sys.argv[1:])

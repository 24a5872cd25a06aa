"""datasketch in a Spark job, as far as buckets: all but the first row of a bucket count as removed."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator

import pyarrow as pa
from datasketch import MinHash
from pyspark.sql import functions as F

from benchmarks.peers import on_spark

BANDS, ROWS = 16, 6


def _shingles(text: str) -> set[bytes]:
    words = re.findall(r"\w+", text.lower())
    return {" ".join(words[start : start + 5]).encode() for start in range(max(len(words) - 4, 1))}


def _banded(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        signatures = MinHash.generator(map(_shingles, batch["text"].to_pylist()), num_perm=BANDS * ROWS)
        keys = [[band.tobytes() for band in one.hashvalues.reshape(BANDS, ROWS)] for one in signatures]
        yield pa.RecordBatch.from_pydict({"id": batch["id"], "keys": keys})


def main(path: str, output: str) -> None:
    keyed = on_spark.session().read.parquet(path).mapInArrow(_banded, "id long, keys array<binary>")
    entries = keyed.select("id", F.posexplode("keys").alias("band", "key"))
    buckets = entries.groupBy(F.xxhash64("band", "key")).agg(F.sort_array(F.collect_list("id")).alias("ids"))
    on_spark.finish(buckets.selectExpr("explode(slice(ids, 2, size(ids))) as id").distinct(), output)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""distributed-curator, to written output. It needs string ids, and shingles by nine characters."""

from __future__ import annotations

import os
import sys

from distributed_curator import get_jar_path, partition_aware_deduplicate

from benchmarks.peers import on_spark


def main(path: str, output: str) -> None:
    # Faster here than 4 for each core, or its default of 1,000 in all. Its docs ask for as many shuffle partitions.
    partitions = 32 * len(os.sched_getaffinity(0))
    conf = {"spark.jars": get_jar_path(), "spark.sql.shuffle.partitions": str(partitions)}
    spark = on_spark.session(**conf, **{"spark.cleaner.referenceTracking.cleanCheckpoints": "true"})
    df = spark.read.parquet(path).selectExpr("cast(id as string) as doc_id", "text")
    # 8 bands of 8 are what its authors benchmark.
    marked = partition_aware_deduplicate(
        spark, df, similarity_threshold=0.8, num_bands=8, num_partitions=partitions, is_input_doc_id_unique=True
    )
    marked.where("not is_duplicate").select("doc_id", "text").write.parquet(f"{output}/kept")
    on_spark.finish(marked.where("is_duplicate").selectExpr("doc_id as id"), output)


if __name__ == "__main__":
    main(*sys.argv[1:])

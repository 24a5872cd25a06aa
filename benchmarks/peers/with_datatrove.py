"""datatrove's four MinHash stages with their defaults, to written output."""

from __future__ import annotations

import os
import sys

from datatrove.executor import LocalPipelineExecutor
from datatrove.pipeline.dedup import minhash
from datatrove.pipeline.readers import ParquetReader
from datatrove.pipeline.writers import ParquetWriter


def _document(reader: ParquetReader, row: dict[str, object], path: str, number: int) -> dict[str, object]:
    """Its writer takes the number 0 for a missing id."""
    return {"text": row["text"], "id": str(row["id"])}


def main(path: str, output: str) -> None:
    cores, config = len(os.sched_getaffinity(0)), minhash.MinhashConfig()
    signatures, buckets, clusters = (f"{output}/{name}" for name in ("signatures", "buckets", "clusters"))
    filtering = minhash.MinhashDedupFilter(clusters, ParquetWriter(f"{output}/removed"))
    stages = [
        (cores, [ParquetReader(path, adapter=_document), minhash.MinhashDedupSignature(signatures, config)]),
        (config.num_buckets, [minhash.MinhashDedupBuckets(signatures, buckets, config=config)]),
        (1, [minhash.MinhashDedupCluster(buckets, clusters, config)]),
        (cores, [ParquetReader(path, adapter=_document), filtering, ParquetWriter(f"{output}/kept")]),
    ]
    for number, (tasks, steps) in enumerate(stages):
        logs = f"{output}/logs/{number}"
        LocalPipelineExecutor(steps, tasks, min(tasks, cores), logs, start_method="fork").run()


if __name__ == "__main__":
    main(*sys.argv[1:])

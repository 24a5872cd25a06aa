"""The sizes at which a run changes its route."""

from __future__ import annotations

from dataclasses import dataclass

from spark_bcs.kernels import buckets


@dataclass(frozen=True)
class Limits:
    """docs/scaling.md explains these. None depends on the cluster, so neither does a result."""

    document_bytes: int = 256 << 20
    task_bytes: int = 128 << 20
    small_table_bytes: int = 8 << 20  # handled by one task, with no shuffle
    one_task_sketch_bytes: int = 192 << 20
    broadcast_bytes: int = 96 << 20
    query_block_bytes: int = 32 << 20
    one_task_edges: int = 4_000_000
    tile_rows: int = 65_536
    bucket_pairs: int = buckets.FIRST_BUDGET  # what a bucket may yield in the first round
    rekey_comparisons: int = 512  # for each pending row
    many_pairs: int = 10_000_000

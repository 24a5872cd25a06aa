"""The sizes at which a run changes its route. docs/scaling.md explains them. None changes a result."""

from __future__ import annotations

import dataclasses
import math

from spark_bcs.errors import InputError

SCALE = "spark.bcs.limitScale"
_SCALED = (
    "small_table_bytes",
    "one_task_bytes",
    "broadcast_bytes",
    "lookup_bytes",
    "one_task_edges",
    "whole_component_bytes",
    "slice_bytes",
    "item_bytes",
    "unpacked_once_bytes",
    "held_in_memory_bytes",
)


@dataclasses.dataclass(frozen=True)
class Limits:
    document_bytes: int = 256 << 20
    task_bytes: int = 128 << 20
    query_block_bytes: int = 32 << 20
    small_table_bytes: int = 8 << 20  # read by one task
    one_task_bytes: int = 144 << 20  # of sketches and keys, for a stage with no shuffle; it takes up to four times that
    broadcast_bytes: int = 96 << 20
    lookup_bytes: int = 768 << 20  # below Spark's default for what the driver may collect
    one_task_edges: int = 4_000_000  # or nodes, for one task to find their components
    whole_component_bytes: int = 128 << 20  # of sets, for one task to resolve
    slice_bytes: int = 64 << 20  # of the sets of a larger component
    item_bytes: int = 32 << 20  # of the sets of the items that one pass looks for
    unpacked_once_bytes: int = 1 << 30  # of Parquet files, whose rows Sail then holds in place of three reads
    held_in_memory_bytes: int = 3 << 29  # of Sail's stages and shuffles; the rest go to disk
    bucket_rows: int = 1024  # compared pair by pair
    prefix_bucket_rows: int = 65_536  # likewise, where there are no better keys
    many_pairs: int = 10_000_000

    def scaled(self, given: str) -> Limits:
        """These limits, times the value of the setting `SCALE`."""
        try:
            scale = float(given)
        except ValueError:
            scale = math.nan
        if not 0 < scale < math.inf:
            raise InputError(f"{SCALE} is {given!r}; give a number above 0, such as 0.001")
        return dataclasses.replace(self, **{name: math.ceil(getattr(self, name) * scale) for name in _SCALED})

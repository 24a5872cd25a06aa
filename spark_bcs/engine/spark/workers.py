"""Keeping Spark's Python workers small. Each serves one task after another."""

from __future__ import annotations

import mmap
from pathlib import Path

from spark_bcs import allocators
from spark_bcs.batching import Batches
from spark_bcs.engine.base import Work

_MOST_BEFORE_A_TASK = 448 << 20  # a task may add some 500 MB, and a worker should stay within 1 GB


def with_room(work: Work) -> Work:
    """For a task that holds all its input. Fresh pages cost time, so a small worker keeps what it has freed."""

    def run(batches: Batches) -> Batches:
        if _resident_bytes() > _MOST_BEFORE_A_TASK:
            allocators.give_back()
        return work(batches)

    return run


def _resident_bytes() -> int:
    """Only Linux tells."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0

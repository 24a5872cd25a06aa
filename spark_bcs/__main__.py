"""The command as a process of its own, which can be tuned as a caller's process must not be."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import os
import sys

_OBJECTS_A_COLLECTION = 400_000  # more than the imports make; walking those took a sixth of the start
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # glibc's names for its settings


def tune() -> None:
    """Before the imports. Memory that is reused is much cheaper than memory that is given back and mapped again."""
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin as NumPy loads
    if sys.platform == "linux":
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # NumPy then reuses what Arrow frees
        with contextlib.suppress(AttributeError, OSError):  # another C library
            settings = {_TRIM_THRESHOLD: 256 << 20, _MMAP_THRESHOLD: 32 << 20, _ARENA_MAX: os.cpu_count() or 1}
            for name, value in settings.items():
                ctypes.CDLL(None).mallopt(name, value)


def run() -> int:
    tune()
    from spark_bcs.cli import main

    return main()


if __name__ == "__main__":
    sys.exit(run())

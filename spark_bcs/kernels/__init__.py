"""Arrays to arrays. Nothing here imports Spark."""

from __future__ import annotations

import functools
import gc
import importlib
import os
import warnings
from types import ModuleType

import numpy as np


@functools.cache
def backend() -> ModuleType:
    """The inner loops. Imported on first use, so that a driver never pays for loading numba."""
    # Having freed one large block, glibc reuses smaller ones instead of mapping fresh pages for each.
    np.empty(31 << 20, np.uint8)
    try:
        importlib.import_module("numba")
    except (ImportError, OSError) as error:  # OSError: LLVM's library did not load
        warnings.warn(
            f"spark_bcs is using its slower NumPy kernels, because numba cannot be imported ({error}). "
            "Results are the same; for speed, `pip install numba` on the executors",
            RuntimeWarning,
            stacklevel=2,
        )
        kernels = importlib.import_module(f"{__name__}.plain")
    else:
        kernels = importlib.import_module(f"{__name__}.compiled")
    if os.environ.get("SPARK_REUSE_WORKER"):
        # Such a worker collects garbage after every task, and walking numba's objects takes a tenth of a second.
        kernels.first_seen(np.zeros(1, np.uint64))  # numba loads most of itself on the first call
        gc.freeze()
    return kernels

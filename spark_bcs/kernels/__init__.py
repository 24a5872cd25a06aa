"""Arrays to arrays. Nothing here imports Spark."""

from __future__ import annotations

import functools
import importlib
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
        return importlib.import_module(f"{__name__}.plain")
    return importlib.import_module(f"{__name__}.compiled")

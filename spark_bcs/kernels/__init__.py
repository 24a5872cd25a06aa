"""Arrays to arrays. Nothing here imports Spark."""

from __future__ import annotations

import functools
from types import ModuleType

import numpy as np


@functools.cache
def backend() -> ModuleType:
    """The inner loops. Imported on first use, so that a driver never pays for loading numba."""
    # Having freed one large block, glibc reuses smaller ones instead of mapping fresh pages for each.
    np.empty(31 << 20, np.uint8)
    from spark_bcs.kernels import compiled

    return compiled

"""Arrays to arrays. Nothing here imports Spark."""

from __future__ import annotations

from types import ModuleType


def backend() -> ModuleType:
    """The inner loops. Imported on first use, so that a driver never pays for loading numba."""
    from spark_bcs.kernels import compiled

    return compiled

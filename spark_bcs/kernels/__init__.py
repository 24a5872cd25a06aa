"""Arrays to arrays. Nothing here imports Spark."""

from __future__ import annotations

import contextlib
import functools
import gc
import importlib
import os
import sys
import threading
import warnings
from types import ModuleType

import numpy as np

from spark_bcs import environment

_CHOICE = "SPARK_BCS_KERNELS"
_loading = threading.RLock()


def without_compiling() -> contextlib.AbstractContextManager[None]:
    return environment.variables({_CHOICE: os.environ.get(_CHOICE, "numpy")})


def is_told_not_to_compile() -> bool:
    return os.environ.get(_CHOICE) == "numpy"


def load_meanwhile() -> None:
    """Where the tasks run in this process: numba loads while the input is read, which needs no GIL."""
    if not is_told_not_to_compile() and "numba" not in sys.modules:
        threading.Thread(target=lambda: backend().first_seen(np.zeros(1, np.uint64))).start()


def backend() -> ModuleType:
    """The inner loops. Imported on first use, so that a driver never pays for loading numba."""
    with _loading:  # Sail's tasks are threads
        return _loaded(is_told_not_to_compile())


@functools.cache
def _loaded(plain: bool) -> ModuleType:
    # Having freed one large block, glibc reuses smaller ones instead of mapping fresh pages for each.
    np.empty(31 << 20, np.uint8)
    if plain:
        return importlib.import_module(f"{__name__}.plain")
    try:
        kernels = importlib.import_module(f"{__name__}.compiled")
    # OSError: LLVM's library did not load. AttributeError: this numba lacks one of the private names that are used.
    except (ImportError, OSError, AttributeError) as error:
        warnings.warn(
            f"spark_bcs is using its slower NumPy kernels, because numba cannot be used ({error}). "
            "Results are the same; for speed, `pip install numba` on the executors",
            RuntimeWarning,
            stacklevel=2,
        )
        kernels = importlib.import_module(f"{__name__}.plain")
    if os.environ.get("SPARK_REUSE_WORKER"):
        # Such a worker collects garbage after every task, and walking numba's objects takes a tenth of a second.
        kernels.first_seen(np.zeros(1, np.uint64))  # numba loads more of itself on the first call
        gc.freeze()
    return kernels

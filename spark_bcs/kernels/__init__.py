"""Arrays to arrays. Nothing here imports Spark."""

from __future__ import annotations

import contextlib
import functools
import gc
import importlib
import os
import threading
import warnings
from types import ModuleType

import numpy as np

from spark_bcs import environment

_CHOICE = "SPARK_BCS_KERNELS"
_UNTIL_IT_PAYS = "numpy at first"  # a choice that the command makes for itself, and hands to its workers
WORTH_COMPILING = 8 << 20  # bytes of text, or pairs of rows. NumPy's kernels are done with less before numba has loaded
_loading = threading.RLock()
_work_announced = 0


def compiling_late() -> contextlib.AbstractContextManager[None]:
    """For an input that looks small. Each process takes NumPy's kernels until it has announced enough work."""
    return environment.variables({_CHOICE: os.environ.get(_CHOICE, _UNTIL_IT_PAYS)})


def announce(work: int) -> None:
    """So many bytes of text, or pairs of rows, are about to go through the kernels. A small file can hold many."""
    global _work_announced
    _work_announced += work


def may_skip_compiling() -> bool:
    return os.environ.get(_CHOICE) in ("numpy", _UNTIL_IT_PAYS)


def _takes_numpy() -> bool:
    choice = os.environ.get(_CHOICE)
    return choice == "numpy" or (choice == _UNTIL_IT_PAYS and _work_announced < WORTH_COMPILING)


def backend() -> ModuleType:
    """The inner loops. Imported on first use, so that a driver never pays for loading numba."""
    with _loading:  # Sail's tasks are threads
        return _loaded(_takes_numpy())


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
        kernels.numbered(np.zeros(1, np.uint64))  # numba loads more of itself on the first call
        gc.freeze()
    return kernels

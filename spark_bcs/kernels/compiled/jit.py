"""How kernels are compiled and cached."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from collections.abc import Callable
from importlib import resources
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from spark_bcs.kernels import ahead

# An unsigned index spares numba's test for negative ones, which stops loops from being vectorised.
u64 = np.uint64


@functools.cache
def _digest_of_sources() -> str:
    digest = hashlib.sha256()
    folders = [resources.files("spark_bcs.kernels")]
    while folders:
        for entry in sorted(folders.pop().iterdir(), key=lambda one: one.name):
            if entry.is_file():
                digest.update(entry.read_bytes())
            elif entry.name != "__pycache__":
                folders.append(entry)
    return digest.hexdigest()


class _LabelledFiles(IndexDataCacheFile):
    """Code is stored with what it was compiled from.

    numba writes the index first. If the second write fails, the index names a file that has some other code.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._label(key), data))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[1] if found is not None and found[0] == self._label(key) else None

    def _label(self, key: Any) -> Any:
        return self._version, self._source_stamp, key


class _OptionalCache(FunctionCache):
    """A cache that is full, read-only or damaged costs a compilation and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        """numba would notice a change only in the kernel's own file, and not in a helper or a constant."""
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _digest_of_sources()
        self._cache_file = _LabelledFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba's own first loads all that compiling needs, which takes as long as importing it."""
        try:
            rtsys.initialize(context)
            compiled = self._load_overload(signature, context)
        except Exception:  # such as an earlier release's index, which names types that have moved
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()  # or else saving would fail on it too, in every run
        if compiled is None:
            ahead.start()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that kernels call. It allocates nothing, so it skips numba's reference counting."""
    return numba.njit(error_model="numpy", _nrt=False, forceinline=True, no_cpython_wrapper=True)(function)


def viewing_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that returns a view. Without reference counting, numba allows that only once it is inlined."""
    return numba.njit(error_model="numpy", inline="always", no_cpython_wrapper=True)(function)


def allocating_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    return numba.njit(error_model="numpy", no_cpython_wrapper=True)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that Python calls. It can write only to arrays that come in a tuple."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError, OSError):  # nowhere to put a cache
        compiled._cache = _OptionalCache(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*map(frozen, arguments))

    return call


def frozen(argument: Any) -> Any:
    """Give all arrays one numba type, that of Arrow's read-only buffers, so that a kernel compiles once."""
    if not isinstance(argument, np.ndarray):
        return argument
    view = (argument if argument.flags.c_contiguous and argument.flags.aligned else argument.copy()).view()
    view.flags.writeable = False
    return view

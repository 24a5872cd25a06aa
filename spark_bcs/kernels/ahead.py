"""A second process that fills numba's cache, from the last kernel that a run needs towards the first.

numba compiles on one core, so the two meet in the middle. The run never waits for this, and does not depend on it.
"""

from __future__ import annotations

import contextlib
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from spark_bcs.kernels import backend, graph, keys, sketches
from spark_bcs.kernels.matching import resolving
from spark_bcs.kernels.matching.forest import Forest
from spark_bcs.kernels.ragged import Ragged

# With this process's import path, so that it finds this very package.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as ahead; ahead.call_each_kernel()"
_may_start: list[contextlib.ExitStack] = []  # one, until the process has started


@contextlib.contextmanager
def allowed() -> Iterator[None]:
    """Inside, the first kernel that is not cached starts the process. It ends with the block."""
    with contextlib.ExitStack() as ending:
        _may_start.append(ending)
        ending.callback(_may_start.clear)
        yield


def start() -> None:
    with contextlib.suppress(IndexError, OSError):
        ending = _may_start.pop()
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-c", _PROGRAM, *sys.path]
        process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
        ending.enter_context(process)
        ending.callback(process.kill)


def call_each_kernel() -> None:
    """On two equal sets, with the types that a run has."""
    sets, both = Ragged.of_matrix(np.ones((2, 1), np.uint64)), np.arange(2)
    known, scoring = resolving.Sets.whole(sets), resolving.Scoring(0.8, 0, 0, spared_width=5)
    # The second of two passive copies stays and might be spared, which takes a kernel of its own.
    set_of, roles = np.zeros(2, np.int64), np.full(2, resolving.PASSIVE)
    backend().best_kept(known, lambda: sets.values, scoring, resolving.Shortcuts.none(2), set_of, roles)
    graph.stars(both[:1], both[1:])
    Forest(sets, sets.lengths, 0.8).add(both, np.full(2, -1), 2, False, True)
    backend().repeated_entries(both, 0)
    keys.band_keys(sets, keys.Banding(2, 2), 0)
    sketches.by_hash(sets, 64, 0)

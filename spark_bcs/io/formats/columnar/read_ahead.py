"""Unpacking some of a Parquet input while the command is still importing, which keeps only one core busy.

It is a guess: the reader takes what suits it, reads the rest itself, and is the one to report any fault.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import threading
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa

from spark_bcs.io.formats.columnar import row_groups

Identity = tuple[int, ...]  # of a file and its content
_MOST_FILES = 256
_LARGEST_RANGE = 128 << 20  # the reader waits for the one that is under way
_GOLDEN_RATIO = 0.6180339887


class Unpacked(NamedTuple):
    groups: range
    batches: list[pa.RecordBatch]


_unpacked: dict[Identity, list[Unpacked]] = {}
_stopping = threading.Event()
_threads: list[threading.Thread] = []


@contextlib.contextmanager
def of(path: str, most_bytes: int) -> Iterator[None]:
    _stopping.clear()
    _threads.append(threading.Thread(target=_unpack, args=(path, most_bytes)))
    _threads[-1].start()
    try:
        yield
    finally:
        discard()


def discard() -> None:
    _stop()
    _unpacked.clear()


def taken(file: pa.NativeFile, groups: range) -> list[Unpacked]:
    """What is there of these row groups, in order. Each is given once, and only while the file is unchanged."""
    _stop()
    known = _unpacked.get(_identity(file), []) if _unpacked and isinstance(file, pa.OSFile) else []
    within = [one for one in list(known) if one.groups[0] in groups and one.groups[-1] in groups]
    for one in within:
        known.remove(one)
    return sorted(within, key=lambda one: one.groups.start)


def _stop() -> None:
    _stopping.set()
    for thread in _threads:
        thread.join()


def _identity(file: pa.OSFile) -> Identity:
    status = os.fstat(file.fileno())  # fails in an old pyarrow, and then nothing is read ahead
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _unpack(path: str, most_bytes: int) -> None:
    with contextlib.suppress(Exception):
        found = list(_ranges(path))
        # In this order, however few are done, they spare each core about as much.
        for at in sorted(range(len(found)), key=lambda at: at * _GOLDEN_RATIO % 1):
            name, identity, groups, size = found[at]
            if _stopping.is_set() or size > most_bytes:
                return
            with pa.OSFile(name) as file:
                batches, size = [], 0
                for batch in row_groups.batches(row_groups.opened(file), groups):
                    batches.append(batch)
                    size += batch.nbytes
                    if size > min(most_bytes, 2 * _LARGEST_RANGE):  # a footer may tell far too little
                        return
                most_bytes -= size
                if _identity(file) == identity:
                    _unpacked.setdefault(identity, []).append(Unpacked(groups, batches))


def _ranges(path: str) -> Iterator[tuple[str, Identity, range, int]]:
    inside = (os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names)
    for name in sorted([path, *itertools.islice(inside, _MOST_FILES)]):
        if name.endswith(".parquet") and os.path.isfile(name) and not _stopping.is_set():
            with pa.OSFile(name) as file:
                identity, found = _identity(file), row_groups.ranges(row_groups.opened(file))
                yield from ((name, identity, groups, size) for groups, size in found if size <= _LARGEST_RANGE)

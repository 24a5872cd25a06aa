"""Room for Arrow files: in memory while that lasts, and then on the local disk."""

from __future__ import annotations

import atexit
import contextlib
import errno
import functools
import os
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa

from spark_bcs.engine import machine, wire

_SHARE_OF_MEMORY = 8
_in_memory: dict[str, tuple[int, list[pa.RecordBatch]]] = {}  # by name: bytes and content
_allotting = threading.Lock()


@functools.cache
def root() -> str:
    """This process's own folder. What a killed process has left is deleted by the next."""
    parent = os.environ.get("SPARK_LOCAL_DIRS", "").partition(",")[0] or tempfile.gettempdir()
    os.makedirs(parent, exist_ok=True)
    for name in os.listdir(parent):
        if name.startswith("spark-bcs-scratch-") and _is_abandoned(os.path.join(parent, name)):
            shutil.rmtree(os.path.join(parent, name), ignore_errors=True)
    folder = tempfile.mkdtemp(prefix="spark-bcs-scratch-", dir=parent)
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        lock = os.open(f"{folder}/locking", os.O_CREAT | os.O_WRONLY)
        fcntl.flock(lock, fcntl.LOCK_EX)
        os.rename(f"{folder}/locking", f"{folder}/lock")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _is_abandoned(folder: str) -> bool:
    with contextlib.suppress(ImportError, OSError), open(f"{folder}/lock", "r+") as lock:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


class Folder:
    """Files that go together. One stays in memory if all of this process's that do are then within `room` bytes."""

    def __init__(self, room: int) -> None:
        self._path, self._room = tempfile.mkdtemp(dir=root()), min(room, machine.memory() // _SHARE_OF_MEMORY)

    def write(self, schema: pa.Schema, batches: Sequence[pa.RecordBatch], *, own_buffers: bool) -> str:
        """Returns the name. Without `own_buffers` it is a copy, as a batch may keep far more alive than itself."""

        def write_to(sink: str | pa.NativeFile) -> None:
            with pa.ipc.new_file(sink, schema) as writer:
                for batch in batches:
                    writer.write_batch(batch)

        name, size = os.path.join(self._path, uuid.uuid4().hex), wire.size_written_by(write_to)
        kept: list[pa.RecordBatch] = []
        with _allotting:
            if bytes_in_memory() + size <= self._room:
                _in_memory[name] = size, kept
        if name not in _in_memory:
            self._on_disk(name, write_to)
        elif own_buffers:
            kept += batches
        else:
            copy = pa.allocate_buffer(size)
            write_to(pa.FixedSizeBufferWriter(copy))
            kept += map(pa.ipc.open_file(copy).get_batch, range(len(batches)))
        return name

    def _on_disk(self, name: str, write_to: Callable[[str], None]) -> None:
        try:
            write_to(name)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            raise OSError(f"the disk of {self._path} is full; set TMPDIR to a folder with more room") from None

    def delete(self) -> None:
        for name in list(_in_memory):
            if os.path.dirname(name) == self._path:
                _in_memory.pop(name, None)
        shutil.rmtree(self._path, ignore_errors=True)


def bytes_in_memory() -> int:
    return sum(size for size, _ in list(_in_memory.values()))


def batches_of(name: str, numbers: range) -> Iterator[pa.RecordBatch]:
    """A file on disk is mapped, so that a column which nothing looks at costs nothing."""
    held = _in_memory.get(name)
    return map(pa.ipc.open_file(pa.memory_map(name)).get_batch if held is None else held[1].__getitem__, numbers)

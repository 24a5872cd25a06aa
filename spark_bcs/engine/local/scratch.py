"""Room for Arrow files: in memory while that lasts, and then on the local disk."""

from __future__ import annotations

import functools
import os
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_bcs.engine import machine, private, wire
from spark_bcs.errors import SCRATCH_WAY_OUT, naming_full_disk

_SHARE_OF_MEMORY = 8
_LARGE_BUFFER = 64 << 10
_BYTES_A_WRITE = 1 << 20  # a shuffle has thousands of tiny buffers
_SLACK = 1.25  # of what a copy would take
_allotting = threading.Lock()


class Selection(NamedTuple):
    """Some `rows` of a batch, in their order, and not yet copied out of it."""

    batch: pa.RecordBatch
    rows: np.ndarray | None = None
    bytes: int = 0  # about, of those rows

    def taken(self) -> pa.RecordBatch:
        if self.rows is None:
            return self.batch
        is_run = self.rows[-1] - self.rows[0] + 1 == len(self.rows)
        return self.batch.slice(self.rows[0], len(self.rows)) if is_run else self.batch.take(self.rows)


class _File(NamedTuple):
    bytes: int
    content: list[Selection]
    buffers: set[int]  # the addresses of its large ones


_in_memory: dict[str, _File] = {}


@functools.cache
def root() -> str:
    return private.folder_in(private.scratch_parents()[0])


class Folder:
    """Files that go together. One stays in memory if all of this process's that do are then within `room` bytes."""

    def __init__(self, room: int) -> None:
        self._path, self._room = tempfile.mkdtemp(dir=root()), min(room, machine.memory() // _SHARE_OF_MEMORY)

    def write(self, schema: pa.Schema, batches: Sequence[pa.RecordBatch], *, own_buffers: bool) -> str:
        """Returns the name. Without `own_buffers` it is a copy, as a batch may keep far more alive than itself."""

        def write_to(sink: pa.NativeFile) -> None:
            with pa.ipc.new_file(sink, schema) as writer:
                for batch in batches:
                    writer.write_batch(batch)

        def content() -> Iterable[Selection]:
            if own_buffers:
                return map(Selection, batches)
            return map(Selection, map(pa.ipc.open_file(wire.written_by(write_to)).get_batch, range(len(batches))))

        name = self._new_name()
        if not self._kept(name, wire.size_written_by(write_to), content):
            naming = naming_full_disk(f"the scratch folder {root()}", SCRATCH_WAY_OUT)
            with naming, pa.output_stream(name, buffer_size=_BYTES_A_WRITE) as file:
                write_to(file)
        return name

    def write_selections(self, schema: pa.Schema, selections: Sequence[Selection], *, through_sail: bool) -> str:
        """For a shuffle. It keeps the batches themselves unless a copy takes less room.

        A batch that came `through_sail` keeps alive even the columns that it has lost, so it must be of held rows.
        """
        held = set().union(*(file.buffers for file in list(_in_memory.values())))
        of_batches = _buffers(selections)
        size = sum(size for buffers in of_batches for address, size in buffers.items() if address not in held)
        is_known = not through_sail or not any(map(held.isdisjoint, of_batches))
        is_lean = is_known and size <= _SLACK * sum(one.bytes for one in selections)
        name = self._new_name()
        if is_lean and self._kept(name, size, lambda: selections):
            return name
        return self.write(schema, [one.batch.take(one.rows) for one in selections], own_buffers=True)

    def _new_name(self) -> str:
        return os.path.join(self._path, uuid.uuid4().hex)

    def _kept(self, name: str, size: int, content: Callable[[], Iterable[Selection]]) -> bool:
        with _allotting:
            if bytes_in_memory() + size > self._room:
                return False
            file = _in_memory[name] = _File(size, [], set())
        file.content.extend(content())
        sizes = {address: length for buffers in _buffers(file.content) for address, length in buffers.items()}
        file.buffers.update([address for address, length in sizes.items() if length >= _LARGE_BUFFER])
        return True

    def delete(self) -> None:
        for name in list(_in_memory):
            if os.path.dirname(name) == self._path:
                _in_memory.pop(name, None)
        shutil.rmtree(self._path, ignore_errors=True)


def _buffers(selections: Iterable[Selection]) -> list[dict[int, int]]:
    """For each batch, their sizes by address."""
    batches = {id(one.batch): one.batch for one in selections}.values()
    return [{one.address: one.size for column in batch.columns for one in column.buffers() if one} for batch in batches]


def bytes_in_memory() -> int:
    return sum(file.bytes for file in list(_in_memory.values()))


def batches_of(name: str, numbers: range) -> Iterator[pa.RecordBatch]:
    """A file on disk is mapped, so that a column which nothing looks at costs nothing."""
    held = _in_memory.get(name)
    if held is None:
        return map(pa.ipc.open_file(pa.memory_map(name)).get_batch, numbers)
    return (held.content[number].taken() for number in numbers)

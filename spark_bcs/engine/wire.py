"""An Arrow table as bytes."""

from __future__ import annotations

from collections.abc import Callable

import pyarrow as pa


def serialized(table: pa.Table) -> pa.Buffer:
    table = table.combine_chunks()

    def write_to(sink: pa.NativeFile) -> None:
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)

    return written_by(write_to)


def written_by(write_to: Callable[[pa.NativeFile], None]) -> pa.Buffer:
    content = pa.allocate_buffer(size_written_by(write_to))
    write_to(pa.FixedSizeBufferWriter(content))
    return content


def size_written_by(write_to: Callable[[pa.NativeFile], None]) -> int:
    """This copies nothing, and a buffer that grows would copy twice."""
    counting = pa.MockOutputStream()
    write_to(counting)
    return counting.size()


def deserialized(content: pa.Buffer | bytes) -> pa.Table:
    return pa.ipc.open_stream(content).read_all()

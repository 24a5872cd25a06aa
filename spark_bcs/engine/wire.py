"""An Arrow table as bytes. Row numbers and sizes lie close together, so they go as small steps from their least."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa

_WORTH_NARROWING = 256  # rows


def serialized(table: pa.Table) -> pa.Buffer:
    table = table.combine_chunks()
    for at, field in enumerate(table.schema if len(table) >= _WORTH_NARROWING else ()):
        if field.type == pa.int64() and not table[at].null_count:
            values = table[at].to_numpy()
            least = int(values.min())
            narrow = np.min_scalar_type(int(values.max()) - least)
            if narrow.itemsize < 8:
                field = pa.field(field.name, pa.from_numpy_dtype(narrow), metadata={"least": str(least)})
                table = table.set_column(at, field, pa.array((values - least).astype(narrow)))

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
    table = pa.ipc.open_stream(content).read_all()
    for at, field in enumerate(table.schema):
        if b"least" in (field.metadata or {}):
            values = np.add(table[at].to_numpy(), int(field.metadata[b"least"]), dtype=np.int64)
            table = table.set_column(at, field.name, pa.array(values))
    return table

"""Many rows in one: Spark's cost is mostly for each row and column, and little for each byte."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_bcs.kernels.ragged import Ragged

_TYPES = {
    "boolean": pa.bool_(),
    "tinyint": pa.int8(),
    "smallint": pa.int16(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "string": pa.string(),
    "binary": pa.binary(),
}
_VARYING = ("string", "binary")


class Packing(NamedTuple):
    """A *block* holds some rows, none of them with a null.

    Its column `words` has one word for each of their fields: the number, or a string's length. Each string or
    binary field also has a column of its own, with the rows' bytes end to end.
    """

    fields: dict[str, str]  # name: SQL type

    @property
    def columns(self) -> list[str]:
        return ["words", *(name for name, kind in self.fields.items() if kind in _VARYING)]

    @property
    def schema(self) -> str:
        return ", ".join(f"{name} binary" for name in self.columns)

    def row_schema(self, names: list[str] | None = None) -> str:
        return ", ".join(f"{name} {self.fields[name]}" for name in names or self.fields)

    def row_bytes(self, rows: pa.RecordBatch) -> np.ndarray:
        lengths = (Ragged.from_binary(rows.column(name)).lengths for name in self.columns[1:])
        return sum(lengths, np.full(rows.num_rows, 8 * len(self.fields)))

    def pack(self, rows: pa.RecordBatch, offsets: np.ndarray) -> dict[str, pa.Array]:
        """A block for each stretch between two `offsets`."""
        words, varying = np.empty((rows.num_rows, len(self.fields)), np.int64), {}
        for place, (name, kind) in enumerate(self.fields.items()):
            if kind in _VARYING:
                values = Ragged.from_binary(rows.column(name))
                words[:, place] = values.lengths
                varying[name] = Ragged(values.offsets[offsets], values.values).to_binary()
            else:
                words[:, place] = rows.column(name).to_numpy(zero_copy_only=False)
        return {"words": Ragged(offsets * len(self.fields), words.reshape(-1)).to_binary(), **varying}

    def unpack(self, blocks: pa.RecordBatch) -> pa.RecordBatch:
        """A string or binary field whose column is not in `blocks` is left out."""
        words = Ragged.from_binary(blocks.column("words"), np.int64).values.reshape(-1, len(self.fields))
        columns = {}
        for place, (name, kind) in enumerate(self.fields.items()):
            if kind not in _VARYING:
                columns[name] = pa.array(words[:, place].astype(_TYPES[kind].to_pandas_dtype()))
            elif name in blocks.schema.names:
                values = Ragged.of(words[:, place], Ragged.from_binary(blocks.column(name)).values)
                columns[name] = values.to_binary().view(_TYPES[kind])
        return pa.RecordBatch.from_pydict(columns)

"""Rows of different lengths in one flat array, and the way to and from Arrow without copying."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa


class Ragged(NamedTuple):
    """Row `i` is `values[offsets[i]:offsets[i + 1]]`. Offsets are int64 and start at 0."""

    offsets: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, lengths: np.ndarray, values: np.ndarray) -> Ragged:
        return cls(offsets_of(lengths), values)

    @classmethod
    def of_matrix(cls, matrix: np.ndarray) -> Ragged:
        return cls.of(np.full(len(matrix), matrix.shape[1]), matrix.reshape(-1))

    @classmethod
    def joined(cls, pieces: Sequence[Ragged]) -> Ragged:
        if len(pieces) == 1:
            return pieces[0]
        lengths = np.concatenate([piece.lengths for piece in pieces])
        return cls.of(lengths, np.concatenate([piece.values for piece in pieces]))

    @classmethod
    def from_binary(cls, array: pa.Array | pa.ChunkedArray, dtype: Any = np.uint8) -> Ragged:
        """Read a string or binary column as rows of `dtype`. A null is an empty row."""
        if isinstance(array, pa.ChunkedArray):
            return cls.joined([cls.from_binary(chunk, dtype) for chunk in array.chunks or [pa.array([])]])
        if array.null_count == len(array):
            return cls(np.zeros(len(array) + 1, np.int64), np.empty(0, dtype))
        if array.null_count:
            array = array.fill_null("")  # Arrow lets a null slot cover bytes
        large = pa.types.is_large_string(array.type) or pa.types.is_large_binary(array.type)
        _, offset_buffer, data = array.buffers()
        end = array.offset + len(array) + 1
        offsets = np.frombuffer(offset_buffer, np.int64 if large else np.int32, end)[array.offset :]
        values = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]].view(dtype)
        return cls((offsets - offsets[0]).astype(np.int64) // values.itemsize, values)

    @classmethod
    def from_bytes(cls, packed: Sequence[bytes]) -> Ragged:
        """Rows of 64-bit words, from collected binary values."""
        return cls.of(np.array([len(row) // 8 for row in packed], np.int64), np.frombuffer(b"".join(packed), np.uint64))

    @property
    def rows(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> np.ndarray:
        return self.offsets[1:] - self.offsets[:-1]

    def owners(self) -> np.ndarray:
        """The row of each value."""
        return np.repeat(np.arange(self.rows), self.lengths)

    def positions(self) -> np.ndarray:
        """The place of each value in its row."""
        return ranges(np.zeros(self.rows, np.int64), self.lengths)

    def cut(self, start: int, stop: int) -> Ragged:
        offsets = self.offsets[start : stop + 1]
        return Ragged(offsets - offsets[0], self.values[offsets[0] : offsets[-1]])

    def take(self, rows: np.ndarray) -> Ragged:
        lengths = self.offsets[rows + 1] - self.offsets[rows]
        return Ragged.of(lengths, self.values[ranges(self.offsets[rows], lengths)])

    def to_binary(self, valid: np.ndarray | None = None) -> pa.Array:
        offsets = _narrow(self.offsets * self.values.itemsize)
        validity = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
        data = np.ascontiguousarray(self.values).view(np.uint8)
        return pa.Array.from_buffers(pa.binary(), self.rows, [validity, *map(pa.py_buffer, (offsets, data))])

    def to_list(self, valid: np.ndarray | None = None) -> pa.Array:
        """As `array<bigint>`."""
        mask = None if valid is None else pa.array(~valid)
        return pa.ListArray.from_arrays(_narrow(self.offsets), self.values.view(np.int64), mask=mask)


def _narrow(offsets: np.ndarray) -> np.ndarray:
    if offsets[-1] >= 2**31:
        raise OverflowError(
            "a batch's results exceed Arrow's 2 GiB; lower spark.sql.execution.arrow.maxRecordsPerBatch"
        )
    return offsets.astype(np.int32)


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`arange(start, start + length)` for each pair, end to end."""
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def runs(*columns: np.ndarray) -> np.ndarray:
    """Offsets of the runs in which every column keeps its value."""
    edge = np.zeros(len(columns[0]) + 1, bool)
    edge[[0, -1]] = True
    for column in columns:
        edge[1:-1] |= column[1:] != column[:-1]
    return np.flatnonzero(edge)


def within_budget(offsets: np.ndarray, budget: int) -> Iterator[tuple[int, int]]:
    """Cut rows into chunks that cost at most `budget`. A row that costs more stands alone."""
    start = 0
    while start < len(offsets) - 1:
        stop = max(start + 1, int(np.searchsorted(offsets, offsets[start] + budget, "right")) - 1)
        yield start, stop
        start = stop

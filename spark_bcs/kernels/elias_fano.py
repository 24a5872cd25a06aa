"""Sets in few bytes, with nothing lost: Elias-Fano coding, cut at a whole byte. docs/format.md has the layout.

Once sorted, a set's elements differ little in their high bytes, so those are stored as gaps, in unary.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_bcs.kernels.ragged import Ragged, offsets_of

_HEADER = np.dtype([("size", "<u4"), ("width", "u1")])


def encode(sets: Ragged) -> pa.Array:
    values = sets.values.copy()
    for start, stop in zip(sets.offsets[:-1].tolist(), sets.offsets[1:].tolist()):
        values[start:stop].sort()  # many times faster than one sort by row and value
    ordered = Ragged(sets.offsets, values)
    widths = _best_widths(ordered)
    groups = _grouped(widths)
    pieces = [_encoded(_rows(ordered, rows), int(widths[rows[0]])) for rows in groups]
    return _in_first_order(pieces, groups)


def decode(coded: pa.Array) -> Ragged:
    """Each row's elements, in ascending order."""
    rows = Ragged.from_binary(coded)
    widths = rows.values[rows.offsets[:-1] + _HEADER.fields["width"][1]]  # type: ignore[index]
    groups = _grouped(widths)
    pieces = [_decoded(_rows(rows, some), int(widths[some[0]])).to_binary() for some in groups]
    return Ragged.from_binary(_in_first_order(pieces, groups), np.uint64)


def _grouped(widths: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(widths == width) for width in np.unique(widths)]


def _rows(ragged: Ragged, rows: np.ndarray) -> Ragged:
    """Arrow copies a row at a time, where NumPy would index each value."""
    return (
        ragged if len(rows) == ragged.rows else Ragged.from_binary(ragged.to_binary().take(rows), ragged.values.dtype)
    )


def _in_first_order(pieces: list[pa.Array], groups: list[np.ndarray]) -> pa.Array:
    if len(pieces) < 2:
        return pieces[0] if pieces else pa.array([], pa.binary())
    return pa.concat_arrays(pieces).take(np.argsort(np.concatenate(groups)))


def _largest(ordered: Ragged) -> np.ndarray:
    return np.where(ordered.lengths > 0, np.append(np.uint64(0), ordered.values)[ordered.offsets[1:]], np.uint64(0))


def _best_widths(ordered: Ragged) -> np.ndarray:
    """How many low bytes of each element to store as they are."""
    sizes, largest = ordered.lengths, _largest(ordered)
    costs = [sizes * width + ((largest >> np.uint64(8 * width)).astype(float) + sizes + 7) // 8 for width in range(8)]
    return np.argmin([*costs, sizes * 8.0], axis=0)


def _encoded(ordered: Ragged, width: int) -> pa.Array:
    sizes = ordered.lengths
    headers = np.empty(ordered.rows, _HEADER)
    headers["size"], headers["width"] = sizes, width
    lows = ordered.values.view(np.uint8).reshape(-1, 8)[:, :width]
    parts = [Ragged.of(np.ones_like(sizes), headers), Ragged(ordered.offsets * width, lows.reshape(-1))]
    if width < 8:
        shift = np.uint64(8 * width)
        offsets = offsets_of(((_largest(ordered) >> shift).astype(np.int64) + sizes + 7) // 8)
        bits = np.zeros(8 * offsets[-1], bool)
        bits[(ordered.values >> shift).view(np.int64) + _first_bits(offsets, ordered.offsets)] = True
        parts.append(Ragged(offsets, np.packbits(bits, bitorder="little")))
    return pc.binary_join_element_wise(*(part.to_binary() for part in parts), pa.scalar(b""))


def _first_bits(byte_offsets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """For each element, the bit that it would set if its high bytes were zero."""
    return np.arange(offsets[-1]) + np.repeat(8 * byte_offsets[:-1] - offsets[:-1], np.diff(offsets))


def _decoded(rows: Ragged, width: int) -> Ragged:
    starts = rows.offsets[:-1]
    sizes = rows.values[starts[:, None] + np.arange(4)].view("<u4").reshape(-1).astype(np.int64)
    cuts = np.column_stack([starts, starts + _HEADER.itemsize, starts + _HEADER.itemsize + sizes * width])
    parts = Ragged(np.append(cuts, rows.offsets[-1]), rows.values)
    lows, highs = (_rows(parts, np.arange(part, parts.rows, 3)) for part in (1, 2))
    offsets = offsets_of(sizes)
    values = np.zeros(offsets[-1], np.uint64)
    values.view(np.uint8).reshape(-1, 8)[:, :width] = lows.values.reshape(len(values), width)
    if width < 8:
        ones = np.flatnonzero(np.unpackbits(highs.values, bitorder="little").view(bool))
        values |= (ones - _first_bits(highs.offsets, offsets)).view(np.uint64) << np.uint64(8 * width)
    return Ragged(offsets, values)

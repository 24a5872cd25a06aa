"""JSON's and CSV's syntax for columns of strings. NumPy and Arrow do the work, so no task waits for the GIL."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_bcs.kernels.ragged import Ragged

Insertions = tuple[np.ndarray, np.ndarray, pa.Array]  # bytes; places in them, in order; and what goes in at each
_CHUNK_BYTES = 1 << 20  # an insertion takes many times its size meanwhile
_QUOTE, _BACKSLASH, _BRACE = b'"\\}'
_EMPTY_OBJECT = r"^\s*\{\s*\}"
_SHORT_ESCAPES = dict(zip(b'"\\\b\f\n\r\t', '"\\bfnrt'))
_ESCAPES = ["\\" + _SHORT_ESCAPES.get(byte, f"u{byte:04X}") for byte in range(128)]
# An escape's last character takes the byte's place, and the rest goes in before it.
_ESCAPE_STARTS = pa.array([one[:-1] for one in _ESCAPES])
_ESCAPE_ENDS = np.array([ord(one[-1]) for one in _ESCAPES], np.uint8)


def joined(*pieces: pa.Array | str, between: str = "") -> pa.Array:
    """Row by row. Null if a piece is."""
    return pc.binary_join_element_wise(*pieces, between)


def for_json(texts: pa.Array) -> pa.Array:
    def escapes(content: np.ndarray) -> Insertions:
        at = np.flatnonzero((content < 0x20) | (content == _QUOTE) | (content == _BACKSLASH))
        special = content[at]
        if len(at):
            content = content.copy()
            content[at] = _ESCAPE_ENDS.take(special)
        return content, at, _ESCAPE_STARTS.take(special)

    return joined('"', _escaped(texts, escapes), '"')


def for_csv(texts: pa.Array, needs_quotes: str) -> pa.Array:
    """The cells in which the pattern `needs_quotes` is found are quoted. Null is an empty cell."""

    def second_quotes(content: np.ndarray) -> Insertions:
        at = np.flatnonzero(content == _QUOTE)
        return content, at, pa.repeat('"', len(at))

    is_quoted = pc.match_substring_regex(texts, needs_quotes)
    return pc.if_else(is_quoted, joined('"', _escaped(texts, second_quotes), '"'), texts).fill_null("")


def spliced(objects: pa.Array, members: pa.Array) -> pa.Array:
    """JSON members, put in before each object's last brace."""
    rows = Ragged.from_binary(objects)
    braces = np.flatnonzero(rows.values == _BRACE)
    braces_before = np.searchsorted(braces, rows.offsets)
    assert np.diff(braces_before).all(), "a line has no closing brace"
    added = joined(pc.if_else(pc.match_substring_regex(objects, _EMPTY_OBJECT), "", ","), members)
    values, shifts = _inserted(rows.values, braces[braces_before[1:] - 1], added)
    return _strings(Ragged(rows.offsets + shifts, values))


def _escaped(texts: pa.Array, find: Callable[[np.ndarray], Insertions]) -> pa.Array:
    rows, pieces = Ragged.from_binary(texts), []
    offsets = rows.offsets.copy()
    for start in range(0, len(rows.values), _CHUNK_BYTES):
        content, at, added = find(rows.values[start : start + _CHUNK_BYTES])
        if len(at):
            content, shifts = _inserted(content, at, added)
            offsets += shifts[np.searchsorted(at, rows.offsets - start)]
        pieces.append(content)
    if offsets[-1] == rows.offsets[-1]:
        return texts
    return _strings(Ragged(offsets, np.concatenate(pieces)), texts.is_valid().to_numpy(zero_copy_only=False))


def _inserted(content: np.ndarray, at: np.ndarray, added: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The new bytes, and how many the insertions before each one, and then all, have added."""
    cuts = np.concatenate([[0], at, [len(content)]])
    longer = Ragged.from_binary(joined(_strings(Ragged(cuts, content)), pa.concat_arrays([added, pa.array([""])])))
    return longer.values, (longer.offsets - cuts)[:-1]


def _strings(rows: Ragged, valid: np.ndarray | None = None) -> pa.Array:
    return rows.to_binary(valid).view(pa.string())

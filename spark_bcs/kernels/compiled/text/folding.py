"""UTF-8 to folded UTF-8: NFKC, casefold, format characters dropped and token boundaries marked."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import allocating_helper, helper, kernel, u64
from spark_bcs.kernels.compiled.machine import BLOCK, fold_ascii_block, grown, i64, store_word, trailing_zeros
from spark_bcs.kernels.text import unicode
from spark_bcs.kernels.text.unicode import BREAK, LENGTH_BITS, Tables

_LENGTH_MASK = (1 << LENGTH_BITS) - 1
# The most that one input byte can turn into, in code points and in bytes (U+FDFA is the worst).
_POINTS_PER_BYTE, _BYTES_PER_BYTE = 6, 12


@helper
def decode(data: np.ndarray, at: int, end: int) -> tuple[int, int]:
    """A code point and its length. A byte that starts no valid sequence becomes a surrogate."""
    lead = i64(data[u64(at)])
    if lead < 0x80:
        return lead, 1
    length = 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
    if 0xC2 <= lead <= 0xF4 and at + length <= end:
        point, stray = lead & (0x7F >> length), 0
        for step in range(1, length):
            tail = i64(data[u64(at + step)]) ^ 0x80
            point, stray = point << 6 | tail & 0x3F, stray | tail >> 6
        least = 0x80 if length == 2 else 0x800 if length == 3 else 0x10000
        if stray == 0 and least <= point <= 0x10FFFF and not 0xD800 <= point <= 0xDFFF:
            return point, length
    return unicode.ESCAPED_BYTE + lead, 1


@helper
def _encode(point: int, out: np.ndarray, at: int) -> int:
    if point < 0x80:
        out[at] = point
        return at + 1
    length = 2 if point < 0x800 else 3 if point < 0x10000 else 4
    for step in range(length - 1, 0, -1):
        out[at + step] = 0x80 | point & 0x3F
        point >>= 6
    out[at] = (0xF00 >> length) & 0xFF | point
    return at + length


@helper
def _composite(first: int, second: int, tables: Tables) -> int:
    """The character that two compose to, or -1."""
    lead, vowel = first - unicode.LEAD_FIRST, second - unicode.VOWEL_FIRST
    if 0 <= lead < unicode.LEAD_COUNT and 0 <= vowel < unicode.VOWEL_COUNT:
        return unicode.HANGUL_FIRST + (lead * unicode.VOWEL_COUNT + vowel) * unicode.TAIL_COUNT
    syllable, tail = first - unicode.HANGUL_FIRST, second - unicode.TAIL_BASE
    if 0 <= syllable < unicode.HANGUL_COUNT and 0 < tail < unicode.TAIL_COUNT:
        return first + tail if syllable % unicode.TAIL_COUNT == 0 else -1
    pair, low, span = first << 32 | second, 0, len(tables.pairs)
    while span > 1:
        half = span >> 1
        low += half if tables.pairs[low + half] <= pair else 0
        span -= half
    return tables.composed[low] if tables.pairs[low] == pair else -1


@allocating_helper
def _order_marks(points: np.ndarray, count: int, combining: np.ndarray) -> None:
    """Sort each run of marks by class. A counting sort, since one run can fill a whole document."""
    start = 0
    while start < count:
        stop, ordered = start, True
        while stop < count and combining[points[stop]]:
            ordered &= stop == start or combining[points[stop - 1]] <= combining[points[stop]]
            stop += 1
        if not ordered:
            marks = points[start:stop].copy()
            place = np.zeros(257, np.int64)
            for mark in marks:
                place[combining[mark] + 1] += 1
            for mark_class in range(256):
                place[mark_class + 1] += place[mark_class]
            for mark in marks:
                points[start + place[combining[mark]]] = mark
                place[combining[mark]] += 1
        start = stop + 1


@helper
def _decompose(data: np.ndarray, at: int, end: int, points: np.ndarray, tables: Tables) -> int:
    count = 0
    while at < end:
        point, length = decode(data, at, end)
        at += length
        span = tables.decomposition[point]
        for step in range(max(span & _LENGTH_MASK, 1)):
            points[count] = tables.pool[(span >> LENGTH_BITS) + step] if span else point
            count += 1
    return count


@helper
def _compose(points: np.ndarray, count: int, tables: Tables) -> int:
    kept, starter, last_class = 0, -1, 0
    for index in range(count):
        point = i64(points[index])
        point_class = i64(tables.combining[point])
        if starter >= 0 and tables.joins[point] and (kept == starter + 1 or last_class < point_class):
            composite = _composite(i64(points[starter]), point, tables)
            if composite >= 0:
                points[starter] = composite
                continue
        if point_class == 0:
            starter = kept
        points[kept], last_class = point, point_class
        kept += 1
    return kept


@helper
def _separate(point: int, out: np.ndarray, at: int, tables: Tables) -> int:
    out[at] = tables.separator[point]
    if out[at] != unicode.ESCAPE:
        return at + 1
    for digit in range(unicode.ESCAPE_DIGITS):
        out[at + unicode.ESCAPE_DIGITS - digit] = unicode.ESCAPE_ZERO + (point >> 4 * digit & 15)
    return at + 1 + unicode.ESCAPE_DIGITS


@helper
def _emit(points: np.ndarray, count: int, out: np.ndarray, at: int, symbols: bool, tables: Tables) -> int:
    for index in range(count):
        span = tables.casefold[points[index]]
        for step in range(max(span & _LENGTH_MASK, 1)):
            point = i64(tables.pool[(span >> LENGTH_BITS) + step] if span else points[index])
            kind = tables.kind[point]
            if kind == unicode.WORD or (symbols and kind == unicode.SYMBOL):
                at = _encode(point, out, at)
            elif kind == unicode.STANDALONE:
                out[at] = BREAK
                at = _encode(point, out, at + 1) + 1
                out[at - 1] = BREAK
            elif kind != unicode.FORMAT and not symbols:
                at = _separate(point, out, at, tables)
    return at


@helper
def _fold_lone_characters(
    data: np.ndarray, read: int, end: int, out: np.ndarray, write: int, tables: Tables
) -> tuple[int, int]:
    """Fold by table, up to the first character that needs its neighbours or until `out` is nearly full."""
    last_read, last_write = read, write
    while read < end and write + BLOCK <= len(out):
        if data[u64(read)] < 0x80 and read + BLOCK <= len(data):
            count = min(trailing_zeros(fold_ascii_block(data, read, out, write)), end - read)
            read, write = read + count, write + count
            last_read, last_write = read - 1, write - 1
            continue
        point, length = decode(data, read, end)
        if tables.joins[u64(point)]:
            return last_read, last_write
        if point >= len(tables.quick) or tables.quick[u64(point)] >> u64(56) == unicode.NOT_QUICK:
            break
        last_read, last_write = read, write
        store_word(out, write, tables.quick[u64(point)])
        read, write = read + length, write + i64(tables.quick[u64(point)] >> u64(56))
    else:
        if read < end:  # the next character may yet join the last one
            return last_read, last_write
    return read, write


@kernel
def fold_text(offsets: np.ndarray, data: np.ndarray, symbols: bool, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """With `symbols`, separators are not marked: spaces are dropped and the others are kept."""
    folded_offsets = np.zeros(len(offsets), np.int64)
    out = np.empty(len(data) + len(data) // 8 + 4 * BLOCK, np.uint8)
    points = np.empty(256, np.int32)
    write = 0
    for row in range(len(offsets) - 1):
        read, end = offsets[row], offsets[row + 1]
        while read < end:
            if not symbols:
                read, write = _fold_lone_characters(data, read, end, out, write, tables)
                if read == end:
                    break
            stop = read + decode(data, read, end)[1]
            while stop < end:
                point, length = decode(data, stop, end)
                if not tables.joins[point]:
                    break
                stop += length
            needed = write + (stop - read) * _BYTES_PER_BYTE + 2 * BLOCK
            if needed > len(out):
                out = grown(out, write, needed)
            if (stop - read) * _POINTS_PER_BYTE > len(points):
                points = np.empty((stop - read) * _POINTS_PER_BYTE, np.int32)
            count = _decompose(data, read, stop, points, tables)
            if count > 2 or tables.combining[points[0]]:
                _order_marks(points, count, tables.combining)
            write = _emit(points, _compose(points, count, tables), out, write, symbols, tables)
            read = stop
        folded_offsets[row + 1] = write
    return folded_offsets, out[:write]

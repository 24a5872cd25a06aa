"""UTF-8 to folded UTF-8. ASCII goes through a table of bytes; only the rest is decoded."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges
from spark_bcs.kernels.text import unicode
from spark_bcs.kernels.text.unicode import BREAK, GAP, LENGTH_BITS, Tables

_ASCII = bytes(GAP if byte == BREAK else byte for byte in range(256)).lower()
_LENGTHS = np.zeros(256, np.int8)
_LENGTHS[0xC2:0xE0], _LENGTHS[0xE0:0xF0], _LENGTHS[0xF0:0xF5] = 2, 3, 4
_LEAST = np.array([1 << 30, 0, 0x80, 0x800, 0x10000], np.int32)


def fold_text(offsets: np.ndarray, data: np.ndarray, symbols: bool, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    folded = np.frombuffer(data.tobytes().translate(_ASCII), np.uint8)
    slow = np.arange(len(data)) if symbols else np.flatnonzero(data >= 0x80)
    if not len(slow):
        return offsets, folded
    row_start = np.zeros(len(data) + 4, bool)
    row_start[offsets] = True
    starts, points, lengths = decode(data, slow, row_start)
    joins = tables.joins[points] & ~row_start[starts]

    # A character that joins may need the ASCII letter before it.
    after_ascii = np.flatnonzero(joins & (starts != np.append(-1, (starts + lengths)[:-1])))
    bases = starts[after_ascii] - 1
    starts, points = np.insert(starts, after_ascii, bases), np.insert(points, after_ascii, data[bases])
    lengths, joins = np.insert(lengths, after_ascii, 1), np.insert(joins, after_ascii, False)

    segments = Ragged(np.append(np.flatnonzero(~joins), len(points)), points)
    replacements = _fold_segments(segments, symbols, tables)
    consumed = np.diff(offsets_of(lengths)[segments.offsets])
    return _splice(offsets, folded, starts[segments.offsets[:-1]], consumed, replacements)


def decode(data: np.ndarray, places: np.ndarray, row_start: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, code point and length of each character at these places."""
    padded = np.append(data, np.zeros(3, np.uint8))
    starts = places[_LENGTHS[data[places]] > 0]
    lengths = _LENGTHS[data[starts]].astype(np.int32)
    points, valid = data[starts] & (0x7F >> lengths), np.ones(len(starts), bool)
    for step in range(1, lengths.max(initial=0)):
        tail, needed = padded[starts + step] ^ 0x80, step < lengths
        valid &= ~needed | (tail < 0x40) & ~row_start[starts + step]
        points = np.where(needed, points << 6 | tail, points)
    valid &= (points >= _LEAST[lengths]) & (points <= 0x10FFFF) & (points >> 11 != 0xD800 >> 11)
    if valid.all() and lengths.sum() == len(places):
        return starts, points, lengths
    alone = np.zeros(len(data), bool)
    alone[places] = True
    alone[ranges(starts[valid], lengths[valid])] = False
    singles = np.flatnonzero(alone)
    escaped = data[singles] + np.where(data[singles] < 0x80, 0, unicode.ESCAPED_BYTE)
    columns = ((starts, singles), (points, escaped), (lengths, np.ones(len(singles), np.int32)))
    starts, points, lengths = (np.concatenate([whole[valid], single]) for whole, single in columns)
    order = np.argsort(starts, kind="stable")
    return starts[order], points[order], lengths[order]


def _fold_segments(segments: Ragged, symbols: bool, tables: Tables) -> Ragged:
    """A segment is a character and those that join it."""
    first = segments.values[segments.offsets[:-1]]
    entries = tables.quick[np.minimum(first, len(tables.quick) - 1)]
    lengths = (entries >> np.uint64(56)).view(np.int64)
    general = np.flatnonzero(
        (segments.lengths > 1) | (first >= len(tables.quick)) | (lengths == unicode.NOT_QUICK) | symbols
    )
    lengths[general] = 0
    quick = entries.view(np.uint8).reshape(-1, 8)[np.arange(8, dtype=np.int8) < lengths.astype(np.int8)[:, None]]
    if not len(general):
        return Ragged.of(lengths, quick)
    decomposed = _mapped(segments.take(general), tables.decomposition, tables.pool)
    composed = _composed(_with_marks_in_order(decomposed, tables), tables)
    encoded = _encoded(_mapped(composed, tables.casefold, tables.pool), symbols, tables)
    values = np.insert(quick, np.repeat(offsets_of(lengths)[general], encoded.lengths), encoded.values)
    lengths[general] = encoded.lengths
    return Ragged.of(lengths, values)


def _mapped(rows: Ragged, spans: np.ndarray, pool: np.ndarray) -> Ragged:
    span = spans[rows.values].astype(np.int64)
    counts = np.maximum(span & (1 << LENGTH_BITS) - 1, 1)
    points = np.where(
        np.repeat(span > 0, counts), pool[ranges(span >> LENGTH_BITS, counts)], np.repeat(rows.values, counts)
    )
    return Ragged(offsets_of(counts)[rows.offsets], points.astype(np.int64))


def _with_marks_in_order(rows: Ragged, tables: Tables) -> Ragged:
    classes = tables.combining[rows.values]
    new_run = classes == 0
    new_run[rows.offsets[:-1]] = True
    return Ragged(rows.offsets, rows.values[np.argsort(np.cumsum(new_run) << 8 | classes, kind="stable")])


def _composed(rows: Ragged, tables: Tables) -> Ragged:
    """Each pass gives every starter the first character that it can take, so a few passes do."""
    while True:
        points, places = rows.values, np.arange(len(rows.values))
        classes = tables.combining[points]
        is_first = np.zeros(len(points), bool)
        is_first[rows.offsets[:-1]] = True
        anchor = np.maximum.accumulate(np.where((classes == 0) | is_first, places, 0))
        seconds = np.flatnonzero(tables.joins[points] & ~is_first)
        starters = anchor[seconds - 1]
        unblocked = (classes[starters] == 0) & ((starters == seconds - 1) | (classes[seconds - 1] < classes[seconds]))
        composites = _composites(points[starters], points[seconds], tables)
        chosen = np.flatnonzero(unblocked & (composites >= 0))
        chosen = chosen[np.diff(starters[chosen], prepend=-1) > 0]
        chosen = chosen[starters[chosen] != np.append(-1, seconds[chosen][:-1])]  # not one that is being taken
        if not len(chosen):
            return rows
        points[starters[chosen]] = composites[chosen]
        rows = Ragged(rows.offsets - np.searchsorted(seconds[chosen], rows.offsets), np.delete(points, seconds[chosen]))


def _composites(first: np.ndarray, second: np.ndarray, tables: Tables) -> np.ndarray:
    pairs = first << 32 | second
    place = np.minimum(np.searchsorted(tables.pairs, pairs), len(tables.pairs) - 1)
    found = np.where(tables.pairs[place] == pairs, tables.composed[place], -1)
    lead, vowel = first - unicode.LEAD_FIRST, second - unicode.VOWEL_FIRST
    opens = (lead >= 0) & (lead < unicode.LEAD_COUNT) & (vowel >= 0) & (vowel < unicode.VOWEL_COUNT)
    found[opens] = (unicode.HANGUL_FIRST + (lead * unicode.VOWEL_COUNT + vowel) * unicode.TAIL_COUNT)[opens]
    syllable, tail = first - unicode.HANGUL_FIRST, second - unicode.TAIL_BASE
    closes = (syllable >= 0) & (syllable < unicode.HANGUL_COUNT) & (tail > 0) & (tail < unicode.TAIL_COUNT)
    return np.where(closes & (syllable % unicode.TAIL_COUNT == 0), first + tail, found)


def _encoded(rows: Ragged, symbols: bool, tables: Tables) -> Ragged:
    points, kinds = rows.values, tables.kind[rows.values]
    standalone = kinds == unicode.STANDALONE
    spelled = (kinds == unicode.WORD) | standalone | (kinds == unicode.SYMBOL) & symbols
    lengths = np.searchsorted([0x80, 0x800, 0x10000], points, "right") + 1
    cells = np.full((len(points), 6), BREAK, np.uint8)
    cells[:, 1] = np.where(
        spelled, (0xF00 >> lengths) * (lengths > 1) & 0xFF | points >> 6 * (lengths - 1), tables.separator[points]
    )
    used = np.zeros(cells.shape, bool)
    used[:, 0] = used[:, 5] = standalone
    used[:, 1] = spelled | (kinds != unicode.FORMAT) & (not symbols)
    for step in range(1, 4):
        cells[:, 1 + step] = 0x80 | points >> 6 * np.maximum(lengths - 1 - step, 0) & 0x3F
        used[:, 1 + step] = spelled & (step < lengths)
    escaped = np.flatnonzero(~spelled & used[:, 1] & (cells[:, 1] == unicode.ESCAPE))
    digits = points[escaped, None] >> 4 * np.arange(unicode.ESCAPE_DIGITS)[::-1] & 15
    cells[escaped, 0], cells[escaped, 1:], used[escaped] = unicode.ESCAPE, unicode.ESCAPE_ZERO + digits, True
    return Ragged(offsets_of(used.sum(axis=1))[rows.offsets], cells[used])


def _splice(
    offsets: np.ndarray, folded: np.ndarray, starts: np.ndarray, consumed: np.ndarray, replacements: Ragged
) -> tuple[np.ndarray, np.ndarray]:
    growth = offsets_of(replacements.lengths - consumed)
    stays, from_table = np.ones(len(folded), bool), np.ones(len(folded) + growth[-1], bool)
    stays[ranges(starts, consumed)] = False
    targets = ranges(starts + growth[:-1], replacements.lengths)
    from_table[targets] = False
    out = np.empty(len(from_table), np.uint8)
    out[from_table], out[targets] = folded[stays], replacements.values
    return offsets + growth[np.searchsorted(starts, offsets)], out

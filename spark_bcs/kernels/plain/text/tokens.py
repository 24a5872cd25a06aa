"""Folded text to token hashes, and token hashes to shingle hashes."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.hashing import GOLDEN, mix
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges
from spark_bcs.kernels.text.unicode import BREAK, IN_TOKEN

_MASKS = np.array([2 ** (8 * count) - 1 for count in range(9)], np.uint64)


def hash_spans(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    padded = np.append(data, np.zeros(8, np.uint8))
    word_at = np.ndarray(len(data) + 1, np.uint64, padded, strides=(1,))
    first = word_at[starts]
    first &= _MASKS.take(lengths, mode="clip")
    first += GOLDEN
    hashes = mix(first)
    hashes += lengths.view(np.uint64) * GOLDEN
    long = np.flatnonzero(lengths > 8)
    more = Ragged.of((lengths[long] - 1) // 8, long)
    steps, owners = more.positions() + 1, long[more.owners()]
    words = word_at[starts[owners] + 8 * steps] & _MASKS.take(lengths[owners] - 8 * steps, mode="clip")
    hashes[long] += np.add.reduceat(mix(words + (steps + 1).view(np.uint64) * GOLDEN), more.offsets[:-1])
    return hashes


def hash_strings(offsets: np.ndarray, data: np.ndarray) -> np.ndarray:
    lengths = np.diff(offsets)
    return hash_spans(data, offsets[:-1], lengths) * (lengths > 0)


def _in_token(folded: np.ndarray) -> np.ndarray:
    return np.frombuffer(folded.tobytes().translate(IN_TOKEN.tobytes()), bool)


def token_spans(offsets: np.ndarray, folded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each token starts, and where it stops."""
    inside = np.pad(_in_token(folded), 1)
    edges = np.flatnonzero(inside[1:] != inside[:-1])
    through_a_row_end = np.unique(offsets[inside[offsets] & inside[offsets + 1]])
    edges = np.insert(edges, np.repeat(np.searchsorted(edges, through_a_row_end), 2), np.repeat(through_a_row_end, 2))
    return np.ascontiguousarray(edges[::2]), edges[1::2]


def word_hashes(offsets: np.ndarray, folded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts, stops = token_spans(offsets, folded)
    return np.searchsorted(starts, offsets), hash_spans(folded, starts, stops - starts)


def character_hashes(offsets: np.ndarray, folded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    in_token = _in_token(folded)
    starts = np.flatnonzero(in_token & (folded & 0xC0 != 0x80))
    hashes = hash_spans(folded, starts, np.searchsorted([0x80, 0xE0, 0xF0], folded[starts], "right") + 1)
    row_offsets = np.searchsorted(starts, offsets)
    after_gap = np.diff(offsets_of(~in_token & (folded != BREAK))[starts], prepend=0, append=0) > 0
    after_gap[row_offsets] = False
    space = hash_strings(np.array([0, 1]), np.array([32], np.uint8))
    return row_offsets + offsets_of(after_gap)[row_offsets], np.insert(hashes, np.flatnonzero(after_gap), space)


def window_hashes(offsets: np.ndarray, tokens: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths, width = np.diff(offsets), len(factors)
    sums, term = tokens * factors[0], np.empty_like(tokens)
    for position in range(1, min(width, len(tokens))):
        sums[:-position] += np.multiply(tokens[position:], factors[position], out=term[position:])
    short = np.flatnonzero((lengths > 0) & (lengths < width))
    rows = Ragged(offsets, tokens).take(short)
    sums[offsets[short]] = np.add.reduceat(rows.values * factors[rows.positions()], rows.offsets[:-1])
    counts = np.where(lengths < width, np.minimum(lengths, 1), lengths - width + 1)
    wanted = np.ones(len(tokens), bool)
    wanted[ranges(offsets[:-1] + counts, lengths - counts)] = False
    return offsets_of(counts), mix(sums[wanted])

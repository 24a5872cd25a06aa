"""Source code to token hashes. The bytes are taken as they are, so there is no folding."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel, u64
from spark_bcs.kernels.compiled.machine import BLOCK, bytes_among, trailing_zeros
from spark_bcs.kernels.compiled.text.folding import decode
from spark_bcs.kernels.compiled.text.tokens import CHUNK, ONES, append_places, hash_tokens
from spark_bcs.kernels.text import unicode


@helper
def _classified(data: np.ndarray, at: int, end: int, kinds: np.ndarray) -> tuple[np.uint64, np.uint64, np.uint64, int]:
    """Masks of a block: bytes of words, bytes of any token, and first bytes of lone characters. Then its length."""
    count = min(BLOCK, end - at)
    word = bytes_among(data, at, 97, 26) | bytes_among(data, at, 65, 26)
    word |= bytes_among(data, at, 48, 10) | bytes_among(data, at, 95, 1)
    wide = bytes_among(data, at, 128, 128)
    lone = ~(word | wide | bytes_among(data, at, 9, 5) | bytes_among(data, at, 28, 5))
    inside, step = word | lone, trailing_zeros(wide)
    while step < count:
        point, length = decode(data, at + step, end)
        if step + length > count:  # it goes with the next block
            count = step
            break
        own, kind = (ONES >> u64(64 - length)) << u64(step), kinds[u64(point)]
        if kind != unicode.SPACE:
            inside |= own
            word |= own if kind == unicode.WORD else u64(0)
            lone |= u64(kind != unicode.WORD) << u64(step)
        wide &= ~own
        step = trailing_zeros(wide)
    return word, inside, lone, count


@kernel
def code_hashes(offsets: np.ndarray, data: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    padded = np.empty(len(data) + BLOCK, np.uint8)
    for index in range(len(data)):
        padded[index] = data[index]
    token_offsets, hashes = np.zeros(len(offsets), np.int64), np.empty(len(data), np.uint64)
    starts, stops = np.empty(CHUNK, np.int64), np.empty(CHUNK, np.int64)
    edges, scratch = np.empty(2 * CHUNK, np.int64), np.empty(2 * CHUNK, np.int64)
    total = 0
    for row in range(len(offsets) - 1):
        at, end = offsets[row], offsets[row + 1]
        started, in_word, in_token = 0, u64(0), u64(0)
        while at < end:
            stopped = 0
            while at < end and started < CHUNK // 2:
                word, inside, lone, count = _classified(padded, at, end, kinds)
                within = ONES >> u64(BLOCK - count)
                first = lone | word & ~(word << u64(1) | in_word)
                after = (inside << u64(1) | in_token) & (first | ~inside)
                started = append_places(first & within, at, starts, started)
                stopped = append_places(after & within, at, stops, stopped)
                in_word, in_token = word >> u64(count - 1) & u64(1), inside >> u64(count - 1) & u64(1)
                at += count
            if at == end:
                stops[stopped], stopped = end, started
            for token in range(stopped):
                edges[u64(2 * token)], edges[u64(2 * token + 1)] = starts[u64(token)], stops[u64(token)]
            hash_tokens(padded, edges, stopped, hashes[total:], scratch)
            total += stopped
            starts[0], started = starts[stopped], started - stopped  # a token that is still open
        token_offsets[row + 1] = total
    return token_offsets, hashes[:total]

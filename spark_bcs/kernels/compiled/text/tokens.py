"""Folded text to token hashes, and token hashes to shingle hashes."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel, u64
from spark_bcs.kernels.compiled.machine import BLOCK, bytes_among, eight, load_word, mix, popcount, store_widened
from spark_bcs.kernels.hashing import GOLDEN
from spark_bcs.kernels.text.unicode import BREAK, IN_TOKEN

CHUNK = 1024  # values at a time, so that scratch arrays stay in the fastest cache
ONES = np.uint64(2**64 - 1)
# For each byte, the places of its set bits, one in each byte of a word.
_SET_BITS = np.array(
    [int.from_bytes(bytes(bit for bit in range(8) if byte >> bit & 1), "little") for byte in range(256)], np.uint64
)


@helper
def _cut(word: np.uint64, count: int) -> np.uint64:
    """The first `count` bytes, at least one."""
    return word & (ONES >> u64(64 - 8 * min(count, 8)))


@helper
def _leading_bytes(data: np.ndarray, at: int, count: int) -> np.uint64:
    """1 to 8 bytes as a little-endian word."""
    if at + 8 <= len(data):
        return _cut(load_word(data, at), count)
    word = u64(0)
    for step in range(count):
        word |= u64(data[at + step]) << u64(8 * step)
    return word


@helper
def _hash_words(data: np.ndarray, start: int, stop: int, skipped: int) -> np.uint64:
    """What a string's words add to its hash, but for the first `skipped`."""
    total, salt, at = u64(0), u64(skipped) * GOLDEN, start + 8 * skipped
    while at < stop:
        salt += GOLDEN
        total += mix(_leading_bytes(data, at, min(stop - at, 8)) + salt)
        at += 8
    return total


@helper
def _hash_bytes(data: np.ndarray, start: int, stop: int) -> np.uint64:
    if start == stop:
        return u64(0)
    first = mix(_leading_bytes(data, start, min(stop - start, 8)) + GOLDEN)
    return u64(stop - start) * GOLDEN + first + _hash_words(data, start, stop, 1)


@kernel
def hash_strings(offsets: np.ndarray, data: np.ndarray) -> np.ndarray:
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(hashes)):
        hashes[row] = _hash_bytes(data, offsets[row], offsets[row + 1])
    return hashes


@helper
def token_mask(folded: np.ndarray, at: int, count: int) -> np.uint64:
    """One bit for each of `count` bytes, set where the byte is part of a token."""
    if at + BLOCK <= len(folded):
        plain = bytes_among(folded, at, ord("a"), 26) | bytes_among(folded, at, ord("0"), 10)
        return (plain | bytes_among(folded, at, 128, 128)) & (ONES >> u64(BLOCK - count))
    mask = u64(0)
    for step in range(count):
        mask |= u64(IN_TOKEN[folded[at + step]]) << u64(step)
    return mask


@helper
def append_places(mask: np.uint64, first: int, places: np.ndarray, found: int) -> int:
    """Of the set bits, counted from `first`."""
    for step in range(0, BLOCK, 8):  # each store overshoots, so that nothing can be mispredicted
        byte = mask >> u64(step) & u64(255)
        store_widened(places, found, _SET_BITS[byte], first + step)
        found += popcount(byte)
    return found


@helper
def _find_edges(folded: np.ndarray, at: int, end: int, edges: np.ndarray, found: int) -> tuple[int, int]:
    """Append where tokens start and stop, in turn, until `end` or until `edges` is full."""
    inside = u64(found & 1)
    while at < end and found < CHUNK:
        mask = token_mask(folded, at, min(BLOCK, end - at))
        changes = mask ^ (mask << u64(1) | inside)
        inside = mask >> u64(BLOCK - 1)
        found = append_places(changes, at, edges, found)
        at += BLOCK
    if at >= end and found & 1:
        edges[found] = end
        found += 1
    return at, found


@helper
def hash_tokens(folded: np.ndarray, edges: np.ndarray, count: int, out: np.ndarray, scratch: np.ndarray) -> None:
    """`_hash_bytes` for each token. Most fit one word, so the rest get their other words afterwards."""
    while count and edges[2 * count - 1] + 8 > len(folded):  # too near the end to read whole words
        count -= 1
        out[count] = _hash_bytes(folded, edges[2 * count], edges[2 * count + 1])
    for token in range(count):
        start = edges[u64(2 * token)]
        length = edges[u64(2 * token + 1)] - start
        out[u64(token)], scratch[u64(CHUNK + token)] = load_word(folded, start), length
    longer = 0
    scratch[CHUNK + count : CHUNK + count + 8] = 0
    for first in range(0, count, 8):
        for step, length in enumerate(eight(scratch, CHUNK + first)):
            scratch[u64(longer)] = first + step
            longer += length > 8
    for token in range(count):
        length = scratch[u64(CHUNK + token)]
        out[u64(token)] = u64(length) * GOLDEN + mix(_cut(out[u64(token)], length) + GOLDEN)
    for index in range(longer):
        token = scratch[u64(index)]
        start, length = edges[u64(2 * token)], scratch[u64(CHUNK + token)]
        out[u64(token)] += mix(_cut(load_word(folded, start + 8), length - 8) + GOLDEN + GOLDEN)
        if length > 16:
            out[u64(token)] += _hash_words(folded, start, start + length, 2)


@kernel
def word_hashes(offsets: np.ndarray, folded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    token_offsets = np.zeros(len(offsets), np.int64)
    hashes = np.empty(len(folded) // 2 + len(offsets), np.uint64)
    edges, scratch = np.empty(CHUNK + 2 * BLOCK, np.int64), np.empty(2 * CHUNK, np.int64)
    count = 0
    for row in range(len(offsets) - 1):
        at, found = offsets[row], 0
        while at < offsets[row + 1]:
            at, found = _find_edges(folded, at, offsets[row + 1], edges, found)
            hash_tokens(folded, edges, found >> 1, hashes[count:], scratch)
            count += found >> 1
            edges[0] = edges[max(found - 1, 0)]  # a token that is still open
            found &= 1
        token_offsets[row + 1] = count
    return token_offsets, hashes[:count]


@kernel
def character_hashes(offsets: np.ndarray, folded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One hash for each character of a token, and that of a space where separators lie between two."""
    token_offsets = np.zeros(len(offsets), np.int64)
    hashes = np.empty(len(folded), np.uint64)
    space = mix(u64(32) + GOLDEN) + GOLDEN
    count = 0
    for row in range(len(offsets) - 1):
        at, gap = offsets[row], False
        while at < offsets[row + 1]:
            lead = folded[at]
            length = 1 if lead < 0x80 else 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
            if IN_TOKEN[lead]:
                if gap and count > token_offsets[row]:
                    hashes[count] = space
                    count += 1
                hashes[count] = _hash_bytes(folded, at, at + length)
                count, gap = count + 1, False
            elif lead != BREAK:
                gap = True
            at += length
        token_offsets[row + 1] = count
    return token_offsets, hashes[:count]


@kernel
def window_hashes(offsets: np.ndarray, tokens: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A hash for each `len(factors)` tokens in a row. A shorter row is one window."""
    window_offsets = np.zeros(len(offsets), np.int64)
    hashes = np.empty(len(tokens), np.uint64)
    sums = np.empty(CHUNK, np.uint64)
    for row in range(len(offsets) - 1):
        length = offsets[row + 1] - offsets[row]
        width = min(len(factors), length)
        windows = length - width + 1 if length else 0
        window_offsets[row + 1] = window_offsets[row] + windows
        for done in range(0, windows, CHUNK):
            read, count = offsets[row] + done, min(CHUNK, windows - done)
            # Running on into the next row is harmless, and spares the loops their scalar remainder.
            padded = min((count + 31) & ~31, len(tokens) - read - width + 1)
            for index in range(padded):
                sums[index] = tokens[u64(read + index)] * factors[0]
            for position in range(1, width):
                factor = factors[position]
                for index in range(padded):
                    sums[index] += tokens[u64(read + position + index)] * factor
            write = window_offsets[row] + done
            for index in range(padded):
                hashes[u64(write + index)] = mix(sums[index])
    return window_offsets, hashes[: window_offsets[-1]]

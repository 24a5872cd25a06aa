"""Folded text to token hashes, and token hashes to shingle hashes."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel
from spark_bcs.kernels.compiled.machine import BLOCK, load_word, mix, token_byte_mask, trailing_zeros, u64
from spark_bcs.kernels.hashing import GOLDEN
from spark_bcs.kernels.unicode import BREAK, GAP

_ONES = np.uint64(2**64 - 1)


@helper
def _leading_bytes(data: np.ndarray, at: int, count: int) -> np.uint64:
    """1 to 8 bytes as a little-endian word."""
    if at + 8 <= len(data):
        return load_word(data, at) & (_ONES >> u64(64 - 8 * count))
    word = u64(0)
    for step in range(count):
        word |= u64(data[at + step]) << u64(8 * step)
    return word


@helper
def _hash_bytes(data: np.ndarray, start: int, stop: int) -> np.uint64:
    total, salt = u64(stop - start) * GOLDEN, u64(0)
    while start < stop:
        salt += GOLDEN
        total += mix(_leading_bytes(data, start, min(stop - start, 8)) + salt)
        start += 8
    return total


@kernel
def hash_strings(offsets: np.ndarray, data: np.ndarray) -> np.ndarray:
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(hashes)):
        hashes[row] = _hash_bytes(data, offsets[row], offsets[row + 1])
    return hashes


@helper
def _token_mask(folded: np.ndarray, at: int, count: int) -> np.uint64:
    if at + BLOCK <= len(folded):
        return token_byte_mask(folded, at) & (_ONES >> u64(BLOCK - count))
    mask = u64(0)
    for step in range(count):
        mask |= u64(folded[at + step] > BREAK) << u64(step)
    return mask


@kernel
def word_hashes(offsets: np.ndarray, folded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    token_offsets = np.zeros(len(offsets), np.int64)
    hashes = np.empty(len(folded) // 2 + len(offsets), np.uint64)
    edges = np.empty(1024 + BLOCK + 2, np.int64)  # where tokens start and stop, in turn
    count = 0
    for row in range(len(offsets) - 1):
        at, end = offsets[row], offsets[row + 1]
        found, inside = 0, u64(0)
        while at < end:
            while at < end and found < 1024:
                mask = _token_mask(folded, at, min(BLOCK, end - at))
                changes = mask ^ (mask << u64(1) | inside)
                inside = mask >> u64(BLOCK - 1)
                while changes:
                    edges[u64(found)] = at + trailing_zeros(changes)
                    found += 1
                    changes &= changes - u64(1)
                at += BLOCK
            if at >= end and found & 1:
                edges[found] = end
                found += 1
            for token in range(found >> 1):
                hashes[u64(count + token)] = _hash_bytes(folded, edges[2 * token], edges[2 * token + 1])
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
            if lead > BREAK:
                if gap and count > token_offsets[row]:
                    hashes[count] = space
                    count += 1
                hashes[count] = _hash_bytes(folded, at, at + length)
                count, gap = count + 1, False
            gap |= lead == GAP
            at += length
        token_offsets[row + 1] = count
    return token_offsets, hashes[:count]


@kernel
def window_hashes(
    offsets: np.ndarray, tokens: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A hash for each `len(factors)` tokens in a row. A shorter row is one window."""
    window_offsets = np.zeros(len(offsets), np.int64)
    hashes = np.zeros(len(tokens), np.uint64)
    for row in range(len(offsets) - 1):
        length = offsets[row + 1] - offsets[row]
        width = min(len(factors), length)
        count = length - width + 1 if length else 0
        window_offsets[row + 1] = window_offsets[row] + count
        read, write = offsets[row], window_offsets[row]
        for position in range(width):
            factor = factors[position]
            for index in range(count):
                hashes[u64(write + index)] += tokens[u64(read + position + index)] * factor
    for index in range(window_offsets[-1]):
        hashes[index] = mix(hashes[index])
    return window_offsets, hashes[: window_offsets[-1]]

"""The signs between the tokens of folded text, as numbers to add to the tokens' hashes. docs/format.md has the rule."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel, u64
from spark_bcs.kernels.compiled.machine import BLOCK, bytes_among, i64, mix, popcount, trailing_zeros
from spark_bcs.kernels.compiled.text.tokens import ONES, token_mask
from spark_bcs.kernels.hashing import GOLDEN
from spark_bcs.kernels.text.signs import (
    ALWAYS,
    BANG,
    DASH,
    EQUALS,
    IN_NUMBER,
    IS_DIGIT,
    LINE_BREAK,
    MARGIN,
    MOST_REPEATS,
)
from spark_bcs.kernels.text.unicode import BREAK, ESCAPE, ESCAPE_DIGITS, ESCAPE_ZERO, GAP, IN_TOKEN


@helper
def _byte(text: np.ndarray, at: int) -> int:
    """Outside the text, a gap."""
    return i64(text[u64(at)]) if 0 <= at < len(text) else GAP


@helper
def _touches_token(byte: int) -> bool:
    return IN_TOKEN[byte] or byte == BREAK


@helper
def _is_minus(text: np.ndarray, at: int, gap_start: int, gap_stop: int) -> bool:
    before, after = _byte(text, at - 1), _byte(text, at + 1)
    if before == DASH or after == DASH:
        return False
    last, first = _byte(text, gap_start - 1), _byte(text, gap_stop)
    if IS_DIGIT[last] or IS_DIGIT[first] or (_touches_token(after) and not _touches_token(before)):
        return True
    has_longer_word = IN_TOKEN[_byte(text, gap_start - 2)] or IN_TOKEN[_byte(text, gap_stop + 1)]
    return IN_TOKEN[last] and IN_TOKEN[first] and not has_longer_word


@helper
def _escaped_point(text: np.ndarray, at: int) -> int:
    point = 0
    for step in range(1, ESCAPE_DIGITS + 1):
        point = point << 4 | _byte(text, at + step) - ESCAPE_ZERO
    return point


@helper
def _gap_hash(text: np.ndarray, start: int, stop: int) -> np.uint64:
    """0 for a gap without signs."""
    total, salt = u64(0), u64(0)
    previous = repeats = 0
    in_margin = start == 0
    for at in range(start, stop):
        point = _byte(text, at)
        in_margin |= LINE_BREAK[point]
        if MARGIN[point]:
            is_sign = not in_margin
        elif IN_NUMBER[point]:
            is_sign = IS_DIGIT[_byte(text, at + 1)]
        elif point == BANG:
            is_sign = IS_DIGIT[_byte(text, at - 1)] or _byte(text, at + 1) == EQUALS
        elif point == DASH:
            is_sign = _is_minus(text, at, start, stop)
        elif point == ESCAPE:
            is_sign, point = True, _escaped_point(text, at)
        else:
            is_sign = ALWAYS[point]
        if is_sign:
            repeats = repeats + 1 if point == previous else 1
            previous = point
            if repeats <= MOST_REPEATS:
                salt += GOLDEN
                total += mix(u64(point) + salt)
    return mix(total)


@helper
def _possible_signs(folded: np.ndarray, at: int, in_token: np.uint64) -> np.uint64:
    """A mask of the block that leaves out most of prose's separators: spaces, and full stops and commas."""
    if at + BLOCK >= len(folded):
        return ~in_token
    stops = bytes_among(folded, at, ord("."), 1) | bytes_among(folded, at, ord(","), 1)
    before_digit = bytes_among(folded, at + 1, ord("0"), 10)
    return bytes_among(folded, at, ord("!"), 94) & ~in_token & ~(stops & ~before_digit)


@kernel
def sign_hashes(offsets: np.ndarray, folded: np.ndarray, token_offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tokens that carry signs, in order, and what each adds to its hash."""
    tokens, hashes = np.empty(token_offsets[-1], np.int64), np.empty(token_offsets[-1], np.uint64)
    found = 0
    for row in range(len(offsets) - 1):
        if token_offsets[row] == token_offsets[row + 1]:
            continue
        text = folded[offsets[row] : offsets[row + 1]]
        tokens_begun, was_in_token, gap_stop = token_offsets[row], u64(0), 0
        for block in range(0, len(text), BLOCK):
            count = min(BLOCK, len(text) - block)
            in_token = token_mask(folded, offsets[row] + block, count)
            token_starts = in_token & ~(in_token << u64(1) | was_in_token)
            possible = _possible_signs(folded, offsets[row] + block, in_token) & (ONES >> u64(BLOCK - count))
            while possible:
                step = trailing_zeros(possible)
                possible &= possible - u64(1)
                if block + step < gap_stop:
                    continue
                gap_start = gap_stop = block + step
                while gap_start > 0 and not IN_TOKEN[text[gap_start - 1]]:
                    gap_start -= 1
                while gap_stop < len(text) and not IN_TOKEN[text[gap_stop]]:
                    gap_stop += 1
                added = _gap_hash(text, gap_start, gap_stop)
                token = tokens_begun + popcount(token_starts & ((u64(1) << u64(step)) - u64(1)))
                if gap_stop == len(text):
                    token, added = token - 1, mix(added)
                if added and found and tokens[found - 1] == token:
                    hashes[found - 1] += added
                elif added:
                    tokens[found], hashes[found] = token, added
                    found += 1
            tokens_begun += popcount(token_starts)
            was_in_token = in_token >> u64(BLOCK - 1)
    return tokens[:found], hashes[:found]

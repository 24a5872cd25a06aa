"""The signs between the tokens of folded text, as numbers to add to the tokens' hashes. docs/format.md has the rule."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.hashing import GOLDEN, mix
from spark_bcs.kernels.plain.text.tokens import token_spans
from spark_bcs.kernels.ragged import Ragged, runs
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

_BYTES = np.arange(256)
_POSSIBLE_SIGN = (ALWAYS | MARGIN | IN_NUMBER | np.isin(_BYTES, [DASH, BANG, ESCAPE])).tobytes()
_TOUCHES_TOKEN = IN_TOKEN | (_BYTES == BREAK)


def sign_hashes(offsets: np.ndarray, folded: np.ndarray, token_offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    places = np.flatnonzero(np.frombuffer(folded.tobytes().translate(_POSSIBLE_SIGN), bool))
    places = places[~IN_NUMBER[folded[places]] | IS_DIGIT[folded.take(places + 1, mode="clip")]]
    rows = np.searchsorted(offsets, places, "right") - 1
    has_tokens = token_offsets[rows] < token_offsets[rows + 1]
    places, rows = places[has_tokens], rows[has_tokens]
    if not len(places):
        return places, np.empty(0, np.uint64)

    starts, stops = token_spans(offsets, folded)
    following = np.searchsorted(starts, places)
    is_trailing = following == token_offsets[rows + 1]
    gap_starts = np.where(following == token_offsets[rows], offsets[rows], stops[following - 1])
    gap_stops = np.where(is_trailing, offsets[rows + 1], starts.take(following, mode="clip"))
    is_sign = _are_signs(folded, places, (gap_starts, gap_stops), (offsets[rows], offsets[rows + 1]))
    places, following, is_trailing = places[is_sign], following[is_sign], is_trailing[is_sign]

    firsts, hashes = _gap_hashes(_points_at(folded, places), gap_starts[is_sign])
    tokens = np.where(is_trailing, following - 1, following)[firsts]
    hashes = np.where(is_trailing[firsts], mix(hashes), hashes)
    by_token = runs(tokens)[:-1]
    return tokens[by_token], np.add.reduceat(hashes, by_token)


def _are_signs(
    folded: np.ndarray, places: np.ndarray, gaps: tuple[np.ndarray, np.ndarray], rows: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """`gaps` and `rows` have the start and the stop of those that each place is in."""

    def bytes_at(at: np.ndarray) -> np.ndarray:
        return np.where((rows[0] <= at) & (at < rows[1]), folded.take(at, mode="clip"), GAP)

    own, before, after = folded[places], bytes_at(places - 1), bytes_at(places + 1)
    last, first = bytes_at(gaps[0] - 1), bytes_at(gaps[1])
    has_longer_word = IN_TOKEN[bytes_at(gaps[0] - 2)] | IN_TOKEN[bytes_at(gaps[1] + 1)]
    is_minus = IS_DIGIT[last] | IS_DIGIT[first] | _TOUCHES_TOKEN[after] & ~_TOUCHES_TOKEN[before]
    is_minus |= IN_TOKEN[last] & IN_TOKEN[first] & ~has_longer_word
    breaks = np.flatnonzero(np.frombuffer(folded.tobytes().translate(LINE_BREAK.tobytes()), bool))
    in_margin = (gaps[0] == rows[0]) | (np.searchsorted(breaks, gaps[0]) < np.searchsorted(breaks, places))
    return (
        ALWAYS[own]
        | (own == ESCAPE)
        | MARGIN[own] & ~in_margin
        | IN_NUMBER[own] & IS_DIGIT[after]
        | (own == BANG) & (IS_DIGIT[before] | (after == EQUALS))
        | (own == DASH) & (before != DASH) & (after != DASH) & is_minus
    )


def _points_at(folded: np.ndarray, places: np.ndarray) -> np.ndarray:
    points = folded[places].astype(np.int64)
    escaped = np.flatnonzero(points == ESCAPE)
    digits = folded[places[escaped, None] + np.arange(1, ESCAPE_DIGITS + 1)].astype(np.int64) - ESCAPE_ZERO
    points[escaped] = digits @ 16 ** np.arange(ESCAPE_DIGITS)[::-1]
    return points


def _gap_hashes(points: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each sign's code point and gap: the place of each gap's first sign, and the gap's hash."""
    counted = np.flatnonzero(Ragged(runs(gaps, points), points).positions() < MOST_REPEATS)
    by_gap = Ragged(runs(gaps[counted]), points[counted].view(np.uint64))
    keys = mix(by_gap.values + (by_gap.positions() + 1).view(np.uint64) * GOLDEN)
    return counted[by_gap.offsets[:-1]], mix(np.add.reduceat(keys, by_gap.offsets[:-1]))

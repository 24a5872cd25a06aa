"""Unicode 15.1 tables. They ship with the package, so every Python version folds a text the same way."""

from __future__ import annotations

import functools
import io
import pkgutil
from typing import NamedTuple

import numpy as np

SYMBOL, SPACE, WORD, STANDALONE, FORMAT = range(5)

# Folded text has the UTF-8 of its tokens, and BREAK on both sides of a standalone character. Separators are ASCII:
# a dash becomes "-", another symbol ESCAPE and its code point in hex digits from "A" to "P", and the rest GAP.
# Those letters are free, since folding leaves no capitals.
GAP, BREAK = 0, 1
ESCAPE, ESCAPE_ZERO, ESCAPE_DIGITS = ord("Z"), ord("A"), 5
IN_TOKEN = np.array([byte >= 0x80 or chr(byte).isdigit() or chr(byte).islower() for byte in range(256)])
NOT_QUICK = 255
LENGTH_BITS = 5
ESCAPED_BYTE = 0xDC00

HANGUL_FIRST, HANGUL_COUNT = 0xAC00, 11172
LEAD_FIRST, LEAD_COUNT = 0x1100, 19
VOWEL_FIRST, VOWEL_COUNT = 0x1161, 21
TAIL_BASE, TAIL_COUNT = 0x11A7, 28


class Tables(NamedTuple):
    """Indexed by code point, but for `pool`, `pairs` and `composed`."""

    kind: np.ndarray
    separator: np.ndarray  # the first byte of what stands for a character that is in no token
    combining: np.ndarray
    joins: np.ndarray  # normalising may merge or swap this character with the one before it
    quick: np.ndarray  # a lone character's folded bytes, with their count in the top byte
    decomposition: np.ndarray  # start in `pool` << LENGTH_BITS | length, or 0 for no change
    casefold: np.ndarray  # likewise
    pool: np.ndarray
    pairs: np.ndarray  # first << 32 | second, sorted
    composed: np.ndarray


@functools.cache
def tables() -> Tables:
    stored = np.load(io.BytesIO(pkgutil.get_data(__package__, "unicode.npz") or b""))
    kind = stored["kind"]

    def spans(name: str, pool_start: int) -> np.ndarray:
        lengths = stored[f"{name}_length"]
        table = np.zeros(len(kind), np.int32)
        table[stored[f"{name}_from"]] = (pool_start + np.cumsum(lengths) - lengths) << LENGTH_BITS | lengths
        return table

    first, second, composed = stored["compositions"].astype(np.int64).T
    decomposed = stored["decomposition_to"]
    return Tables(
        kind=kind,
        separator=stored["separator"],
        combining=stored["combining"],
        joins=stored["joins"],
        quick=np.cumsum(stored["quick_steps"]),
        decomposition=spans("decomposition", 0),
        casefold=spans("casefold", len(decomposed)),
        pool=np.concatenate([decomposed, stored["casefold_to"]]),
        pairs=first << 32 | second,
        composed=composed.copy(),
    )

"""Whether two texts differ in symbols, such as operators. The punctuation of prose does not count."""

from __future__ import annotations

import re
import unicodedata

_WORD = re.compile(r"([^\W_]+)")
_OPERATORS = set("-*/%&\\#@[]{}_!")  # Unicode counts these as punctuation
_PROSE = re.compile(r"(?<=[^\W\d_])-(?=[^\W\d_])|-{2,}|!+(?![\w(=])")


def differ(first: str, second: str) -> bool:
    """At any place where both have the same two words."""
    texts = [unicodedata.normalize("NFKC", text).casefold() for text in (first, second)]
    if not _has_symbol(texts):
        return False
    texts = [_PROSE.sub(" ", text) for text in texts]
    if not _has_symbol(texts):
        return False
    one, other = map(_between_words, texts)
    return bool(one and other) and any(one[words] != other[words] for words in one.keys() & other.keys())


def _has_symbol(texts: list[str]) -> bool:
    return any(map(_is_symbol, set().union(*texts)))


def _between_words(text: str) -> dict[tuple[str, str], set[str]]:
    pieces = ["", *_WORD.split(text), ""]
    found: dict[tuple[str, str], set[str]] = {}
    for before, gap, after in zip(pieces[::2], pieces[1::2], pieces[2::2]) if len(pieces) > 3 else ():
        found.setdefault((before, after), set()).add("" if gap == " " else "".join(filter(_is_symbol, gap)))
    return found


def _is_symbol(character: str) -> bool:
    return character in _OPERATORS or unicodedata.category(character).startswith("S")

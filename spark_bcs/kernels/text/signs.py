"""Which ASCII characters of folded text can be signs. They are part of the stored format: see docs/format.md."""

from __future__ import annotations

import numpy as np


def _table(characters: str) -> np.ndarray:
    return np.isin(np.arange(256), list(characters.encode()))


ALWAYS = _table("$+<=^~*/%#&\\@()[]{}")
MARGIN = _table(">|")  # signs, but not before a line's first token, where mail and Markdown quote with them
IN_NUMBER = _table(".,:")  # signs before a digit
DASH, BANG, EQUALS = b"-!="
IS_DIGIT = _table("0123456789")
LINE_BREAK = _table("\n\r")
MOST_REPEATS = 3  # a longer run of one sign is a rule or a border, whose length means nothing

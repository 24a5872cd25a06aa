"""Write spark_bcs/kernels/text/unicode.npz. Needs Python 3.13 (Unicode 15.1) and the `regex` package.

The tables are part of the stored format: another Unicode version would change the shingles of some texts.
"""

from __future__ import annotations

import sys
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np
import regex

UNICODE_VERSION = "15.1.0"
TARGET = Path(__file__).parent.parent / "spark_bcs" / "kernels" / "text" / "unicode.npz"
SYMBOL, SPACE, WORD, STANDALONE, FORMAT = range(5)
QUICK_LIMIT = 0x20000
UNSPACED = regex.compile(r"[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}]")
DASHES = "\u2010\u2012\u2013\u2212"  # the hyphen, the figure dash, the en dash and the minus sign
CHARACTERS = [chr(point) for point in range(0x110000)]


def kind(character: str) -> int:
    category = unicodedata.category(character)
    # Bytes that are not UTF-8 decode to these surrogates. As letters they still tell texts apart.
    if "\udc80" <= character <= "\udcff":
        return WORD
    if category[0] in "LMN":
        return STANDALONE if UNSPACED.match(character) else WORD
    return FORMAT if category == "Cf" else SPACE if character.isspace() else SYMBOL


def separator(character: str) -> bytes:
    """What stands for it in folded text, if it is in no token. See spark_bcs/kernels/text/unicode.py."""
    if character in DASHES:
        return b"-"
    if character.isascii() and character != "\1":
        return character.encode()
    if unicodedata.category(character) in ("Sm", "Sc", "So") and character != "\ufffd":
        return b"Z" + bytes(ord("A") + int(digit, 16) for digit in f"{ord(character):05x}")
    return b"\0"


def decompose(character: str) -> str:
    # Hangul syllables stay whole: they would only be put together again.
    return character if "\uac00" <= character <= "\ud7a3" else unicodedata.normalize("NFKD", character)


def compositions() -> list[tuple[int, int, int]]:
    found = []
    for character in CHARACTERS:
        parts = unicodedata.decomposition(character).split()
        if len(parts) == 2 and parts[0][0] != "<" and unicodedata.normalize("NFC", character) == character:
            found.append((int(parts[0], 16), int(parts[1], 16), ord(character)))
    return sorted(found)


def quick_entry(character: str) -> int:
    """A lone character's folded bytes, with their count in the top byte; 255 there if they do not fit."""
    folded = b""
    for part in unicodedata.normalize("NFKC", character).casefold():
        encoded = part.encode("utf-8", "surrogatepass")
        folded += {WORD: encoded, STANDALONE: b"\1" + encoded + b"\1", FORMAT: b""}.get(kind(part), separator(part))
    return int.from_bytes(folded, "little") | len(folded) << 56 if len(folded) < 8 else 255 << 56


def mapping(name: str, convert: Callable[[str], str]) -> dict[str, np.ndarray]:
    changed = [character for character in CHARACTERS if convert(character) != character]
    return {
        f"{name}_from": np.array([ord(character) for character in changed], np.int32),
        f"{name}_length": np.array([len(convert(character)) for character in changed], np.int32),
        f"{name}_to": np.array([ord(part) for character in changed for part in convert(character)], np.int32),
    }


def main() -> None:
    if unicodedata.unidata_version != UNICODE_VERSION:
        sys.exit(f"this Python has Unicode {unicodedata.unidata_version}; the tables need {UNICODE_VERSION}")
    pairs = compositions()
    seconds = {second for _, second, _ in pairs} | set(range(0x1161, 0x1176)) | set(range(0x11A8, 0x11C3))
    leading = [decompose(character)[0] for character in CHARACTERS]
    quick = np.array([quick_entry(character) for character in CHARACTERS[:QUICK_LIMIT]], np.uint64)
    tables = {
        "kind": np.array([kind(character) for character in CHARACTERS], np.uint8),
        "separator": np.array([separator(character)[0] for character in CHARACTERS], np.uint8),
        "combining": np.array([unicodedata.combining(character) for character in CHARACTERS], np.uint8),
        "joins": np.array([unicodedata.combining(first) > 0 or ord(first) in seconds for first in leading]),
        "compositions": np.array(pairs, np.int32),
        "quick_steps": np.diff(quick, prepend=np.uint64(0)),  # differences compress far better
        **mapping("decomposition", decompose),
        **mapping("casefold", str.casefold),
    }
    np.savez_compressed(TARGET, **tables)  # type: ignore[arg-type]


if __name__ == "__main__":
    main()

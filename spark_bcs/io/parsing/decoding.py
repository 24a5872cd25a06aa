"""Bytes to text, by the file's byte-order mark, the user's word, or clear evidence."""

from __future__ import annotations

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

from spark_bcs.errors import InputError
from spark_bcs.io.parsing.records import Block, NeedsWholeFile

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[^\0-\x7f\udc80-\udcff]")
# Western text has its accented letters one by one. Cyrillic, Greek or CJK code pages have long runs.
_NOT_WESTERN = re.compile(rb"[\xc0-\xff]{4}|[\x80-\xff]{6}|[\x81\x8d\x8f\x90\x9d]")
NOT_UTF8 = "it has bytes that are not UTF-8; pass --encoding with the file's encoding"


class Text:
    """A block's text. Bytes that do not decode come through as surrogates, for `undecodable` to find."""

    def __init__(self, chunks: Iterator[bytes], block: Block, encoding: str | None) -> None:
        """Each chunk ends at the end of a line."""
        self._block, self._damaged = block, False
        self._raw = _Reader(self._as_utf8(chunks, encoding))

    def open(self, newline: str | None) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BufferedReader(self._raw, 1 << 20), "utf-8", "surrogateescape", newline)

    def undecodable(self, text: str) -> bool:
        return self._damaged and _UNDECODED.search(text) is not None

    def _as_utf8(self, chunks: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
        first = next(chunks, b"")
        mark = next((mark for mark in _MARKS if first.startswith(mark) and not self._block.start), b"")
        encoding = _MARKS[mark] if mark else encoding or _unmarked_utf16(first)
        chunks = itertools.chain([first[len(mark) :]], chunks)
        if encoding is None:
            for chunk in chunks:
                if not chunk.isascii():
                    encoding, chunks = self._guess(chunk), itertools.chain([chunk], chunks)
                    break
                yield chunk
        if codecs.lookup(encoding or "utf-8").name in ("utf-8", "utf-8-sig"):
            for chunk in chunks:
                self._damaged = self._damaged or not _is_utf8(chunk)
                yield chunk
        else:
            yield from self._transcoded(chunks, str(encoding))

    def _guess(self, chunk: bytes) -> str:
        if _DECODED.search(chunk.decode("utf-8", "surrogateescape")) and _mostly_utf8(chunk):
            return "utf-8"
        if _NOT_WESTERN.search(chunk):
            return "utf-8"  # its records are refused, with the flag that settles it
        if not self._block.whole:
            raise NeedsWholeFile
        self._block.notes.append("not UTF-8, so read as Windows-1252; if that is wrong, pass --encoding")
        return "cp1252"

    def _transcoded(self, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
        if not self._block.whole:
            raise NeedsWholeFile
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            for chunk in chunks:
                yield decoder.decode(chunk).encode()
            if decoder.getstate()[0] != b"\n":  # the byte added to a last line that had no end
                yield decoder.decode(b"", True).encode()
        except UnicodeError as error:
            reason = getattr(error, "reason", error)
            raise InputError(f"{self._block.name} is not {encoding} ({reason}); pass --encoding") from None


def _is_utf8(chunk: bytes) -> bool:
    try:
        return chunk.isascii() or bool(chunk.decode())
    except UnicodeDecodeError:
        return False


def _mostly_utf8(chunk: bytes) -> bool:
    """Windows-1252 forms a valid UTF-8 sequence only by rare chance."""
    text = chunk.decode("utf-8", "surrogateescape")
    return _is_utf8(chunk) or 20 * len(_DECODED.findall(text)) >= len(_UNDECODED.findall(text))


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0:64:2].count(0), start[1:64:2].count(0)
    if min(even, odd) == 0 and max(even, odd) > max(1, len(start[:64]) // 4):
        return "utf-16-be" if even else "utf-16-le"
    return None


class _Reader(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._left = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._left))
        buffer[:count], self._left = self._left[:count], self._left[count:]
        return count

"""Bytes to text, as UTF-8 unless the file's byte-order mark or the user says otherwise."""

from __future__ import annotations

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

from spark_bcs.errors import InputError
from spark_bcs.io.formats import records
from spark_bcs.io.formats.records import Block, NeedsWholeFile

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_PEEKED_BYTES, _MOST_PEEKS = 64, 8
NOT_UTF8 = "it has bytes that are not UTF-8; pass --encoding with the file's encoding, such as cp1252"


class NotTextError(InputError):
    """The file starts with a NUL. UTF-16 without its byte-order mark does, and would pass for UTF-8."""

    PROBLEM = "it starts with a NUL byte, so it is binary or UTF-16; pass --encoding, such as utf-16-le"


class Text:
    """A block's text. Bytes that do not decode come through as surrogates, for `undecodable` to find."""

    def __init__(self, chunks: Iterator[bytes], block: Block, encoding: str | None) -> None:
        """No chunk ends inside a UTF-8 character."""
        self._block, self._damaged, self._given = block, False, chunks
        self._chunks = self._as_utf8(filter(None, chunks), encoding)

    def peek(self) -> bytes:
        """The start of the text: past any blanks, and at least a few bytes if it has them."""
        seen: list[bytes] = []
        for chunk in self._chunks:
            seen.append(chunk)
            if len(seen) > _MOST_PEEKS or len(b"".join(seen).lstrip()) > _PEEKED_BYTES:
                break
        self._chunks = itertools.chain(seen, self._chunks)
        return b"".join(seen)

    def chunks(self) -> Iterator[bytes]:
        """As UTF-8. A line past the limit is refused before it is held."""
        done = open_bytes = 0
        for chunk in self._chunks:
            last = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r") + 1
            first = (chunk.find(b"\n") + 1 or chunk.find(b"\r") + 1) if last else len(chunk)
            if open_bytes + first > records.RECORD_BYTES:
                raise records.too_long(self._block, f"the line at byte {self._block.start + done - open_bytes:,}")
            done += len(chunk)
            open_bytes = len(chunk) - last if last else open_bytes + len(chunk)
            yield chunk

    def open(self, newline: str | None, *, by_line: bool = True) -> io.TextIOWrapper:
        """Unless it is read `by_line`, the caller bounds what it holds."""
        raw = _Reader(self._noting_damage(self.chunks() if by_line else self._chunks))
        return io.TextIOWrapper(io.BufferedReader(raw, 1 << 20), "utf-8", "surrogateescape", newline)

    def open_bytes(self) -> IO[bytes]:
        """As they are in the file."""
        return io.BufferedReader(_Reader(self._given), 1 << 20)

    def _noting_damage(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self._damaged = self._damaged or not is_utf8(chunk)
            yield chunk

    def undecodable(self, text: str) -> bool:
        return self._damaged and _UNDECODED.search(text) is not None

    def _as_utf8(self, chunks: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
        first = next(chunks, b"")
        bom = next((bom for bom in _BOMS if first.startswith(bom) and not self._block.start), b"")
        encoding = _BOMS[bom] if bom else encoding
        if encoding is None and b"\0" in first[:2] and not self._block.start:
            raise NotTextError(f"{self._block.name}, line 1: {NotTextError.PROBLEM}")
        chunks = itertools.chain([first[len(bom) :]], chunks)
        if codecs.lookup(encoding or "utf-8").name in ("utf-8", "utf-8-sig"):
            yield from chunks
        else:
            yield from self._transcoded(chunks, str(encoding))

    def _transcoded(self, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
        if not self._block.whole:
            raise NeedsWholeFile
        decoder, line = codecs.getincrementaldecoder(encoding)(), 1
        try:
            for chunk in chunks:
                text = decoder.decode(chunk)
                line += text.count("\n")
                yield text.encode()
            if decoder.getstate()[0] != b"\n":  # the byte that Spark's reader adds to a last line that had no end
                yield decoder.decode(b"", True).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].decode(encoding, "replace").count("\n")
            raise InputError(
                f"{self._block.name}, line {line:,}: it has bytes that are not {encoding}; "
                "pass --encoding with the file's encoding"
            ) from None


def is_utf8(chunk: bytes) -> bool:
    """Arrow checks several times as fast as Python decodes."""
    buffers = [None, pa.py_buffer(np.array([0, len(chunk)], np.int64)), pa.py_buffer(chunk)]
    try:
        pa.Array.from_buffers(pa.large_string(), 1, buffers).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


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

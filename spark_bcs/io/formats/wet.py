"""Common Crawl's WET files: WARC records, of which each of type "conversion" has a page's text."""

from __future__ import annotations

import base64
import hashlib
import itertools
from collections.abc import Iterator
from typing import IO

from spark_bcs.errors import InputError
from spark_bcs.io.formats import records
from spark_bcs.io.formats.decoding import NOT_UTF8, Text
from spark_bcs.io.formats.records import Block, Dialect, Record

COLUMNS = ("id", "url", "date", "text")
_HEADERS = ("warc-record-id", "warc-target-uri", "warc-date")
_HEADER_BYTES = 1 << 20


def parse_wet(text: Text, block: Block, dialect: Dialect) -> Iterator[Record]:
    """Records are numbered from 1. After a wrong length there is no telling where the next one starts."""
    stream = text.open_bytes()
    for number in itertools.count(1):
        headers = _headers(stream, block, number)
        if headers is None:
            return
        length, kind = headers.get("content-length", ""), headers.get("warc-type")
        if not (length.isascii() and length.isdigit() and len(length) < 20):
            raise _broken(block, number, "it has no Content-Length")
        if int(length) > records.RECORD_BYTES:
            raise records.too_long(block, f"record {number:,}")
        if kind == "response":
            raise InputError(
                f"{block.name} has raw pages (record {number:,}); extract their text, or take the WET file"
            )
        content = stream.read(int(length))
        if len(content) < int(length) or stream.readline(2) not in (b"\r\n", b"\n"):
            raise _broken(block, number, "it does not end where its Content-Length says")
        if not _has_digest(content, headers.get("warc-block-digest", "")):
            raise _broken(block, number, "it does not have its WARC-Block-Digest")
        if kind == "conversion":
            try:
                page = content.decode(dialect.encoding or "utf-8")
                yield Record(number, [*(headers.get(name) for name in _HEADERS), page])  # type: ignore[list-item]
            except UnicodeError:
                yield Record(number, [content.decode("utf-8", "surrogateescape")], NOT_UTF8)


def _has_digest(content: bytes, labelled: str) -> bool:
    """True too where there is none to check. Common Crawl writes "sha1:" and Base32, and others hexadecimal."""
    algorithm, _, expected = labelled.lower().partition(":")
    if algorithm not in ("sha1", "sha256", "sha512", "md5"):
        return True
    digest = hashlib.new(algorithm, content, usedforsecurity=False).digest()
    spellings = (base64.b32encode(digest), base64.b16encode(digest), base64.b64encode(digest))
    return expected.rstrip("=") in (one.decode().lower().rstrip("=") for one in spellings)


def _headers(stream: IO[bytes], block: Block, number: int) -> dict[str, str] | None:
    room, line = _HEADER_BYTES, b"\n"
    while line.isspace() and room:
        line = stream.readline(room)
        room -= len(line)
    if not line:
        return None
    if not line.startswith(b"WARC/"):
        raise _broken(block, number, 'it does not start with "WARC/"')
    headers = {}
    while (line := stream.readline(room)) not in (b"\r\n", b"\n"):
        if not line:
            raise _broken(block, number, "its header never ends")
        room -= len(line)
        name, _, value = line.decode("utf-8", "backslashreplace").partition(":")
        headers[name.lower()] = value.strip()
    return headers


def _broken(block: Block, number: int, problem: str) -> InputError:
    return InputError(
        f"{block.name} is damaged or cut off at record {number:,}: {problem}; fetch it again, or remove it"
    )

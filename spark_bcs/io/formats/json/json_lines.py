"""JSON as lines, one record in each, whether the file has it so or as an array or indented objects."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_bcs.io.formats.decoding import Text
from spark_bcs.io.formats.json import json_documents
from spark_bcs.io.formats.records import DEEPEST_RECORD, Block, NeedsWholeFile
from spark_bcs.io.formats.unpacking import CHUNK_BYTES

STRING = r'"[^"\\]*(?:\\.[^"\\]*)*"'
_STRING_OR_BREAK = re.compile(rf"({STRING})|[\r\n]\s*", re.DOTALL)
_SPANS_LINES = re.compile(rb"\s*(\[|\{[ \t]*[\r\n])")
_NOT_STRUCTURE = bytes(byte for byte in range(256) if byte not in b'"[]{}')
_NEWLINE, _RETURN, _OPEN, _CLOSE = b"\n\r{}"


class Lines(NamedTuple):
    """`ends` are the places of the line feeds in `content`, and `first` is the first line's number."""

    content: bytes
    ends: np.ndarray
    first: int

    @classmethod
    def of(cls, content: bytes, first: int) -> Lines:
        return cls(content, np.flatnonzero(np.frombuffer(content, np.uint8) == _NEWLINE), first)

    @property
    def starts(self) -> np.ndarray:
        return np.append(0, self.ends[:-1] + 1)

    def in_pieces(self, most: int) -> Iterator[Lines]:
        for at, start in zip(range(0, len(self.ends), most), self.starts[::most]):
            ends = self.ends[at : at + most]
            yield Lines(self.content[start : ends[-1] + 1], ends - start, self.first + at)

    def cut_at(self, count: int) -> tuple[Lines, Lines]:
        end = self.ends[:count][-1] + 1
        first, rest = self.content[:end], self.content[end:]
        return Lines(first, self.ends[:count], self.first), Lines(rest, self.ends[count:] - end, self.first + count)

    def each(self) -> Iterator[tuple[int, bytes]]:
        """Those that are not blank, with their numbers. Files that were joined end to end keep their BOMs."""
        numbered = enumerate(self.content.split(b"\n"), self.first)
        unmarked = ((number, line.removeprefix(b"\xef\xbb\xbf")) for number, line in numbered if line)
        return ((number, line) for number, line in unmarked if line and not line.isspace())

    def objects(self) -> np.ndarray | None:
        """The places of the lines that are not empty, if each of those is in braces. No value then spans lines."""
        data, starts = np.frombuffer(self.content, np.uint8), self.starts
        stops = np.where(data[self.ends - 1] == _RETURN, self.ends - 1, self.ends)
        filled = np.flatnonzero(stops > starts)
        return filled if ((data[starts[filled]] == _OPEN) & (data[stops[filled] - 1] == _CLOSE)).all() else None

    def as_array(self, places: np.ndarray) -> pa.Array:
        offsets = np.append(np.column_stack([self.starts, self.ends]), len(self.content)).astype(np.int32)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self.content)]
        return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers).take(2 * places)

    def nests_too_deep(self) -> bool:
        openings = np.flatnonzero(np.frombuffer(self.content, np.uint8) | 32 == _OPEN)
        suspects = np.flatnonzero(np.diff(np.searchsorted(openings, self.ends), prepend=0) > DEEPEST_RECORD)
        spans = zip(self.starts[suspects], self.ends[suspects])
        return any(nests_too_deep(self.content[start:stop]) for start, stop in spans)


def nests_too_deep(line: bytes) -> bool:
    if len(line) <= DEEPEST_RECORD or line.count(b"[") + line.count(b"{") <= DEEPEST_RECORD:
        return False
    structure = line.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    brackets = np.frombuffer(b"".join(structure.split(b'"')[::2]), np.uint8)
    return bool(np.cumsum(np.where(brackets | 32 == _OPEN, np.int8(1), np.int8(-1))).max(initial=0) > DEEPEST_RECORD)


def lines_of(text: Text, block: Block, path: Sequence[str]) -> Iterator[Lines]:
    """They are counted in `block.lines`. Records that span lines are numbered as if each were one.

    `path` is that of --records.
    """
    opening = b"" if block.start else text.peek()
    if path or _SPANS_LINES.match(opening):
        if not block.whole:
            raise NeedsWholeFile
        chunks = _joined_up(map(_on_one_line, json_documents.records_in(text, block, path)))
    elif b"\n" not in opening[:-1] and b"}\r{" in opening:
        chunks = _at_line_ends(chunk.replace(b"\r", b"\n") for chunk in text.chunks())
    else:
        chunks = _at_line_ends(text.chunks())
    for chunk in chunks:
        lines = Lines.of(chunk, block.lines + 1)
        block.lines += len(lines.ends)
        yield lines


def _at_line_ends(chunks: Iterator[bytes]) -> Iterator[bytes]:
    carried: list[bytes] = []
    for chunk in chunks:
        end = chunk.rfind(b"\n") + 1
        if end:
            yield b"".join([*carried, memoryview(chunk)[:end]])
            carried = []
        carried.append(chunk[end:])
    if any(carried):
        yield b"".join([*carried, b"\n"])


def _joined_up(lines: Iterator[str]) -> Iterator[bytes]:
    waiting, size = [], 0
    for line in itertools.chain(lines, [None]):
        if line is not None:
            waiting.append(f"{line}\n")
            size += len(line)
        if waiting and (line is None or size > CHUNK_BYTES):
            yield "".join(waiting).encode("utf-8", "surrogateescape")
            waiting, size = [], 0


def _on_one_line(record: str) -> str:
    if "\n" not in record:
        return record
    return _STRING_OR_BREAK.sub(lambda one: (one[1] or "").replace("\n", r"\n"), record)

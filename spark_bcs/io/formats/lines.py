"""Formats of plain lines: text, UCI bag of words, and LIBSVM."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from spark_bcs.errors import InputError
from spark_bcs.io.formats import records
from spark_bcs.io.formats.decoding import NOT_UTF8, NotTextError, Text
from spark_bcs.io.formats.records import Block, Dialect, Record, Records
from spark_bcs.io.formats.unpacking import CHUNK_BYTES

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_LIBSVM = re.compile(rf"([^\s:]*)(?:\s+qid:(\S+))?((?:(?:^|\s+)\d{{1,18}}:{_NUMBER})*)", re.ASCII)
_UCI = re.compile(r"\s*(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})\s*", re.ASCII)
_MOST_EMPTY = 100_000  # documents in a row; a wrong number must not make rows without end


def _record(text: Text, line: int, value: str) -> Record:
    return Record(line, [value], NOT_UTF8 if text.undecodable(value) else None)


def parse_text(text: Text, block: Block, dialect: Dialect) -> Iterator[Record | Records]:
    stream, first = text.open(newline=None), 1
    while chunk := stream.read(CHUNK_BYTES) + stream.readline():
        lines = chunk.removesuffix("\n").split("\n")
        if text.undecodable(chunk):
            yield from (_record(text, number, line) for number, line in enumerate(lines, first))
        else:
            cells = pa.ListArray.from_arrays(np.arange(len(lines) + 1, dtype=np.int32), pa.array(lines, pa.string()))
            yield Records(np.arange(len(lines)) + first, cells)
        first += len(lines)


def parse_whole_file(text: Text, block: Block, dialect: Dialect) -> Iterator[Record]:
    try:
        content = text.open(newline="", by_line=False).read(records.RECORD_BYTES + 1)
    except NotTextError:  # one bad record among a tree's files
        yield Record(1, [""], NotTextError.PROBLEM)
        return
    if len(content) > records.RECORD_BYTES:
        raise records.too_long(block, "the file")
    yield _record(text, 1, content)


def parse_libsvm(text: Text, block: Block, dialect: Dialect) -> Iterator[Record]:
    """Cells: label, query id, and the indices and values of the non-zero features, spaced."""
    for block.lines, line in enumerate(text.open(newline=None), 1):
        content = line.partition("#")[0].strip()
        found = _LIBSVM.fullmatch(content)
        if not found or text.undecodable(content):
            yield Record(block.lines, [line], 'it is not "label index:value index:value ..."')
        elif content:
            features = [feature.split(":") for feature in found[3].split()]
            indices, values = zip(*([pair for pair in features if float(pair[1])] or [("", "")]))
            yield Record(block.lines, [found[1], found[2], " ".join(indices), " ".join(values)])


def parse_uci(text: Text, block: Block, dialect: Dialect) -> Iterator[Record]:
    """Cells: a document's number, and its words and counts, spaced. A document with no word has a row too."""
    lines = ((number, line) for number, line in enumerate(text.open(newline=None), 1) if line.strip())
    header = [line.strip() for _, line in itertools.islice(lines, 3)]
    if len(header) < 3 or not all(re.fullmatch("[0-9]{1,18}", value) for value in header):
        raise InputError(f"{block.name} does not start with the three counts of a UCI file; check --format")
    documents, _, announced = map(int, header)
    current, first_line, entries = 1, 4, 0
    words: list[str] = []
    counts: list[str] = []

    def up_to(document: int) -> Iterator[Record]:
        if document - current > _MOST_EMPTY:
            raise InputError(
                f"{block.name} has no word for documents {current + 1:,} to {document - 1:,}; mend its counts"
            )
        for finished in range(current, document):
            yield Record(first_line, [str(finished), " ".join(words), " ".join(counts)])
            words.clear()
            counts.clear()

    for number, line in lines:
        entries += 1
        found = _UCI.fullmatch(line)
        if not found or not current <= int(found[1]) <= documents:
            yield Record(number, [line], f'it is not "document word count", with documents 1 to {documents} in order')
            continue
        if int(found[1]) > current:
            yield from up_to(int(found[1]))
            current, first_line = int(found[1]), number
        if int(found[3]):
            words.append(found[2])
            counts.append(found[3])
    if entries != announced:
        raise InputError(f"{block.name} announces {announced:,} entries and has {entries:,}; is it cut off?")
    yield from up_to(documents + 1)

"""Runs a format's parser over a file, or over a split of one."""

from __future__ import annotations

import dataclasses
import json
import zlib
from collections.abc import Callable, Iterator

import pyarrow as pa

from spark_bcs.io.formats import lines, wet
from spark_bcs.io.formats.csv import delimited
from spark_bcs.io.formats.decoding import Text
from spark_bcs.io.formats.json import json_survey
from spark_bcs.io.formats.records import Block, Dialect, NeedsWholeFile, Record, Records

PARSERS: dict[str, Callable[[Text, Block, Dialect], Iterator[Record | Records]]] = {
    "csv": delimited.parse_csv,
    "tsv": delimited.parse_tsv,
    "json": json_survey.survey_json,
    "text": lines.parse_text,
    "files": lines.parse_whole_file,
    "libsvm": lines.parse_libsvm,
    "uci": lines.parse_uci,
    "wet": wet.parse_wet,
}
# A row is a record, or else has the `summary` of a block: the Block as JSON.
PARSED = "name string, start long, layout long, line long, cells array<string>, problem string, summary string"
_BATCH_CHARACTERS = 1 << 23


def layout_key(header: list[str]) -> int:
    encoded = json.dumps(header).encode()
    return zlib.crc32(encoded) << 31 ^ zlib.adler32(encoded)


def parse_block(kind: str, dialect: Dialect, block: Block, chunks: Iterator[bytes]) -> Iterator[pa.RecordBatch]:
    """The block's records as rows of `PARSED`, and last its summary."""
    try:
        yield from _record_batches(kind, dialect, block, chunks)
    except NeedsWholeFile:
        block.needs_whole_file = True
    yield _batch(block, [Record(0, [])], json.dumps(dataclasses.asdict(block)))


def _record_batches(kind: str, dialect: Dialect, block: Block, chunks: Iterator[bytes]) -> Iterator[pa.RecordBatch]:
    waiting: list[Record] = []
    size = 0
    for record in PARSERS[kind](Text(chunks, block, dialect.encoding), block, dialect):
        if isinstance(record, Records):
            if waiting:
                yield _batch(block, waiting, None)
            waiting, size = [], 0
            block.bytes, block.lines = block.bytes + record.cells.nbytes, int(record.lines[-1])
            yield _of_arrays(
                block, pa.array(record.lines), record.cells, pa.nulls(len(record.lines), pa.string()), None
            )
            continue
        own = sum(map(len, filter(None, record.cells)))
        if record.problem:  # its bytes may be anything
            shown = record.cells[0].encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
            record = Record(record.line, [shown], record.problem)
        else:
            block.bytes += own
        block.lines = max(block.lines, record.line)
        waiting.append(record)
        size += 64 + own
        if size > _BATCH_CHARACTERS:
            yield _batch(block, waiting, None)
            waiting, size = [], 0
    if waiting:
        yield _batch(block, waiting, None)


def _batch(block: Block, records: list[Record], summary: str | None) -> pa.RecordBatch:
    line, cells, problem = zip(*records)
    arrays = pa.array(line, pa.int64()), pa.array(cells, pa.list_(pa.string())), pa.array(problem, pa.string())
    return _of_arrays(block, *arrays, summary)


def _of_arrays(block: Block, line: pa.Array, cells: pa.Array, problem: pa.Array, summary: str | None) -> pa.RecordBatch:
    same = {"name": block.name, "start": block.start, "layout": layout_key(block.header)}
    return pa.RecordBatch.from_pydict(
        {
            **{name: pa.repeat(value, len(line)) for name, value in same.items()},
            **{"line": line, "cells": cells, "problem": problem},
            "summary": pa.repeat(pa.scalar(summary, pa.string()), len(line)),
        }
    )

"""Runs a parser over each file in a task's stream of lines."""

from __future__ import annotations

import dataclasses
import itertools
import json
import zlib
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_bcs.io.parsing import delimited, json_records, lines
from spark_bcs.io.parsing.decoding import Text
from spark_bcs.io.parsing.records import Block, Dialect, Record
from spark_bcs.kernels.ragged import Ragged

PARSERS: dict[str, Callable[[Text, Block, Dialect], Iterator[Record]]] = {
    "csv": delimited.parse_csv,
    "tsv": delimited.parse_tsv,
    "json": json_records.parse_json,
    "text": lines.parse_text,
    "files": lines.parse_whole_file,
    "libsvm": lines.parse_libsvm,
    "uci": lines.parse_uci,
}
# A row is a record, or else has the `summary` of a block: the Block as JSON.
PARSED = "name string, start long, layout long, line long, cells array<string>, problem string, summary string"
_BATCH_CHARACTERS = 1 << 23


def layout_key(header: list[str]) -> int:
    encoded = json.dumps(header).encode()
    return zlib.crc32(encoded) << 31 ^ zlib.adler32(encoded)


def parse_blocks(batches: Iterable[pa.RecordBatch], kind: str, dialect: Dialect) -> Iterator[pa.RecordBatch]:
    """The input has name, start, whole and bytes: a row for each line, or each file if `kind` is files."""
    for key, pieces in itertools.groupby(_chunks(batches, b"" if kind == "files" else b"\n"), lambda piece: piece[0]):
        block = Block(*key)
        text = Text((chunk for _, chunk in pieces), block, dialect.encoding)
        waiting: list[Record] = []
        size = 0
        for record in PARSERS[kind](text, block, dialect):
            if record.problem:  # its bytes may be anything
                shown = record.cells[0].encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
                record = Record(record.line, [shown], record.problem)
            waiting.append(record)
            size += 64 + sum(map(len, filter(None, record.cells)))
            if size > _BATCH_CHARACTERS:
                yield _batch(block, waiting, None)
                waiting, size = [], 0
        if waiting:
            yield _batch(block, waiting, None)
        yield _batch(block, [Record(0, [])], json.dumps(dataclasses.asdict(block)))


def _chunks(batches: Iterable[pa.RecordBatch], ending: bytes) -> Iterator[tuple[tuple[str, int, bool], bytes]]:
    for batch in batches:
        if not batch.num_rows:
            continue
        name, start, whole, content = batch.columns
        changes = pc.or_(pc.not_equal(name[1:], name[:-1]), pc.not_equal(start[1:], start[:-1]))
        edges = [0, *(np.flatnonzero(changes.to_numpy(zero_copy_only=False)) + 1), batch.num_rows]
        nothing, separator = pa.scalar(b"", content.type), pa.scalar(ending, content.type)
        ended = Ragged.from_binary(pc.binary_join_element_wise(content, nothing, separator))
        for low, high in zip(edges, edges[1:]):
            yield (
                (name[low].as_py(), start[low].as_py(), whole[low].as_py()),
                ended.cut(low, high).values.tobytes(),
            )


def _batch(block: Block, records: list[Record], summary: str | None) -> pa.RecordBatch:
    line, cells, problem = zip(*records)
    same = {"name": block.name, "start": block.start, "layout": layout_key(block.header)}
    return pa.RecordBatch.from_pydict(
        {
            **{name: pa.repeat(value, len(records)) for name, value in same.items()},
            "line": pa.array(line, pa.int64()),
            "cells": pa.array(cells, pa.list_(pa.string())),
            "problem": pa.array(problem, pa.string()),
            "summary": pa.repeat(pa.scalar(summary, pa.string()), len(records)),
        }
    )

"""JSON as a DataFrame. The survey has found each field's type, and a second read parses the fields that are needed."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.errors import InputError
from spark_bcs.io.finding.listing import without_codec
from spark_bcs.io.formats.decoding import Text
from spark_bcs.io.formats.json import shapes
from spark_bcs.io.formats.json.json_rows import Typing, has_uneven_turns
from spark_bcs.io.formats.json.json_survey import PASS_THROUGH
from spark_bcs.io.formats.records import MOST_COLUMNS, Block, Dialect, too_wide
from spark_bcs.io.inputs import parsed
from spark_bcs.io.inputs.parsed import Parsed
from spark_bcs.io.inputs.sources import Sources
from spark_bcs.kernels.text import chat
from spark_bcs.names import first_names, matching_name, path_parts, plain_name

_MOST_INNER_FIELDS = 2000  # of one column


def read(
    sources: Sources, blocks: list[Block], malformed: DataFrame | None, dialect: Dialect, with_lines: bool
) -> Parsed:
    """`malformed` has the name, start and line of the records to leave out."""
    store, shape = sources.store, _shape_of(blocks, dialect)
    if dialect.records is None:
        _refuse_wrappers(blocks, dialect)
    typing = Typing(
        shape, [name for name, inner in shape.items() if has_uneven_turns(inner)], with_lines, dialect.records or ()
    )
    known: dict[tuple[str, int], tuple[Block, int, set[int]]] = {}
    before = dict.fromkeys((block.name for block in blocks), 0)
    for block in blocks:
        counts = Block(block.name, block.start, records=block.records, bytes=block.bytes)
        known[block.name, block.start] = counts, before[block.name], set()
        before[block.name] += block.lines
    for name, start, line in [] if malformed is None else malformed.collect():
        known[name, start][2].add(line)
    broadcast = store.engine.broadcast(known)

    def work(block: Block, chunks: Iterator[bytes]) -> Batches:
        surveyed, lines_before, skipped = broadcast.value.get((block.name, block.start), (None, 0, set()))
        for lines, *others in typing.rows(Text(chunks, block, dialect.encoding), block, surveyed, skipped):
            if len(lines):
                yield parsed.batch_of(block.name, [pc.add(lines, lines_before), *others])

    with sources.reading():
        records = sources.texts(work, parsed.schema_of(typing.types))
        records = parsed.held_and_balanced(store, records, len(blocks), sum(block.bytes for block in blocks))
    cells = [F.col(name) for name in records.columns[2:]]
    found = dict(zip(shape, cells))
    # Fields that were not parsed are there by name alone, for messages that list the columns.
    unparsed = {name: F.lit(None) for block in blocks[:1] for name in block.header if name not in found}
    return Parsed(
        records,
        {**found, **unparsed},
        _on_half_characters(blocks) if dialect.fields is None else [],
        files_lacking=functools.partial(_files_lacking, blocks, shape),
        stand_ins={**dict(zip(typing.chats, cells[len(shape) :])), **_inside_json(found, shape, dialect)},
        json_line=cells[-1] if with_lines else None,
    )


def _refuse_wrappers(blocks: list[Block], dialect: Dialect) -> None:
    """A file of one object whose documents are in an array would pass for one row, of a set of strings."""
    records = Counter[str]()
    for block in blocks:
        records[block.name] += block.records
    for block in blocks:
        is_lines = without_codec(block.name).lower().endswith((".jsonl", ".ndjson"))
        if records[block.name] != 1 or not block.records or block.is_array or is_lines:
            continue
        asked = _path(block.shape, dialect.documents[0])
        if asked == ["text"] and block.shape.get("text") == ["string"]:
            raise InputError(
                f"{block.name} is one object with a list of texts; save an object for each row, "
                "or pass --records . if it is one row"
            )
        for path in _arrays_of_records(block.shape):
            if asked[: len(path)] == path or not _has_field(block.shape, asked):
                column = f" --column {'.'.join(asked[len(path) :])}" if asked[: len(path)] == path != asked else ""
                raise InputError(
                    f'{block.name} is one object, whose field "{".".join(path)}" has a list of records; '
                    f"pass --records {'.'.join(path)}{column} to read those as the rows, "
                    "or --records . if the object is one row"
                )


def _arrays_of_records(shape: dict[str, Any]) -> Iterator[list[str]]:
    """The paths to arrays of objects, other than a conversation's turns."""
    for name, inner in shape.items():
        if isinstance(inner, dict):
            yield from ([name, *path] for path in _arrays_of_records(inner))
        elif isinstance(inner, list) and isinstance(inner[0], dict):
            is_turn = any(role in inner[0] and content in inner[0] for role, content in chat.TURN_FIELDS)
            if not is_turn:
                yield [name]


def _shape_of(blocks: list[Block], dialect: Dialect) -> dict[str, Any]:
    shape = functools.reduce(shapes.merged, (block.shape for block in blocks), None) or {}
    documents = first_names(dialect.documents)
    if dialect.fields is not None and not documents.isdisjoint(map(plain_name, shape)):
        wanted = documents | first_names(dialect.fields)
        shape = {name: inner for name, inner in shape.items() if plain_name(name) in wanted}
    if len(shape) > MOST_COLUMNS:
        raise too_wide("the input", len(shape), PASS_THROUGH)
    for name, inner in shape.items():
        if sum(1 for _ in shapes.nodes(inner)) > _MOST_INNER_FIELDS:
            shape[name] = shapes.MIXED
    for column in dialect.documents:
        _never_a_number(shape, _path(shape, column))
    return shape


def _path(shape: Any, column: str) -> list[str]:
    """A name is first a field's whole name, and failing that a path such as `meta.body`."""
    whole = matching_name(list(shape or {}), column)
    return [whole] if whole else path_parts(column)


def _never_a_number(shape: Any, path: list[str]) -> None:
    """A document that is NaN in every record is missing."""
    if path and isinstance(shape, dict) and path[0] in shape:
        if len(path) == 1 and shape[path[0]] == "nan":
            shape[path[0]] = None
        _never_a_number(shape[path[0]], path[1:])


def _inside_json(found: dict[str, Column], shape: dict[str, Any], dialect: Dialect) -> dict[str, Column]:
    """For a path that leads into an object which is held as its JSON."""
    inside = {}
    for column in dialect.documents:
        first, *rest = _path(shape, column) or [column]
        value, inner = found.get(first), shape.get(first)
        while value is not None and rest and isinstance(inner, dict):
            value, inner, rest = value[rest[0]], inner.get(rest[0]), rest[1:]
        if value is not None and rest and inner == shapes.MIXED:
            inside[column] = F.get_json_object(value, "$" + "".join(f"['{name}']" for name in rest))
    return inside


def _has_field(shape: Any, path: list[str]) -> bool:
    if isinstance(shape, list):
        return _has_field(shape[0], path)
    if not path or shape == shapes.MIXED:
        return True
    return isinstance(shape, dict) and path[0] in shape and _has_field(shape[path[0]], path[1:])


def _files_lacking(blocks: list[Block], shape: dict[str, Any], column: str) -> list[str]:
    """Those in which no record has the field."""
    path, filled = _path(shape, column), [block for block in blocks if block.shape is not None]
    return sorted({block.name for block in filled} - {block.name for block in filled if _has_field(block.shape, path)})


def _on_half_characters(blocks: list[Block]) -> list[str]:
    names = [block.name for block in blocks if block.half_characters]
    if not names:
        return []
    count = sum(block.half_characters for block in blocks)
    return [
        f'{count:,} record(s), as in {names[0]}, have half of a surrogate pair, which becomes "?"; '
        "--output-format jsonl keeps each line as it is"
    ]

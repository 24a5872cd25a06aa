"""The first read of JSON: the shape of its records, and those that are malformed."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from spark_bcs.io.formats.decoding import Text
from spark_bcs.io.formats.json import json_values, shapes
from spark_bcs.io.formats.json.json_lines import Lines, lines_of
from spark_bcs.io.formats.records import MOST_COLUMNS, Block, Dialect, Record, too_wide
from spark_bcs.names import first_names, plain_name

_LEARNING_LINES = 64
PASS_THROUGH = "pass --column and --output-format jsonl, which keeps each line as it is"


def survey_json(text: Text, block: Block, dialect: Dialect) -> Iterator[Record]:
    survey = _Survey(block, dialect)
    for chunk in lines_of(text, block, dialect.records or ()):
        block.bytes += len(chunk.content)
        if block.shape is None:
            first, chunk = chunk.cut_at(_LEARNING_LINES)
            yield from survey.carefully(first)
        for lines in chunk.in_pieces(json_values.rows_at_once(block.shape or {})):
            if not survey.quickly(lines):
                yield from survey.carefully(lines)


class _Survey:
    """`_wanted` is None while every field counts: either all are needed, or the document's is still to be chosen."""

    def __init__(self, block: Block, dialect: Dialect) -> None:
        self._block, self._dialect, self._checker = block, dialect, json_values.Checker()
        self._wanted: set[str] | None = None
        self._is_wanted = functools.lru_cache(1024)(lambda name: plain_name(name) in (self._wanted or ()))

    def _counts(self, name: str) -> bool:
        return self._wanted is None or self._is_wanted(name)

    def carefully(self, lines: Lines) -> Iterator[Record]:
        block = self._block
        for number, line in lines.each():
            try:
                if block.shape is None:
                    self._choose_fields(self._checker.decoded(line, lambda name: False).fields)
                fields, had_half = self._checker.decoded(line, self._counts)
            except json_values.Malformed as problem:
                yield Record(number, [line.strip().decode("utf-8", "surrogateescape")], str(problem))
                continue
            counted = fields if self._wanted is None else {name: fields[name] for name in filter(self._counts, fields)}
            block.shape = shapes.absorbed(block.shape, counted)
            if len(block.shape) > MOST_COLUMNS:
                self._narrow()
            block.records += 1
            block.half_characters += had_half

    def _narrow(self) -> None:
        """Past the limit, only the fields that the run needs are followed. If it needs all, the file is refused."""
        dialect, shape = self._dialect, self._block.shape
        if dialect.fields is None or first_names(dialect.documents).isdisjoint(map(plain_name, shape)):
            raise too_wide(self._block.name, len(shape), PASS_THROUGH)
        self._wanted = first_names([*dialect.documents, *dialect.fields])
        self._block.shape = {name: shape[name] for name in filter(self._counts, shape)}

    def _choose_fields(self, first: dict[str, Any]) -> None:
        dialect = self._dialect
        self._block.header, self._wanted = list(first)[: shapes.MOST_KEYS], None
        if dialect.fields is not None and not first_names(dialect.documents).isdisjoint(map(plain_name, first)):
            wanted = first_names([*dialect.documents, *dialect.fields])
            if not _has_objects(
                shapes.absorbed(None, {name: first[name] for name in first if plain_name(name) in wanted})
            ):
                self._wanted = wanted

    def quickly(self, lines: Lines) -> bool:
        """True if the lines add nothing to the shape."""
        shape, others = self._block.shape, "error"
        if shape is None:
            return False
        if self._wanted is not None:
            # pyarrow passes over unknown fields at every level or at none, and knows no spelling but the exact one.
            if _has_objects(shape) or lines.nests_too_deep():
                return False
            names = [*self._dialect.documents, *(self._dialect.fields or ())]
            names += [name.partition(".")[0] for name in names]
            spellings = [spelled for name in names for spelled in (name, name.lower(), name.upper(), name.title())]
            shape, others = {**dict.fromkeys(spellings), **shape}, "ignore"
        found = json_values.by_arrow(lines, shape, others=others)
        if found is None or not all(_fits(found[1][name].chunk(0), inner) for name, inner in shape.items()):
            return False
        self._block.records += len(found[0])
        return True


def _has_objects(shape: dict[str, Any]) -> bool:
    return any(isinstance(node, dict) for inner in shape.values() for node in shapes.nodes(inner))


def _fits(values: pa.Array, shape: Any) -> bool:
    """What the Arrow type alone leaves open."""
    if values.null_count == len(values):
        return True
    if isinstance(shape, dict):
        return all(map(_fits, values.flatten(), shape.values()))
    if isinstance(shape, list):
        return _fits(values.flatten(), shape[0])
    if shape in ("int", "double"):
        least, most = pc.min_max(values).as_py().values()
        return not (least <= -shapes.EXACT_IN_DOUBLE or most >= shapes.EXACT_IN_DOUBLE)
    return shape not in (None, "nan")

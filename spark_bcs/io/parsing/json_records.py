"""JSON Lines, JSON arrays and indented objects: one record's text at a time, and the shape of them all."""

from __future__ import annotations

import io
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from spark_bcs.errors import InputError
from spark_bcs.io.parsing.decoding import NOT_UTF8, Text
from spark_bcs.io.parsing.records import Block, Dialect, NeedsWholeFile, Record
from spark_bcs.names import matching_name

# A shape is None (only nulls so far), a name below, [shape] for an array, or {field: shape}.
# "nan" is Python's way to write a missing value of any type, so it gives way to every other shape.
_NUMBER_MERGES = {
    frozenset(["int", "long"]): "long",
    frozenset(["int", "decimal"]): "decimal",
    frozenset(["long", "decimal"]): "decimal",
    frozenset(["int", "double"]): "double",  # "int" fits a double exactly; a "long" would be rounded
}
_SCALARS = {str: "string", bool: "boolean", float: "double", type(None): None}
_BETWEEN = re.compile(r"[\s,]*")
_STRING = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"', re.DOTALL)
_TOKEN = re.compile(rf"({_STRING.pattern})(\s*:)?|[\[\]{{}}]|NaN", re.DOTALL)
_LONGEST_RECORD = 1 << 29


def shape_of(value: Any) -> Any:
    kind = type(value)
    if kind is dict:
        return {name: shape_of(item) for name, item in value.items()}
    if kind is list:
        if value and set(map(type, value)) == {int}:
            value = [min(value), max(value)]
        merged = None
        for item in value:
            merged = merge_shapes(merged, shape_of(item))
        return [merged]
    if kind is int:
        if abs(value) <= 2**53:
            return "int"
        return "long" if -(2**63) <= value < 2**63 else "decimal" if abs(value) < 10**38 else "string"
    return "nan" if value != value else _SCALARS[kind]


def merge_shapes(first: Any, second: Any) -> Any:
    """Where no type holds both unchanged, a string holds each value's JSON."""
    if first == second or second is None:
        return first
    if first is None or first == "nan":
        return second
    if second == "nan":
        return first
    if isinstance(first, dict) and isinstance(second, dict):
        return {name: merge_shapes(first.get(name), second.get(name)) for name in {**first, **second}}
    if isinstance(first, list) and isinstance(second, list):
        return [merge_shapes(first[0], second[0])]
    if isinstance(first, str) and isinstance(second, str):
        return _NUMBER_MERGES.get(frozenset([first, second]), "string")
    return "string"


def field_path(shape: Any, column: str) -> list[str]:
    """A name is first a field's whole name, and failing that a path such as `meta.body`."""
    whole = matching_name(list(shape or {}), column)
    return [whole] if whole else [part.strip("`") for part in re.findall(r"`[^`]+`|[^.]+", column)]


def has_field(shape: Any, path: list[str]) -> bool:
    if isinstance(shape, list):
        return has_field(shape[0], path)
    return not path or (isinstance(shape, dict) and path[0] in shape and has_field(shape[path[0]], path[1:]))


def without_nan_at(shape: Any, path: list[str]) -> Any:
    """A document that is missing in every record is still no number."""
    if not path or not isinstance(shape, dict) or path[0] not in shape:
        return None if not path and shape == "nan" else shape
    return {**shape, path[0]: without_nan_at(shape[path[0]], path[1:])}


def nan_as_null(record: str, shape: Any) -> str:
    """Except where `shape` has a fraction, which can hold NaN."""
    around: list[Any] = []

    def replaced(token: re.Match[str]) -> str:
        nonlocal shape
        if token[0] == "NaN" and shape not in ("double", "nan"):
            return "null"
        if token[2]:  # a field's name
            shape = around[-1].get(json.loads(token[1], strict=False)) if isinstance(around[-1], dict) else None
        elif token[0] in "[{":
            around.append(shape)
            shape = shape[0] if isinstance(shape, list) else None
        elif token[0] in "]}":
            shape = around.pop()
        return token[0]

    return _TOKEN.sub(replaced, record) if "NaN" in record else record


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        names = [name for name, _ in pairs]
        raise ValueError(f"the field {max(names, key=names.count)!r} appears twice")
    return fields


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats, strict=False)


def parse_json(text: Text, block: Block, dialect: Dialect) -> Iterator[Record]:
    stream = text.open(newline=None)
    head = []
    for line in stream:
        head.append(line)
        if line.strip():
            break
    opening = "".join(head[-1:]).strip()
    spans_lines = not block.start and (opening.startswith("[") or opening == "{")
    if spans_lines and not block.whole:
        raise NeedsWholeFile
    values = _spanning("".join(head), stream, block) if spans_lines else _by_line(head, stream, block)
    for line_number, raw, value in values:
        if text.undecodable(raw):
            yield Record(line_number, [raw], NOT_UTF8)
        elif isinstance(value, dict):
            block.shape = merge_shapes(block.shape, shape_of(value))
            block.has_nan = block.has_nan or ("NaN" in raw and "NaN" in _STRING.sub("", raw))
            yield Record(line_number, [raw])
        else:
            problem = f"it is not valid JSON ({value})" if isinstance(value, Exception) else "it is no JSON object"
            yield Record(line_number, [raw], problem)


def _by_line(head: list[str], stream: io.TextIOWrapper, block: Block) -> Iterator[tuple[int, str, Any]]:
    for block.lines, line in enumerate(itertools.chain(head, stream), 1):
        raw = line.strip().lstrip("\ufeff")  # files joined end to end keep their marks
        if raw:
            try:
                yield block.lines, raw, _DECODER.decode(raw)
            except (ValueError, RecursionError) as error:
                yield block.lines, raw, ValueError(getattr(error, "msg", error))


def _spanning(buffer: str, stream: io.TextIOWrapper, block: Block) -> Iterator[tuple[int, str, Any]]:
    """Numbers the records, not the lines. After an error there is no telling where the next one starts."""
    at, number, in_array = 0, 0, False
    while True:
        at = _BETWEEN.match(buffer, at).end()  # type: ignore[union-attr]
        if buffer[at : at + 1] == "[]"[in_array]:
            at, in_array = at + 1, not in_array
            continue
        try:
            value, end = _DECODER.raw_decode(buffer, at)
        except (ValueError, RecursionError) as error:
            more = stream.read(max(1 << 20, len(buffer) - at)) if len(buffer) - at < _LONGEST_RECORD else ""
            if more:
                buffer, at = buffer[at:] + more, 0
                continue
            if at == len(buffer) and not in_array:
                return
            reason = getattr(error, "msg", error) if at < len(buffer) else "the array never closes"
            raise InputError(f"{block.name} is not valid JSON at record {number + 1} ({reason}); mend it") from None
        number += 1
        yield number, buffer[at:end], value
        at = end

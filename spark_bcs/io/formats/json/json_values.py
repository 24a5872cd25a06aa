"""Two ways to parse lines of JSON: pyarrow's, for those that fit a known shape, and Python's, for any."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.json

from spark_bcs.io.formats.decoding import NOT_UTF8, is_utf8
from spark_bcs.io.formats.json import shapes
from spark_bcs.io.formats.json.json_lines import STRING, Lines, nests_too_deep
from spark_bcs.io.formats.records import TOO_DEEP

_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
# pyarrow takes these, and the two ways must agree.
_OTHER_SPELLINGS = re.compile(rf"({STRING})|Inf\b|-NaN", re.DOTALL)
_RESPELLED = {"Inf": "Infinity", "-NaN": "NaN"}
_TRUSTING = json.JSONDecoder(strict=False)
_MOST_CELLS = 1 << 22


class Malformed(ValueError):
    """The message says what is wrong with a record."""


class JsonObject(NamedTuple):
    fields: dict[str, Any]
    had_half_a_character: bool


class _Repeating(dict[str, Any]):
    repeated: list[str]


class Checker:
    """A field may appear twice only where it is not wanted."""

    def __init__(self) -> None:
        self._decoder, self._has_repeats = json.JSONDecoder(object_pairs_hook=self._object, strict=False), False

    def _object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        if len(fields) == len(pairs):
            return fields
        noted, self._has_repeats = _Repeating(fields), True
        noted.repeated = [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]
        return noted

    def decoded(self, line: bytes, is_wanted: Callable[[str], bool]) -> JsonObject:
        if nests_too_deep(line):
            raise Malformed(TOO_DEEP)
        self._has_repeats = False
        text, value = _decoded(line, self._decoder)
        if self._has_repeats:
            _refuse_repeats(value, is_wanted)
        return _without_halves(text, value)


def trusted(line: bytes) -> dict[str, Any]:
    return _without_halves(*_decoded(line, _TRUSTING)).fields


def _decoded(line: bytes, decoder: json.JSONDecoder) -> tuple[str, dict[str, Any]]:
    try:
        text = line.decode()
    except UnicodeDecodeError:
        raise Malformed(NOT_UTF8) from None
    try:
        try:
            value = decoder.decode(text)
        except json.JSONDecodeError as error:
            if not text.startswith(("Inf", "-Inf", "-NaN"), error.pos):
                raise
            value = decoder.decode(_OTHER_SPELLINGS.sub(lambda one: one[1] or _RESPELLED[one[0]], text))
    except (ValueError, RecursionError) as error:
        raise Malformed(f"it is not valid JSON ({getattr(error, 'msg', error)})") from None
    if not isinstance(value, dict):
        raise Malformed("it is no JSON object")
    return text, value


def _refuse_repeats(record: dict[str, Any], is_wanted: Callable[[str], bool]) -> None:
    repeated = list(filter(is_wanted, getattr(record, "repeated", ())))
    inner = [value for name, value in record.items() if is_wanted(name)]
    while inner and not repeated:
        value = inner.pop()
        repeated += getattr(value, "repeated", ())
        inner += value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    if repeated:
        raise Malformed(f"it is not valid JSON (the field {repeated[0]!r} appears twice)")


def _without_halves(text: str, value: dict[str, Any]) -> JsonObject:
    """UTF-8 cannot hold half of a surrogate pair, such as is left where a text was cut inside an emoji."""
    if _SURROGATE.search(text):
        spelled = json.dumps(value, ensure_ascii=False)
        try:
            spelled.encode()
        except UnicodeEncodeError:
            return JsonObject(json.loads(spelled.encode(errors="replace")), True)
    return JsonObject(value, False)


def rows_at_once(shape: dict[str, Any]) -> int:
    """In a table, each row has a cell for every field."""
    return max(_MOST_CELLS // sum(1 for _ in shapes.nodes(shape)), 1)


def by_arrow(lines: Lines, shape: dict[str, Any], *, others: str) -> tuple[np.ndarray, pa.Table] | None:
    """The places of the records, and their fields. None unless all fit `shape`; `others` is "ignore" or "error"."""
    places = lines.objects()
    if places is None or not len(places) or any(one in (shapes.MIXED, "decimal") for one in shapes.nodes(shape)):
        return None
    schema = pa.schema(list(shapes.arrow_type(shape, to_parse=True)))
    how = pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior=others)
    at_once = pyarrow.json.ReadOptions(use_threads=False, block_size=len(lines.content) + 1)
    try:
        table = pyarrow.json.read_json(pa.BufferReader(lines.content), at_once, how)
        if not is_utf8(lines.content):
            return None
        table.validate(full=True)  # half of a surrogate pair may come out as bytes that are no UTF-8
    except pa.ArrowException:
        return None
    return (places, table.combine_chunks()) if table.num_rows == len(places) else None

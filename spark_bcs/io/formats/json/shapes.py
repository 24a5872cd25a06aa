"""The shape of JSON values: the narrowest type that holds them all unchanged.

A shape is None (only nulls so far), a scalar's name, [shape] for an array, {field: shape} for an object, or MIXED.
"nan" is Python's way to write a missing value of any type, so it gives way to every other shape.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import pyarrow as pa

MIXED = "mixed"  # a string column, with the JSON of each value that is no string
MOST_KEYS = 256  # an inner object with more, over all records, is a map and no record
DEEPEST = 24  # Arrow and Spark carry few more levels
EXACT_IN_DOUBLE = 2**53
_NUMBER_MERGES = {
    frozenset(["int", "long"]): "long",
    frozenset(["int", "decimal"]): "decimal",
    frozenset(["long", "decimal"]): "decimal",
    frozenset(["int", "double"]): "double",  # "int" fits a double exactly; a "long" would be rounded
}
_SCALARS = {str: "string", bool: "boolean", float: "double"}
_TYPES = {
    "int": pa.int64(),
    "long": pa.int64(),
    "decimal": pa.decimal128(38, 0),
    "double": pa.float64(),
    "nan": pa.float64(),
    "boolean": pa.bool_(),
}


def absorbed(shape: Any, value: Any, depth: int = 0) -> Any:
    """Changes `shape` in place, so that a record costs its own size and not the shape's."""
    if value is None or shape == MIXED:
        return shape
    if not isinstance(value, (dict, list)):
        return merged(shape, _of_scalar(value), depth)
    if shape is None or shape == "nan":
        shape = {} if isinstance(value, dict) else [None]
    if depth >= DEEPEST or not isinstance(value, type(shape)):
        return MIXED
    if isinstance(value, dict):
        for name, item in value.items():
            shape[name] = absorbed(shape.get(name), item, depth + 1)
        return MIXED if depth and len(shape) > MOST_KEYS else shape
    for item in [min(value), max(value)] if set(map(type, value)) == {int} else value:
        shape[0] = absorbed(shape[0], item, depth + 1)
    return shape


def _of_scalar(value: Any) -> str:
    if type(value) is not int:
        return "nan" if value != value else _SCALARS[type(value)]
    if abs(value) <= EXACT_IN_DOUBLE:
        return "int"
    return "long" if -(2**63) <= value < 2**63 else "decimal" if abs(value) < 10**38 else MIXED


def merged(first: Any, second: Any, depth: int = 0) -> Any:
    if first == second or second is None:
        return first
    if first is None or first == "nan":
        return second
    if second == "nan":
        return first
    if isinstance(first, dict) and isinstance(second, dict):
        both = {**first, **{name: merged(first.get(name), inner, depth + 1) for name, inner in second.items()}}
        return MIXED if depth and len(both) > MOST_KEYS else both
    if isinstance(first, list) and isinstance(second, list):
        return [merged(first[0], second[0], depth + 1)]
    if isinstance(first, str) and isinstance(second, str):
        return _NUMBER_MERGES.get(frozenset([first, second]), MIXED)
    return MIXED


def nodes(shape: Any) -> Iterator[Any]:
    yield shape
    for inner in shape.values() if isinstance(shape, dict) else shape if isinstance(shape, list) else ():
        yield from nodes(inner)


def arrow_type(shape: Any, *, to_parse: bool = False) -> pa.DataType:
    """Parquet cannot hold an object with no fields, so that is a string. `to_parse`, a type takes only its shape."""
    if isinstance(shape, list):
        return pa.list_(arrow_type(shape[0], to_parse=to_parse))
    if isinstance(shape, dict):
        fields = [(name, arrow_type(inner, to_parse=to_parse)) for name, inner in shape.items()]
        return pa.struct(fields) if fields or to_parse else pa.string()
    return _TYPES.get(shape, pa.string())


def fitted(value: Any, shape: Any) -> Any:
    """As `arrow_type` takes it. NaN is null, except among floats."""
    if value is None or (type(value) is float and value != value and shape not in ("double", "nan")):
        return None
    if isinstance(shape, list):
        is_plain = shape[0] in ("int", "long", "string") and float not in set(map(type, value))
        return value if is_plain else [fitted(item, shape[0]) for item in value]
    if isinstance(shape, dict) and shape:
        return {name: fitted(item, shape[name]) for name, item in value.items() if name in shape}
    if shape in (MIXED, {}) and not isinstance(value, str):
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return Decimal(value) if shape == "decimal" else value

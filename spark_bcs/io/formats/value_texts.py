"""Arrow values as text and as JSON, for the writers of CSV and JSON Lines."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from spark_bcs.io.formats import quoting
from spark_bcs.io.formats.quoting import joined
from spark_bcs.kernels.sets import flatten

# From Arrow's and NumPy's spelling to one that Spark and pandas read back as the same type.
_FLOATS = {r"^(-?\d+)$": r"\1.0", "^nan$": "NaN", "inf$": "Infinity"}
_YEARS = {r"^(\d{5})": r"+\1", r"^-(\d{3})-": r"-0\1-"}


def as_text(array: pa.Array) -> pa.Array:
    """Each value without quotes: nested ones as JSON, bytes in Base64, and instants in UTC. Null stays null."""
    kind = array.type
    if types.is_nested(kind):
        return as_json(array)
    if types.is_floating(kind):
        return _respelt(array.cast(pa.string()), _FLOATS)
    if types.is_binary(kind) or types.is_large_binary(kind):
        return pa.array([None if one is None else base64.b64encode(one) for one in array.to_pylist()], pa.string())
    if types.is_timestamp(kind) or types.is_date(kind):
        zone: Any = "UTC" if types.is_timestamp(kind) and kind.tz else "naive"
        texts = np.datetime_as_string(array.to_numpy(zero_copy_only=False), timezone=zone)
        return _respelt(pa.array(texts, pa.string(), mask=array.is_null().to_numpy(zero_copy_only=False)), _YEARS)
    return array.cast(pa.string())


def _respelt(texts: pa.Array, replacements: dict[str, str]) -> pa.Array:
    for pattern, replacement in replacements.items():
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def as_json(array: pa.Array) -> pa.Array:
    """Each value as JSON. Null stays null."""
    kind = array.type
    if types.is_struct(kind):
        inside = members([field.name for field in kind], list(map(as_json, array.flatten()))) if len(kind) else ""
        return joined(_where_valid(array, "{"), inside, "}")
    if types.is_map(kind):
        offsets = array.offsets.to_numpy()
        keys, values = array.values[offsets[0] : offsets[-1]].flatten()
        items = joined(quoting.for_json(as_text(keys)), ":", as_json(values).fill_null("null"))
        return joined(_where_valid(array, "{"), _listed(offsets - offsets[0], items), "}")
    if types.is_nested(kind):
        offsets, flat = flatten(array)
        return joined(_where_valid(array, "["), _listed(offsets, as_json(flat).fill_null("null")), "]")
    plain = as_text(array)
    if types.is_floating(kind):
        return pc.if_else(pc.is_finite(array), plain, quoting.for_json(plain))
    is_bare = types.is_integer(kind) or types.is_boolean(kind) or types.is_decimal(kind)
    return plain if is_bare else quoting.for_json(plain)


def _where_valid(array: pa.Array, text: str) -> pa.Array:
    return pc.if_else(array.is_valid(), text, pa.scalar(None, pa.string()))


def _listed(offsets: np.ndarray, items: pa.Array) -> pa.Array:
    return pc.binary_join(pa.ListArray.from_arrays(offsets.astype(np.int32), items), ",")


def members(names: list[str], values: list[pa.Array]) -> pa.Array:
    """For each row, what lies between an object's braces. `values` are JSON already."""
    labels = quoting.for_json(pa.array(names, pa.string())).to_pylist()
    pairs = (joined(f"{label}:", value.fill_null("null")) for label, value in zip(labels, values))
    return joined(*pairs, between=",")

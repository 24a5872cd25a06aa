"""Arrow values as JSON and CSV, spelt as Spark's writers spell them. Sail's own drop nulls and round decimals."""

from __future__ import annotations

import base64
import datetime
import math
import zoneinfo
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from spark_bcs.errors import NeedsSparkError
from spark_bcs.io import quoting
from spark_bcs.io.quoting import joined
from spark_bcs.kernels.sets import flatten


def _number(value: Any) -> str:
    """As Java prints a float."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if value == 0 or 1e-3 <= abs(value) < 1e7:
        return np.format_float_positional(value, trim="0")
    digits, _, exponent = np.format_float_scientific(value, trim="0").partition("e")
    return f"{digits}E{int(exponent)}"


def _time(moment: datetime.datetime, zone: str) -> str:
    moment = moment.astimezone(zoneinfo.ZoneInfo(zone)) if moment.tzinfo else moment
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def _plain(array: pa.Array, zone: str) -> pa.Array:
    """Of single values, without quotes."""
    kind = array.type
    if types.is_string(kind) or types.is_integer(kind) or types.is_boolean(kind) or types.is_null(kind):
        return array.cast(pa.string())
    return pa.array(_spelt_one_by_one(array, zone), pa.string())


def _spelt_one_by_one(array: pa.Array, zone: str) -> list[str | None]:
    kind = array.type
    if types.is_floating(kind):
        valid = array.is_valid().to_pylist()
        return [_number(one) if there else None for one, there in zip(array.to_numpy(zero_copy_only=False), valid)]
    if types.is_binary(kind):
        return [None if one is None else base64.b64encode(one).decode() for one in array.to_pylist()]
    if types.is_decimal(kind):
        return [None if one is None else str(Decimal(one)) for one in array.to_pylist()]
    if types.is_timestamp(kind) or types.is_date(kind):
        try:
            return [one and (_time(one, zone) if types.is_timestamp(kind) else str(one)) for one in array.to_pylist()]
        except (OverflowError, ValueError):
            raise NeedsSparkError("a time lies outside the years 1 to 9999") from None
    raise NeedsSparkError(f"a value of type {kind} is to be written as text")


def _as_json(array: pa.Array, zone: str) -> pa.Array:
    """Null stays null."""
    kind = array.type
    if types.is_struct(kind):
        inside = members([field.name for field in kind], array.flatten(), zone) if len(kind) else ""
        return joined(_where_valid(array, "{"), inside, "}")
    if types.is_map(kind):
        offsets = array.offsets.to_numpy()
        keys, values = array.values[offsets[0] : offsets[-1]].flatten()
        names = _as_json(keys, zone) if types.is_nested(keys.type) else _plain(keys, zone)
        items = joined(quoting.for_json(names), ":", _as_json(values, zone).fill_null("null"))
        return joined(_where_valid(array, "{"), _listed(offsets - offsets[0], items), "}")
    if types.is_list(kind):
        offsets, flat = flatten(array)
        return joined(_where_valid(array, "["), _listed(offsets, _as_json(flat, zone).fill_null("null")), "]")
    plain = _plain(array, zone)
    if types.is_floating(kind):
        return pc.if_else(pc.is_finite(array), plain, quoting.for_json(plain))
    is_bare = types.is_integer(kind) or types.is_boolean(kind) or types.is_decimal(kind)
    return plain if is_bare else quoting.for_json(plain)


def _where_valid(array: pa.Array, text: str) -> pa.Array:
    return pc.if_else(array.is_valid(), text, pa.scalar(None, pa.string()))


def _listed(offsets: np.ndarray, items: pa.Array) -> pa.Array:
    return pc.binary_join(pa.ListArray.from_arrays(offsets.astype(np.int32), items), ",")


def members(names: list[str], arrays: list[pa.Array], zone: str) -> pa.Array:
    """For each row, what lies between an object's braces."""
    labels = quoting.for_json(pa.array(names, pa.string())).to_pylist()
    pieces: list[pa.Array | str] = []
    for label, array in zip(labels, arrays):
        pieces += [f"{',' * bool(pieces)}{label}:", _as_json(array, zone).fill_null("null")]
    return joined(*pieces)


def csv_lines(arrays: list[pa.Array], zone: str, quote_all: bool) -> pa.Array:
    texts = (_as_json(array, zone) if types.is_nested(array.type) else _plain(array, zone) for array in arrays)
    return joined(*(quoting.for_csv(one, quote_all) for one in texts), between=",")

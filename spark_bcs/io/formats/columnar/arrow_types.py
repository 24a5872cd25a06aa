"""Arrow types that Spark lacks. Each is carried as one that it has, and can be given back unchanged."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import types

from spark_bcs.kernels.sets import flatten

_WIDER = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.float16(): pa.float32(),
}
_SPELLINGS = {
    "large_string": pa.string(),
    "string_view": pa.string(),
    "large_binary": pa.binary(),
    "binary_view": pa.binary(),
    "date64[ms]": pa.date32(),
}
_MOST_DIGITS = 38
_EPOCH = "1970-01-01 "


def _is_uuid(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", None) == "arrow.uuid"


def _with_leaves(kind: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    if hasattr(kind, "storage_type") and not _is_uuid(kind):
        return _with_leaves(kind.storage_type, change)
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return _with_leaves(kind.value_type, change)
    if types.is_map(kind):
        return pa.map_(_with_leaves(kind.key_type, change), _with_leaves(kind.item_type, change))
    if types.is_struct(kind) and kind.num_fields:
        return pa.struct([(field.name, _with_leaves(field.type, change)) for field in kind])
    return pa.list_(_with_leaves(kind.value_type, change)) if hasattr(kind, "value_type") else change(kind)


def plain(kind: pa.DataType) -> pa.DataType:
    """The same values, in the one layout that Spark takes."""

    def leaf(one: pa.DataType) -> pa.DataType:
        if types.is_timestamp(one) and one.unit != "ns":
            return pa.timestamp("us", one.tz and "UTC")
        if types.is_decimal(one) and one.precision <= _MOST_DIGITS:
            return pa.decimal128(one.precision, one.scale)
        return _SPELLINGS.get(str(one), one)

    return _with_leaves(kind, leaf)


def in_utc(kind: pa.DataType) -> pa.DataType:
    return _with_leaves(kind, lambda one: pa.timestamp(one.unit, "UTC") if types.is_timestamp(one) else one)


def carried(kind: pa.DataType) -> pa.DataType:
    """For a plain type."""

    def leaf(one: pa.DataType) -> pa.DataType:
        if _goes_as_text(one) or types.is_null(one) or types.is_struct(one):
            return pa.string()
        if types.is_duration(one):
            return pa.int64()
        return pa.binary() if types.is_fixed_size_binary(one) else _WIDER.get(one, one)

    return _with_leaves(kind, leaf)


def _goes_as_text(leaf: pa.DataType) -> bool:
    is_fine_time = types.is_time(leaf) or (types.is_timestamp(leaf) and leaf.unit == "ns")
    return is_fine_time or _is_uuid(leaf) or (types.is_decimal(leaf) and leaf.precision > _MOST_DIGITS)


def _has_leaf(kind: pa.DataType, test: Callable[[pa.DataType], bool]) -> bool:
    return _with_leaves(kind, lambda one: pa.bool_() if test(one) else one) != _with_leaves(kind, lambda one: one)


def goes_as_text(kind: pa.DataType) -> bool:
    return _has_leaf(kind, _goes_as_text)


def spark_cannot_read(kind: pa.DataType) -> bool:
    """From Parquet."""
    return _has_leaf(kind, lambda one: _goes_as_text(one) or types.is_float16(one) or types.is_null(one))


def storable(kind: pa.DataType) -> pa.DataType:
    """The type nearest to an input's own that Parquet holds, and that a row from Spark is sure to fit."""
    if types.is_null(kind) or (types.is_struct(kind) and not kind.num_fields):
        return pa.string()
    if types.is_run_end_encoded(kind):
        return storable(kind.value_type)
    if types.is_dictionary(kind):
        values = plain(kind.value_type) if str(kind.value_type).endswith("_view") else kind.value_type
        return pa.dictionary(kind.index_type, storable(values), kind.ordered)
    if types.is_map(kind):
        return pa.map_(storable(kind.key_type), storable(kind.item_type))
    if types.is_struct(kind):
        return pa.struct([field.with_type(storable(field.type)).with_nullable(True) for field in kind])
    if types.is_fixed_size_list(kind):
        return pa.list_(storable(kind.value_type), kind.list_size)
    if hasattr(kind, "value_type") and not hasattr(kind, "storage_type"):
        return (pa.large_list if types.is_large_list(kind) else pa.list_)(storable(kind.value_type))
    return kind


def restored(array: pa.Array, kind: pa.DataType, categories: pa.Array | None = None) -> pa.Array:
    """From the carried type to a storable one. A dictionary gets exactly these `categories`, if they are given."""
    if array.type == kind:
        return array
    if types.is_run_end_encoded(kind):
        return pc.run_end_encode(converted(array, plain(kind)), run_end_type=kind.run_end_type)
    values = converted(array, plain(kind))
    if categories is None and types.is_dictionary(kind):
        return values.cast(kind.value_type).dictionary_encode().cast(kind)
    if categories is None:
        return values.cast(kind)
    indices = pc.index_in(values, categories).cast(kind.index_type)
    assert indices.null_count == values.null_count, "a value is none of its column's categories"
    return pa.DictionaryArray.from_arrays(indices, categories.cast(kind.value_type), ordered=kind.ordered)


def can_restore(kind: pa.DataType) -> bool:
    """Whether this pyarrow can cast to a storable type, and write it."""
    if kind == plain(kind):
        return True
    try:
        empty = restored(pa.array([], carried(plain(kind))), kind)
        pq.write_table(pa.table([empty], ["value"]), pa.MockOutputStream())
    except pa.ArrowException:
        return False
    return True


def depth(kind: pa.DataType) -> int:
    """How many lists, maps and structs lie inside each other."""
    kind = kind.storage_type if hasattr(kind, "storage_type") else kind
    return max((depth(kind.field(at).type) + 1 for at in range(kind.num_fields)), default=0)


def decimals_in(kind: pa.DataType, path: tuple[str, ...] = ()) -> set[tuple[str, ...]]:
    """The paths of the decimals in a plain type."""
    if types.is_decimal(kind):
        return {path}
    inner = map(kind.field, range(kind.num_fields))
    return {found for field in inner for found in decimals_in(field.type, (*path, field.name))}


def leaves(array: pa.Array) -> Iterator[pa.Array]:
    """The arrays of single values inside an array."""
    if types.is_struct(array.type):
        for child in array.flatten():
            yield from leaves(child)
    elif types.is_nested(array.type):
        yield from leaves(array.values)
    else:
        yield array


def converted(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """To a plain type, to one that also takes other files' values, or between a type and its carrier."""
    if array.type == kind:
        return array
    if array.null_count == len(array) and not _is_uuid(kind):
        return pa.nulls(len(array), kind)
    if isinstance(array, pa.ExtensionArray) and not _is_uuid(array.type):
        return converted(array.storage, kind)
    if types.is_dictionary(array.type):
        return converted(array.dictionary, kind).take(array.indices)
    if types.is_run_end_encoded(array.type):
        return converted(pc.run_end_decode(array), kind)
    absent = array.is_null()
    if types.is_struct(kind) and kind.num_fields:
        own = dict(zip((field.name for field in array.type), array.flatten()))
        fields = [converted(own.get(field.name, pa.nulls(len(array))), field.type) for field in kind]
        return pa.StructArray.from_arrays(fields, fields=list(kind), mask=absent)
    if types.is_map(kind):
        offsets = pa.array(array.offsets.to_numpy(), mask=np.append(absent.to_numpy(zero_copy_only=False), False))
        keys, items = array.values.flatten()
        return pa.MapArray.from_arrays(offsets, converted(keys, kind.key_type), converted(items, kind.item_type))
    if types.is_list(kind):
        offsets, items = flatten(array)
        return pa.ListArray.from_arrays(offsets.astype(np.int32), converted(items, kind.value_type), mask=absent)
    return _leaf(array, kind)


def _leaf(array: pa.Array, kind: pa.DataType) -> pa.Array:
    given = array.type
    if _is_uuid(given):
        return pa.array([one and str(uuid.UUID(bytes=one)) for one in array.storage.to_pylist()], kind)
    if _is_uuid(kind):
        stored = pa.array([one and uuid.UUID(one).bytes for one in array.to_pylist()], kind.storage_type)
        return pa.ExtensionArray.from_storage(kind, stored)
    if types.is_struct(given):  # of no fields
        return pc.if_else(array.is_valid(), "{}", pa.scalar(None, pa.string()))
    if types.is_float16(given) or types.is_float16(kind):
        mask = array.is_null().to_numpy(zero_copy_only=False)
        return pa.array(array.to_numpy(zero_copy_only=False).astype(kind.to_pandas_dtype()), mask=mask)
    if types.is_timestamp(given) and kind == pa.string():  # in UTC, which needs no table of time zones
        text = array.view(pa.timestamp(given.unit)).cast(kind)
        return pc.binary_join_element_wise(pc.replace_substring(text, " ", "T"), "Z" if given.tz else "", "")
    if types.is_timestamp(kind) and kind.unit == "ns" and given in (pa.string(), pa.large_string()):
        return _nanoseconds(array).cast(kind)
    if types.is_time(kind) and not types.is_time(given):
        return pc.binary_join_element_wise(_EPOCH, array.cast(pa.string()), "").cast(pa.timestamp(kind.unit)).cast(kind)
    if given == pa.uint64() and types.is_decimal(kind):  # Arrow's cast asks for a digit more than it needs
        return array.cast(pa.decimal128(_MOST_DIGITS, 0)).cast(kind)
    return array.cast(kind)


def _nanoseconds(texts: pa.Array) -> pa.Array:
    """Of times as `_leaf` spells them. Arrow's own parser overflows in the earliest second that it can hold."""
    seconds = pc.utf8_slice_codeunits(texts, 0, 19).cast(pa.timestamp("s")).cast(pa.int64())
    return pc.add(pc.multiply(seconds, 10**9), pc.utf8_slice_codeunits(texts, 20, 29).cast(pa.int64()))

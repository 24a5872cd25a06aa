"""One schema for all of an input's Parquet or Arrow files, and what the output needs in order to have it too."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from spark_bcs.errors import InputError
from spark_bcs.io.formats.columnar import arrow_types
from spark_bcs.io.formats.columnar.footers import SPARK_SCHEMA
from spark_bcs.io.formats.records import MOST_COLUMNS, too_wide
from spark_bcs.io.origin import Origin

_HUGGING_FACE = b"huggingface"
# These describe how one file was written, and would be untrue of another.
_ABOUT_THE_FILE = re.compile(
    rb"org\.apache\.spark\.|ARROW:|parquet\.|avro\.|iceberg\.|writer\.|content_defined_chunking"
)


class Stored(NamedTuple):
    """Files with one schema, as they store it. `categories` are the dictionaries of its columns, where known."""

    names: list[str]
    schema: pa.Schema
    categories: dict[str, pa.Array]


def unified(stored: Sequence[Stored], text_columns: Collection[str] = ()) -> pa.Schema:
    """In plain types. Narrow numbers give way to wider ones, and a column of only nulls to any type.

    One of `text_columns` that no other type holds becomes a string.
    """
    found: dict[str, tuple[pa.DataType, str]] = {}
    for names, schema, _ in stored:
        for field in schema:
            own = arrow_types.plain(field.type)
            known, where = found.setdefault(field.name, (own, names[0]))
            both = known if own == known else _holding_both(known, own)
            if field.name in text_columns and own != known and not all(map(pa.types.is_integer, (own, known))):
                both = pa.string()
            if both is None:
                raise InputError(
                    f'column "{field.name}" is {known} in one file and {own} in another '
                    f"({where} and {names[0]}); rewrite one of them"
                )
            if both != known:
                found[field.name] = both, names[0]
        if len(found) > MOST_COLUMNS:
            raise too_wide("the input", len(found))
    return pa.schema([(name, kind) for name, (kind, _) in found.items()])


def _holding_both(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    schemas = [pa.schema([("value", kind)]) for kind in (first, second)]
    try:
        both = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return None
    # Arrow would make a decimal a double, which has fewer digits.
    return (
        both
        if arrow_types.decimals_in(first) | arrow_types.decimals_in(second) <= arrow_types.decimals_in(both)
        else None
    )


def origin_of(stored: Sequence[Stored], schema: pa.Schema) -> Origin:
    """`schema` is the unified one. A column keeps its own layout if all files agree on that."""
    fields, categories = {}, {}
    by_name = [{field.name: field for field in one.schema} for one in stored]
    is_sparks = all(SPARK_SCHEMA in (one.schema.metadata or {}) for one in stored)
    for plain in schema:
        own = [of_file[plain.name] for of_file in by_name if plain.name in of_file]
        field = _common_field(own, plain)
        field = field.with_nullable(is_sparks or len(own) < len(stored) or any(one.nullable for one in own))
        if pa.types.is_dictionary(field.type):
            field, values = _with_categories(field, [one for one in stored if plain.name in one.schema.names])
            if values is not None:
                categories[plain.name] = values
        if not field.equals(pa.field(plain.name, arrow_types.carried(plain.type))) or field.metadata:
            fields[plain.name] = field
    return Origin(fields=fields, categories=categories, metadata=_metadata(stored))


def _common_field(own: list[pa.Field], plain: pa.Field) -> pa.Field:
    first = own[0].type
    if pa.types.is_dictionary(first):  # their indices may differ in width
        agree = all(pa.types.is_dictionary(one.type) and one.type.value_type == first.value_type for one in own)
    else:
        agree = all(one.type == first for one in own)
    kind = arrow_types.storable(first)
    if agree and arrow_types.can_restore(kind):
        return own[0].with_type(kind)
    return plain.with_type(arrow_types.storable(plain.type))


def _with_categories(field: pa.Field, stored: Sequence[Stored]) -> tuple[pa.Field, pa.Array | None]:
    """The field, with indices that are wide enough, and all files' categories if they are known."""
    kind, values = field.type, None
    if all(field.name in one.categories for one in stored):
        values = pc.unique(pa.chunked_array([one.categories[field.name] for one in stored]))
    is_roomy = kind.index_type.bit_width >= 32 or (
        values is not None and len(values) <= 2 ** (kind.index_type.bit_width - 1)
    )
    return field if is_roomy else field.with_type(pa.dictionary(pa.int32(), kind.value_type, kind.ordered)), values


def _metadata(stored: Sequence[Stored]) -> dict[bytes, bytes]:
    """For each key, the first file's value, as pandas and pyarrow take it from a folder."""
    found: dict[bytes, bytes] = {}
    for one in stored:
        for key, value in (one.schema.metadata or {}).items():
            has_comments = key == SPARK_SCHEMA and b'"metadata":{"' in value
            if has_comments or not _ABOUT_THE_FILE.match(key):
                found.setdefault(key, value)
    features = _features(stored)
    if features:  # without the fingerprint, by which `datasets` would take cached results of the old rows
        about = json.loads(found[_HUGGING_FACE])
        found[_HUGGING_FACE] = json.dumps({"info": {**about.get("info", {}), "features": features}}).encode()
    return found


def _features(stored: Sequence[Stored]) -> dict[str, Any]:
    """Hugging Face's description of the columns. A label is stored as a number, so all files must name them alike."""
    features: dict[str, Any] = {}
    source: dict[str, str] = {}
    for one in stored:
        try:
            own = dict(
                json.loads((one.schema.metadata or {}).get(_HUGGING_FACE, b'{"info":{"features":{}}}'))["info"][
                    "features"
                ]
            )
        except (ValueError, LookupError, TypeError):
            return {}
        for name, feature in own.items():
            where = source.setdefault(name, one.names[0])
            if _label_names(features.setdefault(name, feature)) != _label_names(feature):
                raise InputError(
                    f'column "{name}" has other label names in {where} than in {one.names[0]}, '
                    "so its numbers mean different things; cast one to the other's features"
                )
    return features


def _label_names(feature: Any) -> list[Any]:
    if isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
        return [feature.get("names")]
    inner = feature.values() if isinstance(feature, dict) else feature if isinstance(feature, list) else []
    return [names for one in inner for names in _label_names(one)]

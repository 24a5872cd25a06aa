"""What is compared: a text, a set, or the fields of several columns or of a conversation; or those as one text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_bcs.errors import InputError
from spark_bcs.kernels.sets import DIGEST_MARK
from spark_bcs.kernels.text import fields
from spark_bcs.kernels.text.chat import Roles
from spark_bcs.values import conversations, media
from spark_bcs.values.columns import is_string, is_text

# In hex digits: a control character other than white space and escape, which no text has.
_CONTROL_BYTE = "^(?:..)*?(?:0[0-8EF]|1[0-9AC-F])"
_SNIFFED_BYTES = 8000


class Part(NamedTuple):
    """One of the compared columns."""

    column: Column
    kind: T.DataType
    name: object


def value_of(parts: Sequence[Part], roles: Roles, *, join: bool, system_as_text: bool = False) -> Column:
    """In a form that Arrow carries. Unless they are to `join`, several columns or a conversation give fields."""
    if len(parts) == 1 and not conversations.is_conversation(parts[0].kind):
        return _text_or_set(parts[0])
    if not join:
        return F.struct(*(_cell(part, number, roles) for number, part in enumerate(parts)))
    texts = [text_of(part, roles, system_as_text=system_as_text) for part in parts]
    return F.concat_ws("\n", *texts) if len(texts) > 1 else texts[0]


def field_kinds(kind: T.DataType) -> list[str] | None:
    """Of each column, if this is the type of a value with fields."""
    return fields.kinds_of(kind.names) if isinstance(kind, T.StructType) else None


def has_text(kind: T.DataType) -> bool:
    """For the type of a column that is compared alone."""
    return is_text(kind) or conversations.is_conversation(kind)


def is_vector(kind: T.DataType) -> bool:
    """For the type of a value."""
    return isinstance(kind, T.StructType) and field_kinds(kind) is None


def is_ml_vector(kind: T.DataType) -> bool:
    """For the type of a column."""
    return type(kind).__name__ == "VectorUDT"


def non_zero_indices(vector: Column) -> Column:
    """Of a value that is a vector, with nulls in place of the others."""
    weights, indices = vector["values"], vector["indices"]
    return F.transform(weights, lambda weight, at: F.when(weight != 0, F.coalesce(indices[at], at))).cast(
        "array<bigint>"
    )


def _as_string(column: Column, kind: T.DataType) -> Column:
    """A binary value that is not text, such as an image, becomes a digest, which matches only itself."""
    if not isinstance(kind, T.BinaryType):
        return column.cast("string")
    is_no_text = F.substring(F.hex(column), 1, 2 * _SNIFFED_BYTES).rlike(_CONTROL_BYTE)
    return F.when(is_no_text, F.concat(F.lit(DIGEST_MARK), F.sha2(column, 256))).otherwise(column.cast("string"))


def _text_or_set(part: Part) -> Column:
    column, kind, name = part
    if field_kinds(kind):
        return column
    if is_text(kind):
        return _as_string(column, kind)
    if isinstance(kind, T.ArrayType) and is_string(kind.elementType):
        return column.cast("array<string>")
    if isinstance(kind, T.ArrayType) and isinstance(kind.elementType, (T.IntegralType, T.NullType)):
        return column.cast("array<bigint>")
    if is_ml_vector(kind):
        return F.unwrap_udt(column)
    raise InputError(
        f'column "{name}" has type {kind.simpleString()}; give a string column, an array of integers or strings, '
        "an ML vector, or a conversation: an array of turns with role and content, role and parts, or from and value"
    )


def _cell(part: Part, number: int, roles: Roles) -> Column:
    if conversations.is_conversation(part.kind):
        kind, cell = fields.TURNS, conversations.as_json(part.column, part.kind, roles)
    elif media.is_media(part.name, part.kind):
        kind, cell = fields.MEDIA, media.identity(part.column, part.kind)
    else:
        kind, cell = fields.TEXT, text_of(part, roles)
    return cell.alias(fields.cell_name(kind, number))


def text_of(part: Part, roles: Roles, *, system_as_text: bool = False) -> Column:
    """One of several columns as a text. An array that has no text is null."""
    column, kind, name = part
    if conversations.is_conversation(kind):
        return conversations.as_text(column, kind, roles, system_as_text=system_as_text)
    if isinstance(kind, T.ArrayType) and is_text(kind.elementType):
        texts = F.transform(column, lambda one: _as_string(one, kind.elementType))
        return F.when(F.size(F.array_compact(texts)) > 0, F.array_join(texts, "\n"))
    if isinstance(kind, (T.AtomicType, T.NullType)):
        return _as_string(column, kind)
    if media.is_media(name, kind):
        return media.identity(column, kind)
    raise InputError(
        f'column "{name}" has type {kind.simpleString()}, and each of several columns is compared as a text; '
        "give strings, numbers, arrays of strings, conversations or media"
    )

"""Columns of conversations: telling them by their type, and handing them on as JSON or as one text."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_bcs.errors import InputError
from spark_bcs.kernels.text import chat
from spark_bcs.kernels.text.chat import ITEM_ROLES, SYNONYMS, TURN_FIELDS, WHOLE_TURN, Roles
from spark_bcs.values.columns import is_string, is_text

_NESTED = (T.ArrayType, T.StructType, T.MapType)


def is_conversation(kind: T.DataType) -> bool:
    """An array of turns, or one turn. A map's keys are not in its type, so `require_roles` looks at those."""
    if isinstance(kind, T.ArrayType):
        return bool(_turn_fields(kind.elementType))
    return isinstance(kind, T.StructType) and bool(_turn_fields(kind))


def _is_string_map(kind: T.DataType) -> bool:
    return isinstance(kind, T.MapType) and is_string(kind.keyType) and is_string(kind.valueType)


def _turn_fields(turn: T.DataType) -> list[tuple[str, str, T.DataType]]:
    """The names of the role and of the content, with the content's type."""
    if _is_string_map(turn):
        return [(role, content, T.StringType()) for role, content in TURN_FIELDS]
    kinds = {field.name: field.dataType for field in turn} if isinstance(turn, T.StructType) else {}
    named = [(role, content, kinds[content]) for role, content in TURN_FIELDS if role in kinds and content in kinds]
    return [one for one in named if is_text(kinds[one[0]]) and (is_text(one[2]) or isinstance(one[2], _NESTED))]


def _turns(column: Column, kind: T.DataType) -> tuple[Column, T.DataType]:
    """As an array, with the type of a turn."""
    return (column, kind.elementType) if isinstance(kind, T.ArrayType) else (F.array(column), kind)


def _role(turn: Column, kind: T.DataType) -> Column:
    """Under its usual name."""
    named = [turn[name].cast("string") for name in dict.fromkeys(name for name, _, _ in _turn_fields(kind))]
    if not isinstance(kind, T.StructType) or ("type" in kind.names and is_string(kind["type"].dataType)):
        named += [F.when(turn["type"].endswith(ending), role) for ending, role in ITEM_ROLES.items()]
    role = usual = F.lower(F.coalesce(*named))
    for synonym, name in SYNONYMS.items():
        usual = F.when(role == synonym, name).otherwise(usual)
    return usual


def of_json_strings(column: Column) -> Column:
    """The conversation in an array that has each turn's JSON."""

    def turn(text: Column) -> Column:
        role, speaker, kind = (F.get_json_object(text, f"$.{key}") for key in ("role", "from", "type"))
        fields = {"role": F.coalesce(role, speaker), "content": F.lit(""), "type": kind, WHOLE_TURN: text}
        return F.struct(*(value.alias(name) for name, value in fields.items()))

    return F.transform(F.array_compact(column), turn)


def as_json(column: Column, kind: T.DataType, roles: Roles) -> Column:
    """The turns that count, for kernels.text.chat to take apart."""
    turns, turn_type = _turns(column, kind)
    return F.to_json(turns if roles is None else F.filter(turns, lambda turn: _role(turn, turn_type).isin(*roles)))


def as_text(column: Column, kind: T.DataType, roles: Roles, *, system_as_text: bool) -> Column:
    """What the turns say, as `chat.text_of` defines it. Null stays null."""

    def texts(conversations: pd.Series) -> pd.Series:
        parsed = (one and json.loads(bytes(one).decode(errors="replace")) for one in conversations)
        return pd.Series(
            [None if turns is None else chat.text_of(turns, roles, system_as_text=system_as_text) for turns in parsed],
            dtype=object,
        )

    return F.pandas_udf(texts, T.StringType())(as_json(column, kind, None).cast("binary"))  # type: ignore[call-overload]


def has_maps(kind: T.DataType) -> bool:
    """Whether a conversation's turns are maps, whose keys its type does not tell."""
    return _is_string_map(kind.elementType if isinstance(kind, T.ArrayType) else kind)


def roles_in(df: DataFrame, chats: Iterable[tuple[Column, T.DataType]]) -> DataFrame:
    """A row with the `role` of each turn of these conversations."""

    def of_chat(column: Column, kind: T.DataType) -> Column:
        turns, turn_type = _turns(column, kind)
        return F.coalesce(F.transform(turns, lambda turn: _role(turn, turn_type)), F.array().cast("array<string>"))

    return df.select(F.explode(F.concat(*(of_chat(*chat) for chat in chats))).alias("role"))


def require_roles(found: DataFrame, names: Sequence[object], roles: Roles, *, each: bool) -> None:
    """Refuses the columns `names` if `each` of the roles is not among those `found` there; or else, if none is.

    A role under another name would leave turns out without a word. A check stops at the first row that passes it.
    """
    shown = " or ".join(f'"{name}"' for name in dict.fromkeys(map(str, names)))
    checks: list[Roles] = [(role,) for role in roles] if each and roles else [roles]
    for wanted in checks:
        if found.where(F.col("role").isNotNull() if wanted is None else F.col("role").isin(*wanted)).isEmpty():
            present = [row[0] for row in found.limit(10_000).distinct().collect()]
            if any(present):
                raise InputError(
                    f"no turn of {shown} has the role {' or '.join(wanted or ())}; "
                    f"the turns have: {', '.join(sorted(filter(None, present))[:10])}"
                )
            if present:
                raise InputError(
                    f"column {shown} is no conversation; its turns need role and content, or from and value"
                )

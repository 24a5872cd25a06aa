"""The texts for `shingles`. A column function cannot see its columns' types, so it tells them from each batch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_bcs.errors import InputError
from spark_bcs.functions.batches import as_column, typed_batch
from spark_bcs.kernels.text import chat
from spark_bcs.kernels.text.chat import Roles
from spark_bcs.values.columns import ColumnOrName

_EXPECTED = "a string column or a conversation to shingle"


def text_arguments(compared: list[ColumnOrName]) -> list[Column]:
    """Of several columns, each goes once as a string and once as it is. Spark makes one of the two null."""
    if len(compared) == 1:
        return [as_column(compared[0])]
    arguments = []
    for column in map(as_column, compared):
        is_nested = F.typeof(column).rlike("<|^vector")
        arguments += [F.when(~is_nested, column.cast("string")), F.when(is_nested, column)]
    return arguments


def text_batch(batches: Sequence[Any], roles: Roles) -> pa.Array:
    for batch in batches:
        if isinstance(batch, pd.DataFrame):
            raise InputError(f"expected {_EXPECTED}; found a struct")
    if len(batches) > 1:
        rows = ([_text(value, roles, among_several=True) for value in row if _is_there(value)] for row in zip(*batches))
        return pa.array(["\n".join(row) if row else None for row in rows], pa.string())
    [batch] = batches
    first = next(filter(_is_there, batch), None)
    if first is not None and not isinstance(first, (str, bytes, bytearray)):
        texts = [_text(value, roles, among_several=False) if _is_there(value) else None for value in batch]
        return pa.array(texts, pa.string())
    if roles is not None and first is not None:
        raise InputError("roles picks turns of a conversation, and the column is a text; leave it out")
    return typed_batch(batch, pa.binary() if isinstance(first, (bytes, bytearray)) else pa.string(), _EXPECTED).view(
        pa.string()
    )


def _is_there(value: Any) -> bool:
    return value is not None and value is not pd.NA and not (isinstance(value, float) and value != value)


def _text(value: Any, roles: Roles, among_several: bool) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, Iterable) and not isinstance(value, dict):
        items = list(filter(_is_there, value))
        if all(map(_is_turn, items)):
            return chat.text_of(items, roles)
        if among_several and all(isinstance(item, str) for item in items):
            return "\n".join(items)
    raise InputError(f"expected {_EXPECTED}; found {'a list' if isinstance(value, Iterable) else type(value).__name__}")


def _is_turn(item: Any) -> bool:
    is_map = isinstance(item, list) and all(isinstance(pair, tuple) for pair in item)
    return (is_map or isinstance(item, dict)) and any(role in dict(item) for role, _ in chat.TURN_FIELDS)

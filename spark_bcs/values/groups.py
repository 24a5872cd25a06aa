"""`group_by`: rows match only within a group. A group travels as a 64-bit hash of its values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Union

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_bcs.errors import InputError
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.values.columns import ColumnOrName, is_string
from spark_bcs.values.compared import Part

GroupBy = Union[ColumnOrName, Sequence[ColumnOrName], None]
GROUP = "group_hash"
_ANY = "void"
_FLOATS = ("float", "double")  # in which -0.0 is 0.0


class Grouping(NamedTuple):
    """What two sides must agree on. A name is None for an expression."""

    names: tuple[str | None, ...] = ()
    types: tuple[str, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Grouping:
        names = tuple(part.name if isinstance(part.name, str) else None for part in parts)
        return cls(names, tuple(_usual_type(part) for part in parts))

    def require_same(self, other: Grouping, whose: str) -> None:
        if len(self.names) != len(other.names):
            way_out = f"pass group_by={other.shown()} (--group-by)" if other.names else "leave it out"
            raise InputError(
                f"group_by is {self.shown()}, and {whose} was built with {other.shown()}; {way_out}, or build another"
            )
        if self.names != other.names and set(self.names) == set(other.names):
            raise InputError(f"group_by is {self.shown()}, and {whose} has them as {other.shown()}; use that order")
        for name, own, theirs in zip(self.names, self.types, other.types):
            if own != theirs and _ANY not in (own, theirs):
                raise InputError(
                    f'the group column "{name or "..."}" is {own} here and {theirs} in {whose}, '
                    "so no group would match; cast one side's to the other's type"
                )

    def shown(self) -> str:
        return repr([name or ... for name in self.names] or None).replace("Ellipsis", "a Column")


def listed(group_by: GroupBy) -> list[Any]:
    return [] if group_by is None else list(group_by) if isinstance(group_by, (list, tuple)) else [group_by]


def _usual_type(part: Part) -> str:
    """Integers of every width are one type, and so are strings of every collation."""
    kind = part.kind
    if isinstance(kind, T.IntegralType):
        return "bigint"
    if is_string(kind):
        return "string"
    if isinstance(kind, (T.AtomicType, T.NullType)) and kind.simpleString() != "variant":
        return kind.simpleString()
    raise InputError(
        f'group column "{part.name}" has type {kind.simpleString()}; '
        "give columns of single values, such as strings, numbers or dates"
    )


def hash_of(parts: Sequence[Part]) -> Column:
    """Part of the index's format. Spark's hash skips a null, so each value comes with a flag."""
    hashed = []
    for part in parts:
        usual = _usual_type(part)
        value = part.column.cast("string" if usual == _ANY else usual)
        hashed += [value.isNull(), F.when(value == 0, F.abs(value)).otherwise(value) if usual in _FLOATS else value]
    return F.xxhash64(*hashed)


def hashes_in(rows: pa.Table | pa.RecordBatch) -> np.ndarray | None:
    return np.asarray(rows.column(GROUP)).view(np.uint64) if GROUP in rows.schema.names else None


def salted(rows: Ragged, hashes: np.ndarray | None) -> Ragged:
    """Keys or elements that are equal only within a group."""
    return rows if hashes is None else Ragged(rows.offsets, rows.values ^ np.repeat(hashes, rows.lengths))

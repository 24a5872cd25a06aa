"""Which column of an input is compared. It is never a guess between two."""

from __future__ import annotations

from collections.abc import Collection

from pyspark.sql import DataFrame
from pyspark.sql.types import AtomicType, BinaryType, DataType, NullType

from spark_bcs.engine.columns import is_string
from spark_bcs.errors import InputError
from spark_bcs.names import matching_name

# What the UCI and LIBSVM formats have beside `items`.
_ABOUT_ITEMS = {"counts", "values", "label", "qid"}


def compared_column(df: DataFrame, wanted: str | None, usual: list[str], ruled_out: Collection[str]) -> str:
    """`usual` are the names to take if the user gave none. `ruled_out` are the id and the folders' columns."""
    if wanted:
        return matching_name(df.columns, wanted) or wanted
    for name in usual:
        found = matching_name(df.columns, name)
        if found:
            return found
    candidates = [one.name for one in df.schema if _could_be_document(one.dataType) and one.name not in ruled_out]
    if "items" in candidates and set(candidates) - {"items"} <= _ABOUT_ITEMS:
        return "items"
    if len(candidates) == 1:
        return candidates[0]
    doubt = f", and any of {', '.join(candidates)} could be the document" * bool(candidates)
    raise InputError(f'column "text" not found{doubt}; the input has: {", ".join(df.columns)}. Pass --column')


def _could_be_document(kind: DataType) -> bool:
    """Also where it cannot be compared as it is: a conversation beside a label does not make the label the document."""
    if is_string(kind) or isinstance(kind, BinaryType) or kind.typeName() == "variant":
        return True
    return not isinstance(kind, (AtomicType, NullType)) and "interval" not in kind.simpleString()[:8]

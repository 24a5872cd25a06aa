"""Which column of an input is compared. It is never a guess between two."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import AtomicType, BinaryType, DataType, NullType

from spark_bcs.errors import InputError
from spark_bcs.names import matching_name
from spark_bcs.values.columns import has, is_string, quoted
from spark_bcs.values.conversations import is_conversation
from spark_bcs.values.media import is_media

# What the UCI and LIBSVM formats have beside `items`.
_ABOUT_ITEMS = {"counts", "values", "label", "qid"}
_SAMPLE_ROWS = 1000
_MORE_THAN_A_LABEL = r'([^\s"]++\s++){6}[^\s"]|[^"]{200}|[^\x00-\x7f]{20}'


def compared_columns(
    df: DataFrame, wanted: Sequence[str], usual: Sequence[str], ruled_out: Collection[str]
) -> list[str]:
    """If none is `wanted`, `usual` come first and then "text". `ruled_out` are the id and the folders' columns."""
    if wanted:
        return [matching_name(df.columns, name) or name for name in wanted]
    for names in (usual, ["text"]):
        found = [matching_name(df.columns, name) or name for name in names]
        if found and all(has(df, name) for name in found):
            return found
    return [_only_document(df, ruled_out)]


def media_columns(df: DataFrame, wanted: Sequence[str] | None, ruled_out: Collection[str]) -> list[str]:
    """Those of `wanted` that the input has; for None, all its columns of media, in the order of their names."""
    if wanted is not None:
        return [found for name in wanted if (found := matching_name(df.columns, name))]
    return sorted(one.name for one in df.schema if is_media(one.name, one.dataType) and one.name not in ruled_out)


def _only_document(df: DataFrame, ruled_out: Collection[str]) -> str:
    candidates = [one.name for one in df.schema if _could_be_document(one.dataType) and one.name not in ruled_out]
    candidates = [name for name in candidates if not is_media(name, df.schema[name].dataType)] or candidates
    if "items" in candidates and set(candidates) - {"items"} <= _ABOUT_ITEMS:
        return "items"
    if len(candidates) == 1:
        return candidates[0]
    chats = [name for name in candidates if is_conversation(df.schema[name].dataType)]
    if len(chats) == 1 and _are_labels(df, [name for name in candidates if name not in chats]):
        return chats[0]
    doubt = f", and any of {', '.join(candidates)} could be the document" if candidates else ""
    raise InputError(f'column "text" not found{doubt}; the input has: {", ".join(df.columns)}. Pass --column')


def _are_labels(df: DataFrame, names: list[str]) -> bool:
    """By their first rows: strings of a few words, such as a source or a key, or objects and lists of those."""
    sample = df.limit(_SAMPLE_ROWS)
    texts = (
        quoted(name) if is_string(df.schema[name].dataType) else F.to_json(F.array(quoted(name))) for name in names
    )
    is_long = [F.max(text.rlike(_MORE_THAN_A_LABEL)) for text in texts]
    return not any(sample.agg(*is_long).collect()[0])


def _could_be_document(kind: DataType) -> bool:
    """Also where it cannot be compared as it is: a conversation beside a label does not make the label the document."""
    if is_string(kind) or isinstance(kind, BinaryType) or kind.typeName() == "variant":
        return True
    return not isinstance(kind, (AtomicType, NullType)) and "interval" not in kind.simpleString()[:8]

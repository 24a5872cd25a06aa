"""The last pass: the caller's own rows, with the cuts made."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import AnyStr

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, NullType

from spark_bcs.corpus.kept import Rows
from spark_bcs.corpus.source import INPUT_CHANGED, Source
from spark_bcs.engine.store import Stage
from spark_bcs.errors import InputError
from spark_bcs.functions.batches import iterator_udf
from spark_bcs.io.formats.json.json_edits import with_changed_string
from spark_bcs.names import path_parts
from spark_bcs.values import columns

_CHECKSUM, _IS_EMPTIED, _PLACES = map(columns.helper_name, ("checksum", "is_emptied", "places"))


@dataclass(frozen=True)
class Target:
    """Where the text stands: the name of a column, and then those of any fields inside it."""

    path: list[str]

    @classmethod
    def of(cls, df: DataFrame, column: object) -> Target:
        if not isinstance(column, str):
            raise InputError(f"column is {column!r}; trim changes one column, so give the name of one")
        require_text(df, column)
        is_whole_name = column.lower() in map(str.lower, df.columns)
        first, *inner = [column] if is_whole_name else path_parts(column)
        own = first if first in df.columns else next(name for name in df.columns if name.lower() == first.lower())
        return cls([own, *inner])


def require_text(df: DataFrame, column: columns.ColumnOrName) -> None:
    kind = columns.find(df, column)[1]
    if not columns.is_string(kind) and not isinstance(kind, NullType):
        raise InputError(
            f'column "{column}" has type {kind.simpleString()}, and only text can be trimmed; give a string column'
        )


def character_places(places: bytes) -> list[list[int]]:
    """The start and the end of each cut."""
    return np.frombuffer(places, np.int32).reshape(-1, 4)[:, :2].tolist()


def rows_with_cuts(source: Source, cut_rows: Stage) -> Rows:
    """`cut_rows` has id, checksum, is_emptied and places."""
    renamed = replace(cut_rows, stored=cut_rows.stored.toDF("id", _CHECKSUM, _IS_EMPTIED, _PLACES))
    return Rows.of(cut_rows.store, source, renamed)


def trimmed(rows: Rows, target: Target) -> DataFrame:
    """The rows that keep a token, or had none."""
    marked, (name, *inner) = _not_emptied(rows), target.path
    field, path = marked.schema[name], ".".join(map(columns.backticked, inner))
    text = F.col(".".join(map(columns.backticked, target.path)))
    kind = marked.select(text).schema[0].dataType
    if not isinstance(kind, NullType):
        cut = _changed(text, rows.source.value, _without_bytes).cast(kind)
        marked = marked.withColumn(name, columns.quoted(name).withField(path, cut) if inner else cut)
    if field.metadata:
        marked = marked.withMetadata(name, field.metadata)
    return marked.drop(_CHECKSUM, _IS_EMPTIED, _PLACES)


def trimmed_in_json(rows: Rows, line: str, path: list[str]) -> DataFrame:
    """The same, for a text that stands at `path` in the JSON of the column `line`. The rest of that stays as it is."""

    def cut(record: bytes, places: bytes) -> bytes:
        return with_changed_string(record, path, lambda text: _without(text, character_places(places)))

    marked = _not_emptied(rows)
    return marked.withColumn(line, _changed(F.col(line), rows.source.value, cut)).drop(_CHECKSUM, _IS_EMPTIED, _PLACES)


def _not_emptied(rows: Rows) -> DataFrame:
    """A row whose text has changed stays too, so that the next step notices."""
    goes = F.col(_IS_EMPTIED) & (F.col(_CHECKSUM) == F.xxhash64(rows.source.value))
    return rows.marked().where(F.col(_PLACES).isNull() | ~goes)


def _changed(column: Column, text: Column, change: Callable[[bytes, bytes], bytes]) -> Column:
    """Only the rows that have a cut go to Python. As bytes, since Spark lets a string hold any."""

    def apply(values: pd.Series, places: pd.Series, is_same: pd.Series) -> Iterator[pa.Array]:
        if not is_same.all():
            raise InputError(INPUT_CHANGED)
        yield pa.array(
            [None if cuts is None else change(value, cuts) for value, cuts in zip(values, places)], pa.binary()
        )

    has_cuts = F.col(_PLACES).isNotNull()
    is_same = F.when(has_cuts, F.col(_CHECKSUM) == F.xxhash64(text)).otherwise(True)
    cut = iterator_udf("trim", BinaryType(), apply)(F.when(has_cuts, column.cast("binary")), F.col(_PLACES), is_same)
    return F.coalesce(cut.cast("string"), column.cast("string"))


def _without_bytes(text: bytes, places: bytes) -> bytes:
    return _without(bytes(text), np.frombuffer(places, np.int32).reshape(-1, 4)[:, 2:].tolist())


def _without(text: AnyStr, cuts: list[list[int]]) -> AnyStr:
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(text)]
    return text[:0].join(text[start:end] for start, end in zip(starts, ends))

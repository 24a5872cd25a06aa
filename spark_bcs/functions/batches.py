"""Pandas UDFs that see their batches as Arrow arrays, with every element intact."""

# No `from __future__ import annotations`: PySpark reads these hints to choose the kind of UDF.
import functools
import json
import operator
from collections.abc import Callable, Iterator
from typing import Any, Union

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, DataType

from spark_bcs.errors import InputError
from spark_bcs.kernels.sets import VECTOR_FIELDS
from spark_bcs.values.columns import ColumnOrName, Compared

_BEFORE_SPARK_4_3 = r"^(3|4\.[0-2])\."


class _RoundedError(InputError):
    pass


def as_column(column: ColumnOrName) -> Column:
    return F.col(column) if isinstance(column, str) else column


def listed(column: Compared) -> list[ColumnOrName]:
    several = list(column) if isinstance(column, (list, tuple)) else [column]
    if not several:
        raise InputError("column is an empty list; name at least one")
    return several  # type: ignore[return-value]


def iterator_udf(name: str, result: DataType, apply: Callable[..., Iterator[Any]]) -> Any:
    """An iterator pandas UDF. `apply` takes one batch of each argument, and yields the results in pieces."""

    def run(batches: Iterator[pd.Series]) -> Iterator[pd.Series]:
        for batch in batches:
            for piece in apply(*batch) if isinstance(batch, tuple) else apply(batch):
                yield piece.to_pandas()

    run.__name__ = name
    udf: Any = F.pandas_udf
    return udf(run, result)


def label(column: ColumnOrName) -> str:
    """What Spark would call the column, if that is short."""
    if isinstance(column, str):
        return column
    shown = repr(column)[len("Column<'") : -len("'>")]
    return shown if len(shown) <= 60 and "columnnode" not in shown else "..."


def of_sets(name: str, apply: Callable[..., Iterator[pa.Array]], sets: list[Column], *others: Column) -> Column:
    """A binary column. `apply` takes an Arrow array for each of `sets`, and then a pandas batch for each of `others`.

    Before Spark 4.3, one null element turns a batch of array<bigint> into floats on its way to pandas, which rounds
    large values. The only test for nulls that ML vectors also pass is a slow cast to text. So a first pass gives an
    empty result where values were rounded, and only those rows go again, as JSON. Spark drops the unused branch.
    """
    count, is_long = len(sets), [F.typeof(one) == "array<bigint>" for one in sets]

    def at_once(*batches: Any) -> Iterator[pa.Array]:
        return apply(*map(set_batch, batches[:count]), *batches[count:])

    def first_pass(*batches: Any) -> Iterator[pa.Array]:
        try:
            given = [set_batch(batch) for batch in batches[:count]]
        except _RoundedError:
            return iter([pa.repeat(b"", len(batches[0]))])
        return apply(*given, *batches[count:])

    def second_pass(*batches: Any) -> Iterator[pa.Array]:
        return apply(*map(_from_json, batches[:count], batches[count : 2 * count]), *batches[2 * count :])

    first = iterator_udf(name, BinaryType(), first_pass)(*sets, *others)
    rounded = F.length(first) == 0
    second = iterator_udf(name, BinaryType(), second_pass)(
        *(F.when(rounded & ~long, one) for long, one in zip(is_long, sets)),
        *(F.when(rounded & long, F.to_json(F.array(one))) for long, one in zip(is_long, sets)),
        *(F.when(rounded, one) for one in others),
    )
    at_risk = F.version().rlike(_BEFORE_SPARK_4_3) & functools.reduce(operator.or_, is_long)
    in_one_pass = iterator_udf(name, BinaryType(), at_once)(*sets, *others)
    return F.when(at_risk, F.when(rounded, second).otherwise(first)).otherwise(in_one_pass)


def set_batch(sets: Union[pd.Series, pd.DataFrame]) -> pa.Array:
    if isinstance(sets, pd.DataFrame):
        return _vectors(sets)
    lists = pa.array(sets, from_pandas=True)
    if pa.types.is_list(lists.type) and pa.types.is_floating(lists.type.value_type):
        return _integers_again(lists)
    return lists


def _from_json(others: Union[pd.Series, pd.DataFrame], spelled_out: pd.Series) -> pa.Array:
    if spelled_out.isna().all():
        return set_batch(others)
    return pa.array([json.loads(row)[0] if isinstance(row, str) else None for row in spelled_out], pa.list_(pa.int64()))


def _integers_again(lists: pa.Array) -> pa.Array:
    """Undo pandas' turning narrower integers with nulls into floats. Real floats stay, to be refused."""
    values = lists.flatten()
    if values.null_count or not len(values):
        try:
            return lists.cast(pa.list_(pa.int32()))
        except pa.ArrowInvalid:
            raise _RoundedError(
                "found null elements among fractions or huge numbers; apply array_compact first"
            ) from None
    return lists


def _vectors(fields: pd.DataFrame) -> pa.Array:
    if list(fields.columns) != VECTOR_FIELDS:
        raise InputError(
            "a set must be an array of integers or strings, or an ML vector; "
            f"found a struct of {', '.join(fields.columns)}"
        )
    types = [pa.int8(), pa.int32(), pa.list_(pa.int32()), pa.list_(pa.float64())]
    # from_pandas would read a NaN weight as null; either way it counts as non-zero.
    arrays = [pa.array(fields[name], kind, from_pandas=True) for name, kind in zip(VECTOR_FIELDS, types)]
    return pa.StructArray.from_arrays(arrays, VECTOR_FIELDS, mask=arrays[0].is_null())


def typed_batch(values: Union[pd.Series, pd.DataFrame], kind: pa.DataType, expected: str) -> pa.Array:
    """A batch of strings or of binary values; anything else is refused."""
    found = pa.array(values, from_pandas=True) if isinstance(values, pd.Series) else None
    if found is not None and found.type == pa.large_string():  # pandas 3 holds strings so, perhaps in chunks
        found = (
            pa.chunked_array(found if isinstance(found, pa.ChunkedArray) else [found])
            .cast(pa.string())
            .combine_chunks()
        )
    if found is None or not (found.null_count == len(found) or found.type == kind):
        raise InputError(f"expected {expected}; found {'a struct' if found is None else found.type}")
    return pa.nulls(len(found), kind) if found.type != kind else found


def validity(array: pa.Array) -> np.ndarray:
    return array.is_valid().to_numpy(zero_copy_only=False)

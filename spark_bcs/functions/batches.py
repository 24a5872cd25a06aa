"""Pandas UDFs that see their batches as Arrow arrays, with every element intact."""

# No `from __future__ import annotations`: PySpark reads these hints to choose the kind of UDF.
import json
from collections.abc import Callable, Iterator
from typing import Any, Optional, Union

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import DataType

from spark_bcs.errors import InputError
from spark_bcs.kernels.sets import VECTOR_FIELDS

ColumnOrName = Union[Column, str]
_BEFORE_SPARK_4_3 = r"^(3|4\.[0-2])\."


def as_column(column: ColumnOrName) -> Column:
    return F.col(column) if isinstance(column, str) else column


def iterator_udf(name: str, result: DataType, apply: Callable[..., Iterator[Any]]) -> Any:
    """An iterator pandas UDF. `apply` takes one batch of each argument, and yields the results in pieces."""

    def run(batches: Iterator[pd.Series]) -> Iterator[pd.Series]:
        for batch in batches:
            for piece in apply(*batch) if isinstance(batch, tuple) else apply(batch):
                yield piece.to_pandas()

    run.__name__ = name
    udf: Any = F.pandas_udf
    return udf(run, result)


def set_arguments(column: ColumnOrName) -> tuple[Column, Column]:
    """What to send for a set column, for `set_batch` to read.

    Before Spark 4.3, one null element turns a batch of array<bigint> into floats on its way to pandas,
    which rounds large values. Such rows travel as text. The column's type is not known here, and a cast
    to text is the one test for nulls that ML vectors also pass; Spark drops it where it is not needed.
    """
    sets = as_column(column)
    at_risk = F.version().rlike(_BEFORE_SPARK_4_3) & (F.typeof(sets) == "array<bigint>")
    has_null = at_risk & sets.cast("string").rlike(r"(\[|, ?)(null)?(,|\])")
    return F.when(has_null, None).otherwise(sets), F.when(has_null, F.to_json(F.array(sets)))


def set_batch(sets: Union[pd.Series, pd.DataFrame], spelled_out: Optional[pd.Series] = None) -> pa.Array:
    if isinstance(sets, pd.DataFrame):
        return _vectors(sets)
    if spelled_out is not None and spelled_out.notna().any():
        sets = sets.to_numpy(object, copy=True)  # a Series would store an array of one element as a scalar
        for row in np.flatnonzero(spelled_out.notna()):
            values = json.loads(spelled_out.iat[row])[0]
            sets[row] = np.array([value for value in values if value is not None], np.int64)
    lists = pa.array(sets, from_pandas=True)
    if pa.types.is_list(lists.type) and pa.types.is_floating(lists.type.value_type):
        return _integers_again(lists)
    return lists


def _integers_again(lists: pa.Array) -> pa.Array:
    """Undo pandas' turning narrower integers with nulls into floats. Real floats stay, to be refused."""
    values = lists.flatten()
    if values.null_count or not len(values):
        try:
            return lists.cast(pa.list_(pa.int32()))
        except pa.ArrowInvalid:
            raise InputError("found null elements among fractions or huge numbers; apply array_compact first") from None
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
    if found is None or not (found.null_count == len(found) or found.type == kind):
        raise InputError(f"expected {expected}; found {'a struct' if found is None else found.type}")
    return pa.nulls(len(found), kind) if found.type != kind else found


def validity(array: pa.Array) -> np.ndarray:
    return array.is_valid().to_numpy(zero_copy_only=False)

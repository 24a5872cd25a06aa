"""Finding and checking the caller's columns."""

from __future__ import annotations

import inspect
import uuid
from collections.abc import Sequence
from typing import Any, Union

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import ArrayType, BinaryType, DataType, NullType, StringType, StructType

from spark_bcs import pyspark_internals
from spark_bcs.errors import ColumnNotFoundError, InputError

ColumnOrName = Union[Column, str]
Compared = Union[ColumnOrName, Sequence[ColumnOrName]]
Keep = Union[str, Column, Sequence[ColumnOrName], None]
NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\z"


def backticked(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def quoted(name: str) -> Column:
    return F.col(backticked(name))


def helper_name(purpose: str) -> str:
    return f"_bcs_{purpose}_{uuid.uuid4().hex[:12]}"


def find(df: DataFrame, column: ColumnOrName, role: str = "column") -> tuple[Column, DataType]:
    """A name is first a column's whole name, dots and all, and failing that a path such as `meta.body`."""
    if isinstance(column, str):
        shown, names = f'"{column}"', [name.lower() for name in df.columns]
        is_path = column.lower().partition(".")[0] in names or "`" in column
        # A name that cannot resolve is not tried, since Spark logs each failed analysis.
        found = quoted(column) if column.lower() in names else F.col(column) if is_path else None
    elif type(column).__name__ == "Column":  # Connect's is not a subclass before Spark 4
        shown, found = str(column), column
    else:
        raise InputError(f"{role} is {column!r}; give a column name or a Column")
    try:
        if found is not None:
            return found, df.select(found).schema[0].dataType
    except AnalysisException as error:
        if "AMBIGUOUS" in str(error).upper():
            raise InputError(f"{role} {shown} appears more than once in the input; rename one") from None
    raise ColumnNotFoundError(role, shown, df.columns)


def has(df: DataFrame, column: ColumnOrName) -> bool:
    try:
        find(df, column)
    except InputError as error:
        return not isinstance(error, ColumnNotFoundError)
    return True


def new_name(df: DataFrame, name: object, option: str) -> str:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"{option} is {name!r}; give a name for the new column")
    if name.lower() in map(str.lower, df.columns):
        raise InputError(f'{option} adds the column "{name}", which the input has; give another name')
    return name


def arrow_schema(schema: StructType) -> pa.Schema:
    """With instants in UTC. Spark 4.2 asks for the zone."""
    zone: Any = {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_schema).parameters else {}
    return to_arrow_schema(schema, **zone)


def is_string(kind: DataType) -> bool:
    return isinstance(kind, StringType) or kind.typeName() in ("varchar", "char")


def is_text(kind: DataType) -> bool:
    return is_string(kind) or isinstance(kind, (NullType, BinaryType))


def without_null_arrays(column: Column, kind: DataType) -> Column:
    """Empty arrays in their place: Spark 4's Arrow writer takes quadratic time on a run of null ones."""
    if isinstance(kind, ArrayType):
        return F.coalesce(column, F.array().cast(kind.simpleString()))
    if isinstance(kind, StructType):
        return F.struct(*(without_null_arrays(column[one.name], one.dataType).alias(one.name) for one in kind))
    return column


def neutral_names(width: int) -> list[str]:
    """For a step that users' own names could break."""
    return [f"c{at}" for at in range(width)]


def for_python(df: DataFrame) -> DataFrame:
    nested = [field for field in df.schema if isinstance(field.dataType, (ArrayType, StructType))]
    filled = {one.name: without_null_arrays(quoted(one.name), one.dataType) for one in nested}
    return df.withColumns(filled) if filled else df


def hashable(name: str, kind: str) -> list[Column]:
    """What to hash for a column. Spark's hash skips nulls and refuses maps."""
    column = quoted(name)
    return [column.isNull(), F.to_json(F.array(column)) if "<" in kind or kind == "variant" else column]


def row_hash(df: DataFrame, salt: int = 0) -> Column:
    return F.xxhash64(F.lit(salt), *(part for name, kind in df.dtypes for part in hashable(name, kind)))


def to_arrow(df: DataFrame) -> pa.Table:
    """Collects the rows. Where the values are large, this is three times as fast as `collect`."""
    if hasattr(type(df), "toArrow"):
        return df.toArrow()
    batches = pyspark_internals.arrow_batches(df)
    if batches is None:
        return pa.Table.from_pylist([row.asDict(recursive=True) for row in df.collect()], arrow_schema(df.schema))
    return pa.Table.from_batches(batches or [pa.record_batch([[]] * len(df.columns), df.columns)])

"""Ids of any atomic type."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_bcs.errors import InputError
from spark_bcs.values import columns
from spark_bcs.values.columns import ColumnOrName

_WITHOUT_ORDER_IN_ARROW = ("variant", "interval year", "interval month")
WHOLE_NUMBER = r"^-?[0-9]{1,30}(\.0*)?\z"  # as text. pandas writes 9.0 in a column that has had a gap
NUMERIC_KEY_LENGTH = 31


@dataclass(frozen=True)
class Renaming:
    """What one of several tables' ids become in their union: text after a `prefix`, `widened` integers, or the same."""

    prefix: str = ""
    widened: bool = False

    def of(self, column: Column, kind: T.DataType) -> Column:
        if self.prefix:
            return F.concat(F.lit(self.prefix), as_text(column, kind))
        return column.cast("long") if self.widened else column

    def applied(self, rows: DataFrame) -> DataFrame:
        """To the column `id`."""
        return rows.withColumn("id", self.of(F.col("id"), rows.schema["id"].dataType))


def by_content(df: DataFrame, name: str, prefix: str = "") -> DataFrame:
    """With ids in a new first column: a hash of the row, and a number among identical rows. It takes a shuffle."""
    digest = F.format_string("%016x%016x", columns.row_hash(df, 0), columns.row_hash(df, 1))
    own = columns.quoted(name)
    among_identical = F.row_number().over(Window.partitionBy(own).orderBy(own))
    hashed = df.select(F.concat(F.lit(prefix), digest).alias(name), "*")
    return hashed.withColumn(name, by_place(own, among_identical))


def by_place(name: Column, number: Column) -> Column:
    """Padded, so that ids sort in the order of the rows, and the first of two copies stays."""
    return F.format_string("%s:%09d", name, number)


def find(df: DataFrame, id_col: ColumnOrName) -> Column:
    return checked(*columns.find(df, id_col, "id column"), id_col)


def checked(column: Column, kind: T.DataType, name: object) -> Column:
    if columns.is_string(kind) or isinstance(kind, T.NullType):
        return column.cast("string")  # without a collation: ids compare byte by byte
    if isinstance(kind, (T.FloatType, T.DoubleType)):
        return F.when(~F.isnan(column), column)  # pandas writes a missing id as NaN
    if isinstance(kind, T.AtomicType) and not kind.simpleString().startswith(_WITHOUT_ORDER_IN_ARROW):
        return column
    raise InputError(
        f'id column "{name}" has type {kind.simpleString()}; '
        "an id is one value, such as a number, a string or a date, so cast it"
    )


def as_text(column: Column, kind: T.DataType) -> Column:
    """`from_text` gives the id back."""
    if isinstance(kind, T.TimestampType):  # without its offset, an hour of each autumn would come twice
        return F.date_format(column, "yyyy-MM-dd HH:mm:ss.SSSSSSXXXXX")
    return F.lower(F.hex(column)) if isinstance(kind, T.BinaryType) else column.cast("string")


def from_text(column: Column, kind: T.DataType) -> Column:
    return F.unhex(column) if isinstance(kind, T.BinaryType) else column.cast(kind)


def shown(column: Column, kind: T.DataType) -> Column:
    """As a whole number or a string, which pass through Python and JSON unchanged."""
    return column if isinstance(kind, T.IntegralType) else as_text(column, kind)


def numeric_key(text: Column) -> Column:
    """For an id that is a `WHOLE_NUMBER`: a text of one length, which sorts as the numbers do."""
    number = F.substring_index(text, ".", 1).cast("decimal(32, 0)")
    return (number + F.lit("2" + "0" * (NUMERIC_KEY_LENGTH - 1)).cast("decimal(32, 0)")).cast("string")

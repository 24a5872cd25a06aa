"""Some columns of a caller's frame as a Spark DataFrame, and results back as Arrow."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructField, StructType

from spark_bcs import batching
from spark_bcs.engine.sessions import engine_of
from spark_bcs.errors import ColumnNotFoundError, InputError
from spark_bcs.frames.kinds import Kind, kind_of
from spark_bcs.io.formats.columnar import arrow_types
from spark_bcs.io.inputs.parsed import spark_type
from spark_bcs.kernels import sets
from spark_bcs.names import path_parts
from spark_bcs.values import columns, conversations, keep_order

POSITION = "_bcs_position"  # a row's place in its frame, from 0
_ARRAY_BYTES = 256 << 20  # well within what one string array holds


@dataclass(frozen=True)
class CallerFrame:
    """A caller's frame. `added` are further columns for its rows, such as a mask.

    `converted` has the columns that have gone to Spark, as they were then.
    """

    frame: Any
    kind: Kind
    added: dict[str, pa.Array] = field(default_factory=dict)
    converted: dict[str, pa.ChunkedArray] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: object) -> CallerFrame | None:
        """None for anything else, such as a Spark DataFrame."""
        kind = kind_of(frame)
        return None if kind is None else cls(frame, kind)

    @property
    def column_names(self) -> list[str]:
        return self.kind.names(self.frame)

    @property
    def names(self) -> list[str]:
        return [*self.column_names, *self.kind.index_names(self.frame)]

    def meant_by(self, given: str) -> list[str]:
        """The columns that a name or a path may mean. As in Spark, letter case counts only where it decides."""
        for wanted in (given, *path_parts(given)[:1]):
            found = [name for name in self.names if name == wanted]
            found = found or [name for name in self.names if name.lower() == wanted.lower()]
            if found:
                return found
        return []

    def needed_for(self, given: Any, role: str) -> list[str]:
        """The columns that an option's value refers to. For a Column, all whose names it spells."""
        if isinstance(given, (list, tuple)):
            return [name for one in given for name in self.needed_for(one, role)]
        if not isinstance(given, str):
            return [] if given is None else [name for name in self.names if name.lower() in repr(given).lower()]
        found = self.meant_by(given)
        if role == "keep column":
            found = found or self.meant_by(keep_order.split_direction(given)[0])
        if len(found) > 1:
            raise InputError(f'{role} "{given}" appears more than once in the input; rename one')
        if not found and (role, given) != ("keep column", keep_order.LONGEST):
            raise ColumnNotFoundError(role, f'"{given}"', self.names)
        return found

    def in_spark(self, spark: SparkSession, needed: Iterable[str], wanted: Iterable[str] = ()) -> DataFrame:
        """With POSITION, the columns that are `needed`, and those of `wanted` that Spark can hold."""
        found = {name: self._carried(name) for name in dict.fromkeys(needed)}
        self.converted.update(found)
        for name in wanted:
            if name not in found and len(self.meant_by(name)) == 1:
                try:
                    found[name] = self._carried(name)
                except InputError:
                    continue
        table = pa.table({**found, **self.added, POSITION: np.arange(len(self.frame))})
        neutral = columns.neutral_names(table.num_columns)  # Sail cannot take some of users' names from Python
        schema = StructType([StructField(name, spark_type(kind)) for name, kind in zip(neutral, table.schema.types)])
        df = engine_of(spark).from_arrow(table.rename_columns(neutral), schema).toDF(*table.column_names)
        for name, column in found.items():
            if sets.holds_strings(column) and any(map(sets.holds_turns_as_json, column.chunks)):
                df = df.withColumn(name, conversations.of_json_strings(columns.quoted(name)))
        return df

    def require_unchanged(self) -> None:
        """For `explain`, which finds a result's rows by their places in the frame."""
        for name, before in self.converted.items():
            if name not in self.names or not _are_equal(self._carried(name), before):
                raise InputError(
                    f'column "{name}" of the frame has changed since the run, so its rows cannot be found; '
                    "run again, or explain the result before you edit the frame"
                )

    def is_all_null(self, name: str) -> bool:
        return self._carried(name).null_count == len(self.frame)

    def category_ranks(self, name: str) -> pa.Array | None:
        """For each row, the place of its value among the column's categories, if those have an order."""
        with _naming_column(name):
            column = self.kind.column(self.frame, name)
        if not pa.types.is_dictionary(column.type) or not column.type.ordered:
            return None
        return column.combine_chunks().indices.cast(pa.int64())

    def _carried(self, name: str) -> pa.ChunkedArray:
        with _naming_column(name):
            column = self.kind.column(self.frame, name)
            if pa.types.is_floating(column.type) and column.null_count == len(column):
                column = pa.chunked_array([pa.nulls(len(column))])  # pandas makes floats of a column with no value
            plain = arrow_types.plain(column.type)
            carried = arrow_types.carried(plain)
            spark_type(carried)
            chunks = [arrow_types.converted(arrow_types.converted(one, plain), carried) for one in _pieces(column)]
        return pa.chunked_array(chunks, carried)

    def as_ids(self, values: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
        """Values of the id column `name` that have come through Spark, in that column's own type again."""
        kind = self.kind.column(self.frame, name).type
        kind = kind.value_type if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind) else kind
        if values.type != arrow_types.carried(arrow_types.plain(kind)) or pa.types.is_null(kind):
            return values
        return pa.chunked_array([arrow_types.restored(chunk, kind) for chunk in values.chunks], kind)


@contextlib.contextmanager
def _naming_column(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f'column "{name}" cannot be converted ({str(error)[:200]}); give all its values one plain type'
        ) from None


def _are_equal(first: pa.ChunkedArray, second: pa.ChunkedArray) -> bool:
    """For Arrow, NaN is not equal to itself."""
    if pa.types.is_floating(first.type) and first.type == second.type:
        first, second = (pc.if_else(pc.is_nan(one), None, one) for one in (first, second))
    return first.equals(second)


def _pieces(column: pa.ChunkedArray) -> Iterator[pa.Array]:
    for chunk in column.chunks:
        yield from (chunk[rows] for rows in batching.slices(len(chunk), chunk.nbytes, _ARRAY_BYTES))


def position_as_id(*, as_text: bool) -> Column:
    """As text it is padded, so that it sorts as the number does."""
    return F.format_string("%012d", POSITION) if as_text else F.col(POSITION)


def collected(df: DataFrame, order: list[str]) -> pa.Table:
    """In the types that Spark's stand for, whatever layout the engine sent."""
    table = columns.to_arrow(df)
    schema = pa.schema([(one.name, arrow_types.plain(one.type)) for one in columns.arrow_schema(df.schema)])
    table = table.cast(schema) if len(table) else schema.empty_table()
    return table.sort_by([(name, "ascending") for name in order])

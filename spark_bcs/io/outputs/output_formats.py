"""How rows are written in each output format, so that every value can be read back."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, DataFrameWriter, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_bcs.batching import FILE_BYTES
from spark_bcs.engine import partitioning, shared_folders
from spark_bcs.engine.files import NULL_PARTITION, literal_path
from spark_bcs.engine.files.paths import ESCAPED_IN_FOLDERS
from spark_bcs.errors import InputError
from spark_bcs.io.origin import Origin
from spark_bcs.names import matching_name
from spark_bcs.values.columns import NUMBER, backticked, quoted, row_hash

FORMATS = ("parquet", "orc", "jsonl", "csv", "delta", "iceberg")
COMPRESSIONS = ("gzip", "zstd")
# Spark's own patterns stop at milliseconds, and cut the seconds off an old time zone's offset.
_TIMES = {
    "timestampFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXXXX",
    "timestampNTZFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSS",
}
JSON_OPTIONS = {**_TIMES, "ignoreNullFields": "false"}
_CSV = {
    **_TIMES,
    "header": "true",
    "escape": '"',
    "multiLine": "true",
    "ignoreLeadingWhiteSpace": "false",
    "ignoreTrailingWhiteSpace": "false",
}
_LONGEST_NAME = 255  # bytes, on a local disk and on HDFS
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


@dataclass(frozen=True)
class WriteOptions:
    format: str = "parquet"
    partition_by: tuple[str, ...] = ()
    escape_formulas: bool = False
    compression: str | None = None
    origin: Origin = dataclasses.field(default_factory=Origin)
    split_col: str = "split"

    @property
    def source(self) -> str:
        """Spark's name for the format."""
        return "json" if self.format == "jsonl" else self.format

    def checked_for(self, df: DataFrame) -> WriteOptions:
        """With the partition columns as `df` spells them."""
        for column, kind in df.dtypes if self.format == "orc" else []:
            if re.search(r"(^|[<,:])variant($|[>,])", kind):
                raise InputError(f'ORC cannot hold the variant in column "{column}"; choose another --output-format')
        names = []
        for wanted in self.partition_by:
            name = matching_name(df.columns, wanted)
            if name is None:
                raise InputError(f'partition column "{wanted}" not found; the output has: {", ".join(df.columns)}')
            kind = dict(df.dtypes)[name]
            if "<" in kind or kind in ("binary", "vector", "variant") or len(self.partition_by) >= len(df.columns):
                raise InputError(f'cannot partition by "{name}"; give plain columns, and not all of them')
            names.append(name)
        return dataclasses.replace(self, partition_by=tuple(names))

    def refuse_lossy_values(self, df: DataFrame) -> None:
        """The few that Spark would change without a word."""
        for column, kind in df.dtypes if self.format == "orc" else []:
            if re.search(r"(^|[<,:])timestamp($|[>,])", kind):
                text = F.to_json(F.struct(quoted(column)), {**_TIMES, "timeZone": "UTC"})
                if not df.where(text.rlike(r'"1969-12-31T23:59:59\.(?!000)\d{6}Z"')).isEmpty():
                    raise InputError(
                        f'column "{column}" has a time in the last second before 1970, which ORC moves by a second; '
                        "choose another --output-format"
                    )
        if self.format != "iceberg":  # which keeps a partition's value in its metadata
            for name in self.partition_by:
                _refuse_values_read_as_null(df, name)

    def refuse_long_folder_names(self, df: DataFrame) -> None:
        """Each escaped character takes three bytes. Iceberg escapes all that a URL would."""
        for name in self.partition_by:
            whole = F.concat(F.lit(name), quoted(name).cast("string"))
            spelt = (
                F.url_encode(whole) if self.format == "iceberg" else F.regexp_replace(whole, ESCAPED_IN_FOLDERS, "...")
            )
            long = (
                df.where(F.octet_length(spelt) + len("=") > _LONGEST_NAME).select(quoted(name).cast("string")).first()
            )
            if long is not None:
                raise InputError(
                    f'partition column "{name}" has a value that starts {long[0][:40]!r}, and is too long for a '
                    f"folder's name of {_LONGEST_NAME} bytes; shorten it, or partition by another column"
                )

    def shaped(self, df: DataFrame, size: float | None = None) -> DataFrame:
        """In the format's types. Give `size`, in bytes, for a stored result: it then fills as few files as it needs."""
        if self.partition_by:
            df = partitioning.rebalanced(df, self.partition_by)
        elif size is not None:
            df = df.coalesce(max(1, round(size / FILE_BYTES)))
        return df.select([self._cell(field) for field in df.schema])

    def for_encoder(self, df: DataFrame) -> DataFrame:
        """Like `shaped`, but nested values stay as they are, since an encoder spells those itself."""
        spelt = (T.ArrayType, T.MapType, T.StructType)
        return df.select([self._cell(one, as_it_is=isinstance(one.dataType, spelt)) for one in df.schema])

    def writer(self, df: DataFrame, size: float | None = None) -> DataFrameWriter:
        writer = self.configured(self.shaped(df, size).write)
        return writer.partitionBy(*self.partition_by) if self.partition_by else writer

    def configured(self, writer: DataFrameWriter) -> DataFrameWriter:
        writer = writer.format(self.source).options(**{"csv": _CSV, "jsonl": JSON_OPTIONS}.get(self.format, {}))
        if self.compression:
            is_zlib = (self.format, self.compression) == ("orc", "gzip")
            writer = writer.option("compression", "zlib" if is_zlib else self.compression)
        # A spreadsheet that splits at semicolons must not find a formula behind one.
        return writer.option("quoteAll", True) if self.escape_formulas else writer

    def read_back(self, spark: SparkSession, paths: list[str]) -> DataFrame:
        """Good for counting the rows."""
        if not paths:
            return spark.range(0)
        reader = shared_folders.strict_reader(spark).option("recursiveFileLookup", True).schema("value string")
        if self.format == "csv":
            reader = reader.options(**_CSV, lineSep="\n")
        if self.format == "jsonl":
            reader = reader.option("lineSep", "\n")
        return reader.format("text" if self.format == "jsonl" else self.format).load([*map(literal_path, paths)])

    def _cell(self, field: T.StructField, as_it_is: bool = False) -> Column:
        name, kind = field.name, field.dataType.simpleString()
        cell = (
            quoted(name)
            if as_it_is
            else _storable(quoted(name), field.dataType, as_json=self.format in ("jsonl", "csv"))
        )
        if self.format == "csv" and kind == "binary":
            cell = _base64(cell)
        elif (
            self.format == "csv"
            and not as_it_is
            and ("<" in kind or kind == "variant" or hasattr(field.dataType, "sqlType"))
        ):
            cell = F.to_json(F.unwrap_udt(cell) if hasattr(field.dataType, "sqlType") else cell, JSON_OPTIONS)
        if self.format == "orc" and "string" in kind and not re.search("collate|void|vector", kind):
            cell = cell.cast(_as_sql(field.dataType))
        if self.escape_formulas and name not in self.partition_by:
            cell = _as_text(cell) if kind in ("string", "binary") else cell
            name = f"'{name}" if name.lstrip()[:1] in tuple("=+-@") else name
        return cell.alias(name)


def _refuse_values_read_as_null(df: DataFrame, name: str) -> None:
    if dict(df.dtypes)[name] != "string":
        return
    row = df.select(quoted(name)).where(quoted(name).isin("", NULL_PARTITION)).first()
    if row is not None:
        raise InputError(
            f'partition column "{name}" has the value {row[0]!r}, which a folder\'s name turns into null; '
            "fill it in, or partition by another column"
        )


def _as_sql(kind: T.DataType) -> str:
    """Through Spark Connect, Python's strings name their collation, and ORC cannot read a table of those."""
    if isinstance(kind, T.StructType):
        return f"struct<{', '.join(f'{backticked(one.name)}: {_as_sql(one.dataType)}' for one in kind)}>"
    if isinstance(kind, T.MapType):
        return f"map<{_as_sql(kind.keyType)}, {_as_sql(kind.valueType)}>"
    return f"array<{_as_sql(kind.elementType)}>" if isinstance(kind, T.ArrayType) else kind.simpleString()


def _needs_change(kind: T.DataType, as_json: bool) -> bool:
    if isinstance(kind, T.StructType):
        return any(_needs_change(field.dataType, as_json) for field in kind)
    if isinstance(kind, T.MapType):
        odd_keys = as_json and not isinstance(kind.keyType, (T.StringType, T.IntegralType))
        return odd_keys or _needs_change(kind.keyType, as_json) or _needs_change(kind.valueType, as_json)
    return _needs_change(kind.elementType, as_json) if isinstance(kind, T.ArrayType) else isinstance(kind, T.NullType)


def _storable(column: Column, kind: T.DataType, as_json: bool) -> Column:
    """Few formats have a type for nothing but nulls, and in JSON Spark writes a map's keys in their internal form."""
    if not _needs_change(kind, as_json):
        return column
    if isinstance(kind, T.ArrayType):
        return F.transform(column, lambda item: _storable(item, kind.elementType, as_json))
    if isinstance(kind, T.StructType):
        fields = (_storable(column[field.name], field.dataType, as_json).alias(field.name) for field in kind)
        return F.when(column.isNotNull(), F.struct(*fields))
    if isinstance(kind, T.MapType):
        values = F.transform_values(column, lambda _, value: _storable(value, kind.valueType, as_json))
        return F.transform_keys(values, lambda key, _: _json_key(key, kind.keyType)) if as_json else values
    return column.cast("string")


def _json_key(key: Column, kind: T.DataType) -> Column:
    if isinstance(kind, (T.ArrayType, T.StructType)):
        return F.to_json(_storable(key, kind, as_json=True), JSON_OPTIONS)
    if isinstance(kind, T.TimestampType):
        return F.date_format(key, _TIMES["timestampFormat"])
    return _base64(key) if isinstance(kind, T.BinaryType) else key.cast("string")


def _base64(value: Column) -> Column:
    return F.regexp_replace(F.base64(value), r"\s", "")


def _as_text(cell: Column) -> Column:
    """A leading apostrophe keeps a spreadsheet from running the cell."""
    return F.when(cell.rlike(_FORMULA) & ~cell.rlike(NUMBER), F.concat(F.lit("'"), cell)).otherwise(cell)


def content_sum(df: DataFrame) -> Any:
    """The same for the same rows in any order."""
    return df.select(F.sum(row_hash(df).cast("decimal(38, 0)"))).collect()[0][0]

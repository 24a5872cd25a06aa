"""The writer that is pyarrow's: a format's encoder, with the rows in the form that it takes."""

from __future__ import annotations

import json
import re
from collections.abc import Collection

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_bcs.io.formats.columnar import arrow_types
from spark_bcs.io.formats.columnar import writing as parquet_writing
from spark_bcs.io.formats.columnar.footers import SPARK_SCHEMA
from spark_bcs.io.formats.csv import writing as csv_writing
from spark_bcs.io.formats.encoding import Encoder
from spark_bcs.io.formats.json import writing as json_writing
from spark_bcs.io.origin import JSON_LINE, Origin
from spark_bcs.io.outputs.output_formats import JSON_OPTIONS, WriteOptions
from spark_bcs.values import columns

_ONLY_IN_SPARK = re.compile(r"(^|[<,:])(variant|vector|matrix|udt|interval|time\(\d\))($|[>, ])")


def encoded(how: WriteOptions, df: DataFrame, unwritten: Collection[str]) -> tuple[DataFrame, Encoder]:
    """The rows and their encoder. The columns `unwritten` stay among the rows, but do not reach the encoder."""
    in_line = how.origin.in_line
    df = how.for_encoder(df.drop(*(set(in_line or ()) - set(unwritten))))
    fields = [field for field in df.schema if field.name not in unwritten]
    names = [field.name for field in fields]
    if how.format == "parquet":
        schema = _arrow_schema(T.StructType(fields), how.origin)
        return df, parquet_writing.encoder(schema, how.origin.categories, how.compression)
    if how.format == "csv":
        return df, csv_writing.encoder(
            names, how.compression, quote_all=how.escape_formulas, dialect=how.origin.dialect
        )
    spelt = [field.name for field in fields if _ONLY_IN_SPARK.search(field.dataType.simpleString())]
    df = df.select(*(_as_json(name) if name in spelt else columns.quoted(name) for name in df.columns))
    line = None if in_line is None else JSON_LINE
    return df, json_writing.encoder(names, how.compression, line=line, spelt=spelt)


def _as_json(name: str) -> Column:
    """Spark spells only a nested value, so this one is put in an array, and taken out of its brackets."""
    text = F.to_json(F.array(columns.quoted(name)), JSON_OPTIONS)
    return text.substr(F.lit(2), F.length(text) - 2).alias(name)


def _arrow_schema(given: T.StructType, origin: Origin) -> pa.Schema:
    """The schema of a Parquet file for rows of the type `given`."""
    usual = {field.name: pa.field(field.name, arrow_types.plain(field.type)) for field in columns.arrow_schema(given)}
    metadata = dict(origin.metadata)
    of_spark = metadata.pop(SPARK_SCHEMA, None)
    if of_spark and not origin.fields:  # Spark takes this for the file's schema, so it must list today's columns
        comments = {field["name"]: field["metadata"] for field in json.loads(of_spark)["fields"]}
        fields = [T.StructField(one.name, one.dataType, True, comments.get(one.name)) for one in given]
        metadata[SPARK_SCHEMA] = T.StructType(fields).json().encode()
    return pa.schema([origin.fields.get(name, field) for name, field in usual.items()], metadata or None)

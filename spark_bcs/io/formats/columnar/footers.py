"""What a Parquet file's footer tells: the schema that its writer meant, and the calendar of its dates."""

from __future__ import annotations

import json
import re

import pyarrow as pa
import pyarrow.parquet as pq

from spark_bcs.io.formats.columnar import arrow_types

SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_SPARK_VERSION = b"org.apache.spark.version"


def _notes(parquet: pq.ParquetFile) -> dict[bytes, bytes]:
    return parquet.metadata.metadata or {}


def int96_columns(parquet: pq.ParquetFile) -> list[str]:
    """The top-level columns that have times in this old layout."""
    schema = parquet.schema
    paths = [leaf.path for leaf in map(schema.column, range(len(schema))) if leaf.physical_type == "INT96"]
    names = parquet.schema_arrow.names if paths else []
    return [name for name in names if any(f"{path}.".startswith(f"{name}.") for path in paths)]


def foreign_int96_columns(parquet: pq.ParquetFile) -> list[str]:
    """Those that may have nanoseconds, which Spark never writes."""
    return [] if SPARK_SCHEMA in _notes(parquet) else int96_columns(parquet)


def schema_of(parquet: pq.ParquetFile) -> pa.Schema:
    schema = parquet.schema_arrow
    # Spark and Hive write instants as INT96, which pyarrow takes for times without a zone.
    for name in [] if b"ARROW:schema" in _notes(parquet) else int96_columns(parquet):
        at = schema.names.index(name)
        schema = schema.set(at, schema.field(at).with_type(arrow_types.in_utc(schema.field(at).type)))
    index = named_range(parquet)
    if index is None:
        return schema
    name, about = index[0], json.loads(schema.metadata[b"pandas"])
    column = {"name": name, "field_name": name, "pandas_type": "int64", "numpy_type": "int64", "metadata": None}
    about.update(index_columns=[name], columns=[*about["columns"], column])
    return schema.append(pa.field(name, pa.int64())).with_metadata({**schema.metadata, b"pandas": json.dumps(about)})


def named_range(parquet: pq.ParquetFile) -> tuple[str, range] | None:
    """A pandas index of evenly spaced numbers is stored as its name and ends. With rows removed, it needs a column."""
    try:
        [index] = json.loads(_notes(parquet)[b"pandas"])["index_columns"]
        name, values = index["name"], range(index["start"], index["stop"], index["step"])
    except (LookupError, ValueError, TypeError):
        return None
    is_index = isinstance(name, str) and len(values) == parquet.metadata.num_rows
    return (name, values) if is_index and name not in parquet.schema_arrow.names else None


def has_spark_types(schema: pa.Schema) -> bool:
    """Whether Spark wrote the file with types that only Spark has."""
    described = (schema.metadata or {}).get(SPARK_SCHEMA, b"")
    return re.search(rb'"type":"(udt|variant|interval [a-z ]+)"|__COLLATIONS', described) is not None


def is_unmarked_spark_2(parquet: pq.ParquetFile) -> bool:
    """Before 2.4.6 Spark did not record its version, so even Spark must be told these files' calendar."""
    return SPARK_SCHEMA in _notes(parquet) and _SPARK_VERSION not in _notes(parquet)


def has_dates(parquet: pq.ParquetFile) -> bool:
    leaves = map(parquet.schema.column, range(len(parquet.schema)))
    return any(leaf.physical_type == "INT96" or leaf.logical_type.type in ("DATE", "TIMESTAMP") for leaf in leaves)


def has_julian_dates(parquet: pq.ParquetFile) -> bool:
    """Whether early dates count in the Julian calendar, as in Spark 2. For INT96, Spark 3.0 still did that."""
    notes = _notes(parquet)
    if is_unmarked_spark_2(parquet) or any(key.startswith(b"org.apache.spark.legacy") for key in notes):
        return True
    version = notes.get(_SPARK_VERSION, b"")
    return version.startswith(b"2.") or (version.startswith(b"3.0.") and bool(int96_columns(parquet)))

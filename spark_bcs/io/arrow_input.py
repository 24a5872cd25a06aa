"""Arrow files as a DataFrame; and Parquet files that Spark cannot read, or cannot read together."""

from __future__ import annotations

import os

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import flow, steps, traits, wire
from spark_bcs.engine.batching import Batches
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError, NeedsSparkError
from spark_bcs.io import parsed, schemas
from spark_bcs.io.listing import Listing
from spark_bcs.io.parsed import Parsed
from spark_bcs.io.parsing import arrow_files, arrow_types, footers
from spark_bcs.io.parsing.records import Block
from spark_bcs.io.schemas import Stored
from spark_bcs.io.sources import Sources
from spark_bcs.names import first_names, plain_name


def read(store: Store, listing: Listing) -> Parsed:
    sources, kind = Sources(store, listing), listing.format
    for_engine = kind == "parquet" and not traits.of(store.spark).handles_files  # in place of its own reader
    stored = _survey(sources)
    schema = schemas.unified(stored)
    origin = schemas.origin_of(stored, schema)

    def work(name: str, file: pa.NativeFile, start: int, stop: int | None) -> Batches:
        try:
            yield from (
                parsed.batch_of(name, one) for one in arrow_files.rows_of(file, name, kind, schema, start, stop)
            )
        except arrow_files.JulianDateError as error:
            if for_engine:
                raise NeedsSparkError(str(error)) from None
            raise InputError(
                f"{error}, beside types that Spark cannot read; rewrite it with Spark 3 or later"
            ) from None
        except InputError as error:
            if for_engine and "Invalid UTF8" in str(error):  # Spark's own reader passes those on
                raise NeedsSparkError(f"{name} has a string that is not UTF-8") from None
            raise

    carried = parsed.schema_of([pa.int64(), *map(_carried, schema)])
    if for_engine:
        for one in stored:
            if footers.has_spark_types(one.schema):
                raise NeedsSparkError(f"{one.names[0]} has one of Spark's own types")
        records = Sources(store, listing, split=True).files(work, carried)
        size = sum(os.path.getsize(steps.require_local(listing.path_of(name))) for name in listing.names)
        records = parsed.held(store, records) if size <= store.limits.unpacked_once_bytes else records
    else:
        records = parsed.held(store, sources.files(work, carried))
        records = _spread(store, records) if len(listing.names) < store.cores else records

    def files_lacking(column: str) -> list[str]:
        wanted = first_names([column])
        return [name for names, one, _ in stored if wanted.isdisjoint(map(plain_name, one.names)) for name in names]

    columns = {name: F.col(own) for name, own in zip(schema.names, records.columns[2:])}
    return Parsed(records, columns, files_lacking=files_lacking, origin=origin)


def _spread(store: Store, records: DataFrame) -> DataFrame:
    sizes = [
        F.coalesce(F.octet_length(name), F.lit(0)) for name, kind in records.dtypes if kind in ("string", "binary")
    ]
    by_file = records.groupBy("name").agg(F.max("line"), F.sum(sum(sizes, F.lit(0)))).orderBy("name").collect()
    blocks = [Block(name, lines=lines, bytes=size) for name, lines, size in by_file]
    if not parsed.is_lopsided(store, blocks):
        return records
    moved = parsed.held(store, parsed.spread(store, records, blocks))
    store.release_held(records)
    return moved


def _carried(field: pa.Field) -> pa.DataType:
    kind = arrow_types.carried(field.type)
    try:
        parsed.spark_type(kind)
    except TypeError:
        raise InputError(
            f'column "{field.name}" has type {field.type}, which Spark cannot hold; cast or drop it'
        ) from None
    return kind


def _survey(sources: Sources) -> list[Stored]:
    """In the order of the files' names."""
    kind = sources.listing.format

    def survey(name: str, file: pa.NativeFile, *_: object) -> Batches:
        schema, categories = arrow_files.surveyed(file, name, kind)
        lists = pa.table(
            {column: pa.ListArray.from_arrays([0, len(values)], values) for column, values in categories.items()}
        )
        yield flow.batch_of(
            name=pa.array([name]),
            schema=pa.array([schema.serialize().to_pybytes()]),
            categories=pa.array([wire.packed(lists).to_pybytes()]),
        )

    surveyed = sources.files(survey, "name string, schema binary, categories binary")
    found = []
    for schema, packed, names in surveyed.groupBy("schema", "categories").agg(F.collect_list("name")).collect():
        lists = wire.unpacked(bytes(packed))
        categories = {column: lists[column][0].values for column in lists.column_names}
        found.append(Stored(sorted(names), pa.ipc.read_schema(pa.py_buffer(bytes(schema))), categories))
    return sorted(found, key=lambda one: one.names[0])

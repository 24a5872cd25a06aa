"""Arrow files as a DataFrame; and Parquet files that Spark cannot read, or cannot read together."""

from __future__ import annotations

import os

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import flow, steps, traits
from spark_bcs.engine.batching import Batches
from spark_bcs.engine.files import local_path
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError, NeedsSparkError
from spark_bcs.io import parsed
from spark_bcs.io.listing import Listing
from spark_bcs.io.parsed import Parsed
from spark_bcs.io.parsing import arrow_files, arrow_types
from spark_bcs.io.parsing.records import Block
from spark_bcs.io.sources import Sources
from spark_bcs.names import first_names, plain_name


def first_schema(listing: Listing) -> pa.Schema | None:
    """Of Parquet files, where this process can read one."""
    if not local_path(listing.root):
        return None
    try:
        with pa.OSFile(os.path.join(local_path(listing.root) or "", listing.names[0])) as file:
            return arrow_files.schema_of(file, listing.names[0], "parquet")
    except (InputError, OSError):  # Spark may know better, and will tell
        return None


def types_to_restore(schema: pa.Schema) -> dict[str, pa.DataType]:
    return {field.name: kind for field in schema if (kind := arrow_types.restored(field.type)) is not None}


def read(store: Store, listing: Listing) -> Parsed:
    sources, kind = Sources(store, listing), listing.format
    for_engine = kind == "parquet" and not traits.of(store.spark).handles_files  # in place of its own reader

    def survey(name: str, file: pa.NativeFile, *_: object) -> Batches:
        schema = arrow_files.schema_of(file, name, kind).serialize().to_pybytes()
        yield flow.batch_of(name=pa.array([name]), schema=pa.array([schema]))

    found = sources.files(survey, "name string, schema binary").groupBy("schema").agg(F.collect_list("name")).collect()
    schemas = [(sorted(names), pa.ipc.read_schema(pa.py_buffer(bytes(stored)))) for stored, names in found]
    schemas.sort(key=lambda one: one[0][0])
    schema = _unified(schemas)

    def work(name: str, file: pa.NativeFile, start: int, stop: int | None) -> Batches:
        try:
            yield from (
                parsed.batch_of(name, one) for one in arrow_files.rows_of(file, name, kind, schema, start, stop)
            )
        except InputError as error:
            if for_engine and "Invalid UTF8" in str(error):  # Spark's own reader passes those on
                raise NeedsSparkError(f"{name} has a string that is not UTF-8") from None
            raise

    carried = parsed.schema_of([pa.int64(), *map(_carried, schema)])
    if for_engine:
        for names, _ in (one for one in schemas if arrow_files.ONLY_FOR_SPARK in (one[1].metadata or {})):
            raise NeedsSparkError(f"{names[0]} has one of Spark's own types or calendars")
        records = Sources(store, listing, split=True).files(work, carried)
        size = sum(os.path.getsize(steps.require_local(listing.path_of(name))) for name in listing.names)
        records = parsed.held(store, records) if size <= store.limits.unpacked_once_bytes else records
    else:
        records = parsed.held(store, sources.files(work, carried))
        records = _spread(store, records) if len(listing.names) < store.cores else records

    def files_lacking(column: str) -> list[str]:
        wanted = first_names([column])
        return [name for names, one in schemas if wanted.isdisjoint(map(plain_name, one.names)) for name in names]

    columns = {name: F.col(own) for name, own in zip(schema.names, records.columns[2:])}
    return Parsed(records, columns, files_lacking=files_lacking, types=types_to_restore(schema))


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


def _unified(schemas: list[tuple[list[str], pa.Schema]]) -> pa.Schema:
    """Narrow numbers give way to wider ones, and a column of only nulls to any type."""
    fields: dict[str, tuple[pa.Field, str]] = {}
    for names, schema in schemas:
        for field in schema:
            known, where = fields.get(field.name, (field, names[0]))
            try:
                both = pa.unify_schemas([pa.schema([known]), pa.schema([field])], promote_options="permissive")
            except pa.ArrowException:
                raise InputError(
                    f'column "{field.name}" is {known.type} in one file and {field.type} in another '
                    f"({where} and {names[0]}); rewrite one of them"
                ) from None
            fields[field.name] = both.field(0), where if both.field(0) == known else names[0]
    return pa.schema([field for field, _ in fields.values()])

"""Arrow files as a DataFrame; and Parquet files that Spark cannot read, or cannot read together."""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.engine import wire
from spark_bcs.engine.files import local_path
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError
from spark_bcs.io.finding.listing import Listing
from spark_bcs.io.formats.columnar import arrow_files, arrow_types
from spark_bcs.io.inputs import parsed, schemas
from spark_bcs.io.inputs.parsed import Parsed
from spark_bcs.io.inputs.schemas import Stored
from spark_bcs.io.inputs.sources import Sources
from spark_bcs.names import first_names, plain_name

_SURVEYED = pa.schema({"name": pa.string(), "schema": pa.binary(), "categories": pa.binary()})


def read(store: Store, listing: Listing) -> Parsed:
    kind, size = listing.format, sum(listing.sizes.values())
    stored = _survey(Sources(store, listing))
    schema = schemas.unified(stored, listing.text_columns)
    origin = schemas.origin_of(stored, schema)

    def work(name: str, file: pa.NativeFile, start: int, stop: int | None) -> Batches:
        return (parsed.batch_of(name, one) for one in arrow_files.rows_of(file, name, kind, schema, start, stop))

    carried = parsed.schema_of([pa.int64(), *map(_carried, schema)])
    records = Sources(store, listing, split=kind == "parquet").files(work, carried)
    is_read_again = kind == "parquet" and local_path(listing.root) and size > store.limits.unpacked_once_bytes
    if not is_read_again:
        records = parsed.held_and_balanced(store, records, len(listing.names), size)

    def files_lacking(column: str) -> list[str]:
        wanted = first_names([column])
        return [name for names, one, _ in stored if wanted.isdisjoint(map(plain_name, one.names)) for name in names]

    columns = {name: F.col(own) for name, own in zip(schema.names, records.columns[2:])}
    return Parsed(records, columns, files_lacking=files_lacking, origin=origin)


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
        described = schema.serialize().to_pybytes(), _packed(categories)
        yield pa.record_batch([[name], *([one] for one in described)], schema=_SURVEYED)

    surveyed = sources.files(survey, "name string, schema binary, categories binary")
    found = [
        Stored(sorted(names), pa.ipc.read_schema(pa.py_buffer(bytes(schema))), _unpacked(bytes(packed)))
        for schema, packed, names in surveyed.groupBy("schema", "categories").agg(F.collect_list("name")).collect()
    ]
    return sorted(found, key=lambda one: one.names[0])


def _packed(categories: dict[str, pa.Array]) -> bytes:
    lists = {column: pa.ListArray.from_arrays([0, len(values)], values) for column, values in categories.items()}
    return wire.serialized(pa.table(lists)).to_pybytes() if lists else b""


def _unpacked(packed: bytes) -> dict[str, pa.Array]:
    lists = wire.deserialized(packed) if packed else pa.table({})
    return {column: lists[column][0].values for column in lists.column_names}

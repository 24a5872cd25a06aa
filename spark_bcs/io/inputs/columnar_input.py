"""Parquet and ORC files, through Spark's own readers."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import settings
from spark_bcs.engine.files import Files, literal_path, local_path
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError
from spark_bcs.io.finding.listing import Listing
from spark_bcs.io.formats.columnar import arrow_files, arrow_types, footers, row_groups
from spark_bcs.io.inputs import parsed, schemas, sources
from spark_bcs.io.inputs.corpus import Corpus, ReadOptions, id_column
from spark_bcs.io.inputs.schemas import Stored
from spark_bcs.io.origin import FILE, PLACE, Origin
from spark_bcs.values import columns, ids

_FIRST_TAIL_BYTES = 64 << 10
_MOST_FOOTERS_FROM_AFAR = 200  # each takes requests of the driver


class Footer(NamedTuple):
    stored: Stored
    is_unmarked_spark_2: bool
    needs_pyarrow: bool


def footers_of(files: Files, listing: Listing) -> list[Footer]:
    """Those of the Parquet files; beyond a local disk, of an even sample. An unreadable one is left to Spark."""
    names, is_local = listing.names if listing.format == "parquet" else [], local_path(listing.root) is not None
    if not is_local:
        names = names[:: math.ceil(len(names) / _MOST_FOOTERS_FROM_AFAR) or 1]

    def footer(name: str) -> Footer | None:
        tail = files.tail(listing.path_of(name), _FIRST_TAIL_BYTES)
        size = int.from_bytes(tail[-8:-4], "little") + 8
        if tail.endswith(b"PAR1") and size > len(tail):
            tail = files.tail(listing.path_of(name), size)
        try:
            parquet = row_groups.opened(pa.BufferReader(tail))
            schema = arrow_files.checked(footers.schema_of(parquet), name)
        except (pa.ArrowException, OSError):
            return None
        needs_pyarrow = _needs_pyarrow(parquet, schema, is_local=is_local)
        return Footer(Stored([name], schema, {}), footers.is_unmarked_spark_2(parquet), needs_pyarrow)

    return [one for one in side_by_side(footer, names).values() if one is not None]


def _needs_pyarrow(parquet: pq.ParquetFile, schema: pa.Schema, *, is_local: bool) -> bool:
    """Whether Spark's reader would fail or lose something. From a store pyarrow gets whole files, so it takes fewer."""
    if any(map(arrow_types.spark_cannot_read, schema.types)) or footers.named_range(parquet):
        return True
    dictionaries = [kind for kind in schema.types if pa.types.is_dictionary(kind)]
    if is_local:
        return bool(dictionaries or footers.foreign_int96_columns(parquet))
    return any(kind.ordered for kind in dictionaries)


def _calendar(found: list[Footer]) -> dict[str, str]:
    """Spark's options for files that do not record their calendar."""
    are_old = {footer.is_unmarked_spark_2 for footer in found}
    if True not in are_old:
        return {"datetimeRebaseMode": "CORRECTED"}
    return dict.fromkeys(["datetimeRebaseMode", "int96RebaseMode"], "EXCEPTION" if False in are_old else "LEGACY")


def _origin(df: DataFrame, found: list[Footer], *, are_all: bool) -> Origin:
    """For the columns that Spark has read in their carried type. A file that was not asked may have nulls."""
    stored: list[Stored] = []
    for footer in found:
        if not stored or not stored[-1].schema.equals(footer.stored.schema, check_metadata=True):
            stored.append(footer.stored)
    if not stored:
        return Origin()
    origin, as_read = schemas.origin_of(stored, schemas.unified(stored)), dict(df.dtypes)
    fields = {
        name: field if are_all else field.with_nullable(True)
        for name, field in origin.fields.items()
        if as_read.get(name) == parsed.spark_type(arrow_types.carried(arrow_types.plain(field.type))).simpleString()
    }
    return replace(origin, fields=fields)


def read(store: Store, listing: Listing, reading: ReadOptions, found: list[Footer]) -> Corpus:
    reader = listing.reader(store.spark).format(listing.format).option("mergeSchema", len(listing.names) > 1)
    df = reader.options(**{**settings.VERIFY_CHECKSUMS, **_calendar(found), **reading.options}).load(listing.to_load)
    names = df.columns
    name = listing.relative_name(F.col("_metadata.file_path"))
    added = {key: value for key, value in listing.partition_columns(name).items() if key not in names}
    id_col, made_ids = id_column([*names, *added], reading)
    # ORC has no row index, but where files are not split a task counts one.
    in_task = F.monotonically_increasing_id().bitwiseAND(2**33 - 1)
    place = (F.col("_metadata.row_index") if listing.format == "parquet" else in_task) + 1
    added_too = {**added, **({FILE: name, PLACE: place} if reading.with_files else {})}
    made = [ids.by_place(listing.name_in_ids(name), place).alias(id_col)] if made_ids else []
    rows = df.select(*made, "*", *(value.alias(key) for key, value in added_too.items()))
    if listing.format == "orc" and (made_ids or reading.with_files):
        with settings.configured(store.spark, sources.UNSPLIT):
            rows = parsed.persisted(store, rows).df

    are_all = len(found) == len(listing.names)

    def files_lacking(column: str) -> list[str]:
        is_in_all = are_all and all(column in footer.stored.schema.names for footer in found)
        return [] if is_in_all or column in added or len(listing.names) < 2 else _files_lacking(df, listing, column)

    corpus = Corpus(rows, [], id_col, True, folder_columns=added, files_lacking=files_lacking, made_ids=made_ids)
    return replace(corpus, origin=_origin(df, found, are_all=are_all))


def _files_lacking(df: DataFrame, listing: Listing, column: str) -> list[str]:
    """Only a file of nothing but nulls can lack the column, and the footers tell Spark which have no null at all."""

    def rows_by_file(rows: DataFrame) -> dict[str, int]:
        counted = rows.groupBy(F.col("_metadata.file_path").alias("file_path")).count()
        return dict(map(tuple, counted.select(listing.relative_name(F.col("file_path")), "count").collect()))

    def lacks(file: str) -> bool:
        try:
            columns.find(df.sparkSession.read.format(listing.format).load(literal_path(listing.path_of(file))), column)
        except InputError:
            return True
        return False

    nulls = rows_by_file(df.where(columns.find(df, column)[0].isNull()))
    every = rows_by_file(df) if nulls else {}
    return [file for file, count in nulls.items() if count == every[file] and lacks(file)]

"""Arrow, Feather and Parquet files, through pyarrow."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather
import pyarrow.parquet as pq

from spark_bcs.batching import slices
from spark_bcs.errors import InputError, naming_damage
from spark_bcs.io.formats.columnar import arrow_types, footers, row_groups
from spark_bcs.io.formats.records import DEEPEST_COLUMN, MOST_COLUMNS, too_wide

_LARGEST_BATCH = 2 * row_groups.BATCH_BYTES
_END_MARK = b"\xff" * 4 + bytes(4)
_MOST_CATEGORY_BYTES = 4 << 20  # a larger dictionary is a way to store texts, and no list of categories
_FIRST_GREGORIAN_DAY = -141_427  # 1582-10-15
_YEAR_1900 = -2_208_988_800_000_000  # before which the calendars' time zones differ too


def _split(parquet: pq.ParquetFile, file: Any, start: int, stop: int | None) -> tuple[int, Iterator[pa.RecordBatch]]:
    """The rows before, and those of the row groups that fall in this share of the file."""
    size = file.size()
    rows = np.array([parquet.metadata.row_group(at).num_rows for at in range(parquet.num_row_groups)], np.int64)
    middles = (np.arange(len(rows)) + 0.5) * size / max(len(rows), 1)
    low, high = np.searchsorted(middles, [start, size if stop is None else stop]).tolist()
    return int(rows[:low].sum()), row_groups.batches(parquet, range(low, high))


def _opened_arrow(file: Any) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    mark = file.read(6)
    file.seek(0)
    if mark == b"ARROW1":
        stored = pa.ipc.open_file(file)
        return stored.schema, map(stored.get_batch, range(stored.num_record_batches))
    if mark.startswith(b"FEA1"):
        table = pyarrow.feather.read_table(file)
        return table.schema, iter(table.to_batches())
    file.seek(max(file.size() - len(_END_MARK), 0))
    if mark.startswith(_END_MARK[:4]) and file.read() != _END_MARK:
        raise pa.ArrowInvalid("its end mark is missing")  # cut between two batches, it would read as whole
    file.seek(0)
    stream = pa.ipc.open_stream(file)
    return stream.schema, _joined_streams(stream, file)


def _joined_streams(first: pa.ipc.RecordBatchStreamReader, file: Any) -> Iterator[pa.RecordBatch]:
    """A file may hold one stream after another. pyarrow stops at the first one's end."""
    yield from first
    while file.tell() < file.size():
        stream = pa.ipc.open_stream(file)
        if stream.schema != first.schema:
            raise pa.ArrowInvalid("it holds several streams, with different columns")
        yield from stream


def surveyed(file: Any, name: str, kind: str) -> tuple[pa.Schema, dict[str, pa.Array]]:
    """The schema as the file stores it, and the categories of its dictionary columns."""
    with naming_damage(name, kind):
        if kind == "parquet":
            parquet = row_groups.opened(file)
            schema = checked(footers.schema_of(parquet), name)
            _refuse_nanoseconds(parquet, file, name)
            encoded = [field.name for field in schema if pa.types.is_dictionary(field.type)]
            batches: Iterator[pa.RecordBatch] = (
                batch
                for group in range(parquet.num_row_groups)
                for batch in parquet.iter_batches(row_groups=[group], columns=encoded, use_threads=False)
            )
        else:
            schema, batches = _opened_arrow(file)
            checked(schema, name)
        return schema, _categories(schema, batches)


def checked(schema: pa.Schema, name: str) -> pa.Schema:
    """The schema of that file, if it is within the limits."""
    if len(schema) > MOST_COLUMNS:
        raise too_wide(name, len(schema))
    for repeated, count in Counter(schema.names).items():
        if count > 1:
            raise InputError(f'{name} has several columns named "{repeated}"; rename one')
    for field in schema:
        if arrow_types.depth(field.type) > DEEPEST_COLUMN:
            raise InputError(
                f'column "{field.name}" of {name} nests over {DEEPEST_COLUMN} levels deep; '
                "flatten it, or store it as a string"
            )
    return schema


def _is_categorical(kind: pa.DataType) -> bool:
    values = arrow_types.plain(kind)
    return pa.types.is_dictionary(kind) and not pa.types.is_nested(values) and not pa.types.is_null(values)


def _categories(schema: pa.Schema, batches: Iterator[pa.RecordBatch]) -> dict[str, pa.Array]:
    """In plain types."""
    found = {field.name: pa.array([], arrow_types.plain(field.type)) for field in schema if _is_categorical(field.type)}
    while found and (batch := next(batches, None)) is not None:
        for name, known in list(found.items()):
            own = arrow_types.converted(batch.column(name).dictionary, known.type)
            if not own.equals(known):
                found[name] = pc.unique(pa.chunked_array([known, own])).drop_null()
            if found[name].nbytes > _MOST_CATEGORY_BYTES:
                del found[name]
    return found


def _refuse_nanoseconds(parquet: pq.ParquetFile, file: Any, name: str) -> None:
    """INT96 is read in microseconds, since nanoseconds reach only from 1677 to 2262."""
    for column in footers.foreign_int96_columns(parquet):
        finer = pq.ParquetFile(file, coerce_int96_timestamp_unit="ns")
        readers = (one.iter_batches(columns=[column], use_threads=False) for one in (parquet, finer))
        for coarse, fine in zip(*readers):
            for micros, nanos in zip(arrow_types.leaves(coarse.column(0)), arrow_types.leaves(fine.column(0))):
                if micros.type != nanos.type:  # both sides overflow alike
                    scaled = pc.multiply(micros.cast(pa.int64()), 1000)
                    if pc.any(pc.not_equal(scaled, nanos.cast(pa.int64()))).as_py():
                        raise InputError(
                            f'column "{column}" of {name} has nanoseconds in INT96, which would be cut off; '
                            "write it as a timestamp of 64 bits"
                        )


def rows_of(
    file: Any, name: str, kind: str, schema: pa.Schema, start: int = 0, stop: int | None = None
) -> Iterator[list[pa.Array]]:
    """Each row's number from 1, and the columns of `schema` as Spark carries them. Parquet is read in splits."""
    before, index, is_julian = 0, None, False
    with naming_damage(name, kind):
        if kind == "parquet":
            parquet = row_groups.opened(file)
            before, batches = _split(parquet, file, start, stop)
            index, is_julian = footers.named_range(parquet), footers.has_julian_dates(parquet)
        else:
            batches = _opened_arrow(file)[1]
    for batch in _validated(batches, name, kind):
        own = dict(zip(batch.schema.names, batch.columns))
        if index is not None:
            own[index[0]] = pa.array(index[1][before : before + len(batch)], pa.int64())
        if is_julian:
            _refuse_early_dates(own, name)
        numbers = pa.array(np.arange(before, before + len(batch)) + 1)
        yield [numbers, *(_carried(own.get(field.name, pa.nulls(len(batch))), field, name) for field in schema)]
        before += len(batch)


def _carried(values: pa.Array, field: pa.Field, name: str) -> pa.Array:
    try:
        return arrow_types.converted(arrow_types.converted(values, field.type), arrow_types.carried(field.type))
    except pa.ArrowException as error:
        raise InputError(
            f'column "{field.name}" of {name} does not fit {field.type}, which suits the other files '
            f"({str(error)[:100]}); rewrite one of them"
        ) from None


def _refuse_early_dates(columns: dict[str, pa.Array], name: str) -> None:
    for column, values in columns.items():
        for leaf in arrow_types.leaves(values):
            if pa.types.is_date32(leaf.type):
                is_early = pc.less(leaf.cast(pa.int32()), _FIRST_GREGORIAN_DAY)
            elif pa.types.is_timestamp(leaf.type):
                is_early = pc.less(leaf.cast(pa.timestamp("us", leaf.type.tz)).cast(pa.int64()), _YEAR_1900)
            else:
                continue
            if pc.any(is_early).as_py():
                raise InputError(
                    f'column "{column}" of {name} has an early date in the calendar of Spark 2, which only Spark '
                    "converts; pass --engine spark, or rewrite the file with Spark 3 or later"
                )


def _validate(column: pa.Array, *, any_bytes: bool) -> None:
    """Few files have checksums, and a wrong offset would crash what follows. Spark allows `any_bytes` in a string."""
    try:
        column.validate(full=True)
    except pa.ArrowInvalid as error:
        if not any_bytes or "Invalid UTF8" not in str(error):
            raise


def _validated(batches: Iterator[pa.RecordBatch], name: str, kind: str) -> Iterator[pa.RecordBatch]:
    with naming_damage(name, kind):
        for batch in batches:
            for column in batch.columns:
                _validate(column, any_bytes=kind == "parquet")
            yield from (batch[rows] for rows in slices(len(batch), batch.get_total_buffer_size(), _LARGEST_BATCH))

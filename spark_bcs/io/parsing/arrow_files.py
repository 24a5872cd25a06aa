"""Arrow, Feather and Parquet files, through pyarrow."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

from spark_bcs.engine.batching import slices
from spark_bcs.errors import InputError
from spark_bcs.io.parsing import arrow_types, read_ahead, row_groups

_LARGEST_BATCH = 2 * row_groups.BATCH_BYTES
ONLY_FOR_SPARK = b"only for Spark"
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_END_MARK = b"\xff" * 4 + bytes(4)


@contextlib.contextmanager
def _naming(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = str(error).strip().partition("\n")[0][:100]
        raise InputError(
            f"cannot read {name}: it is damaged, cut off or not {kind} ({reason}); mend or remove it"
        ) from None


def _parquet_schema(parquet: pq.ParquetFile) -> pa.Schema:
    """Spark writes its instants as INT96, which pyarrow takes for times without a zone."""
    leaves = [parquet.schema.column(at) for at in range(len(parquet.schema))]
    instants = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
    schema = parquet.schema_arrow
    for at, field in enumerate(schema if instants else ()):
        if any(f"{path}.".startswith(f"{field.name}.") for path in instants):
            schema = schema.set(at, field.with_type(arrow_types.in_utc(field.type)))
    return schema


def _stretch(file: Any, start: int, stop: int | None) -> tuple[int, Iterator[pa.RecordBatch]]:
    """The rows before, and those of the row groups that fall in this share of the file."""
    parquet, size = row_groups.opened(file), file.size()
    rows = np.array([parquet.metadata.row_group(at).num_rows for at in range(parquet.num_row_groups)], np.int64)
    middles = (np.arange(len(rows)) + 0.5) * size / max(len(rows), 1)
    low, high = np.searchsorted(middles, [start, size if stop is None else stop]).tolist()

    def batches(done: int) -> Iterator[pa.RecordBatch]:
        for ahead in read_ahead.taken(file, range(low, high)):
            yield from row_groups.batches(parquet, range(done, ahead.groups.start))
            while ahead.batches:
                yield ahead.batches.pop(0)
            done = ahead.groups.stop
        yield from row_groups.batches(parquet, range(done, high))

    return int(rows[:low].sum()), batches(low)


def _opened(file: Any, kind: str) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    if kind == "parquet":
        return _parquet_schema(row_groups.opened(file)), iter(())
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
    return stream.schema, iter(stream)


def schema_of(file: Any, name: str, kind: str) -> pa.Schema:
    """In plain types."""
    with _naming(name, kind):
        schema = _opened(file, kind)[0]
        for repeated in {one for one in schema.names if schema.names.count(one) > 1}:
            raise InputError(f'{name} has several columns named "{repeated}"; rename one')
        return pa.schema([(field.name, arrow_types.plain(field.type)) for field in schema], _only_for_spark(schema))


def _only_for_spark(schema: pa.Schema) -> dict[bytes, bytes] | None:
    """A mark on files that Spark wrote with types or calendars of its own."""
    notes = schema.metadata or {}
    own_types = re.search(rb'"type":"(udt|variant|interval [a-z ]+)"|__COLLATIONS', notes.get(_SPARK_SCHEMA, b""))
    return {ONLY_FOR_SPARK: b""} if own_types or any(b"spark.legacy" in key for key in notes) else None


def rows_of(
    file: Any, name: str, kind: str, schema: pa.Schema, start: int = 0, stop: int | None = None
) -> Iterator[list[pa.Array]]:
    """Each row's number from 1, and the columns of `schema` as Spark carries them. Parquet is read in stretches."""
    with _naming(name, kind):
        before, batches = _stretch(file, start, stop) if kind == "parquet" else (0, _opened(file, kind)[1])
    first = before + 1
    for batch in _checked(batches, name, kind):
        columns = [pa.array(np.arange(first, first + len(batch)))]
        for field in schema:
            own = batch.column(field.name) if field.name in batch.schema.names else pa.nulls(len(batch))
            try:
                columns.append(
                    arrow_types.converted(arrow_types.converted(own, field.type), arrow_types.carried(field.type))
                )
            except pa.ArrowException as error:
                raise InputError(
                    f'column "{field.name}" of {name} does not fit {field.type}, which suits the other files '
                    f"({str(error)[:100]}); rewrite one of them"
                ) from None
        first += len(batch)
        yield columns


def _checked(batches: Iterator[pa.RecordBatch], name: str, kind: str) -> Iterator[pa.RecordBatch]:
    with _naming(name, kind):
        for batch in batches:
            batch.validate(full=True)  # the format has no checksum, and a wrong offset would crash what follows
            yield from (batch[rows] for rows in slices(len(batch), batch.get_total_buffer_size(), _LARGEST_BATCH))

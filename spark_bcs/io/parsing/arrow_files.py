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

from spark_bcs.errors import InputError
from spark_bcs.io.parsing import arrow_types
from spark_bcs.io.parsing.unpacking import CHUNK_BYTES
from spark_bcs.kernels.ragged import offsets_of

_PARQUET_ROWS = 8192
_BATCH_BYTES = 16 << 20  # each batch costs milliseconds in every later step; one of up to twice this is not cut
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


def _parquet(file: Any) -> pq.ParquetFile:
    return pq.ParquetFile(file, coerce_int96_timestamp_unit="us", buffer_size=CHUNK_BYTES, pre_buffer=False)


def _parquet_schema(parquet: pq.ParquetFile) -> pa.Schema:
    """Spark writes its instants as INT96, which pyarrow takes for times without a zone."""
    leaves = [parquet.schema.column(at) for at in range(len(parquet.schema))]
    instants = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
    schema = parquet.schema_arrow
    for at, field in enumerate(schema if instants else ()):
        if any(f"{path}.".startswith(f"{field.name}.") for path in instants):
            schema = schema.set(at, field.with_type(arrow_types.in_utc(field.type)))
    return schema


def _stretch(parquet: pq.ParquetFile, size: int, start: int, stop: int | None) -> tuple[int, Iterator[pa.RecordBatch]]:
    """The rows before, and those of the row groups that fall in this share of the file."""
    groups = [parquet.metadata.row_group(at) for at in range(parquet.num_row_groups)]
    rows, middles = offsets_of(np.array([one.num_rows for one in groups], np.int64)), np.arange(len(groups)) + 0.5
    low, high = np.searchsorted(middles * size / max(len(groups), 1), [start, size if stop is None else stop])
    most = max((one.total_byte_size // max(one.num_rows, 1) for one in groups[low:high]), default=1)
    batch_rows = min(max(_BATCH_BYTES // max(most, 1), 1), _PARQUET_ROWS)
    return rows[low], parquet.iter_batches(batch_rows, [*range(low, high)], use_threads=False) if high > low else iter(
        ()
    )


def _opened(file: Any, kind: str) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    if kind == "parquet":
        return _parquet_schema(_parquet(file)), iter(())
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
        before, batches = (
            _stretch(_parquet(file), file.size(), start, stop) if kind == "parquet" else (0, _opened(file, kind)[1])
        )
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
            step = max(len(batch) * 2 * _BATCH_BYTES // max(batch.get_total_buffer_size(), 1), 1)
            yield from (batch.slice(start, step) for start in range(0, len(batch), step))

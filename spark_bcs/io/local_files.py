"""Output files that Python writes straight to the local disk. This is how Sail writes: its own writers shuffle rows."""

from __future__ import annotations

import bz2
import functools
import itertools
import json
import os
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import batching, columns, steps
from spark_bcs.engine.batching import Batches
from spark_bcs.engine.files import NULL_PARTITION
from spark_bcs.errors import NeedsSparkError
from spark_bcs.io import encoding_files, value_texts
from spark_bcs.io.origin import JSON_LINE
from spark_bcs.io.output_formats import Writing
from spark_bcs.io.quoting import joined, spliced
from spark_bcs.kernels.ragged import Ragged

_ROW_GROUP_BYTES = 32 << 20
_LONG_VALUE = 100  # bytes; such a column gains nothing from a dictionary or statistics
_ENDINGS = {"parquet": ".parquet", "jsonl": ".json", "csv": ".csv", "gzip": ".gz", "bzip2": ".bz2", "zstd": ".zst"}
_ESCAPED_IN_FOLDERS = re.compile(r"""[\x00-\x1f\x7f"#%'*/:=?\\{\[\]^]""")
Writer = Callable[[str, Batches], None]


def write(how: Writing, df: DataFrame, folder: str, folders: list[str], *, whole: bool) -> dict[str, int]:
    """Returns each file's rows, as read back, by its path below `folder`. `whole` is one file for each subfolder."""
    if how.format not in _ENDINGS:
        raise NeedsSparkError(f"the output format is {how.format}")
    names = [name for name in df.columns if name not in folders]
    rows = df.select(*map(columns.quoted, [*names, *folders]))
    root, writer = steps.require_local(folder), _writer(how, rows.select(*map(columns.quoted, names)))
    ending = ending_of(how)
    run, width = uuid.uuid4(), len(names)

    def to_files(subfolder: str, task: int, batches: Batches) -> Batches:
        os.makedirs(os.path.join(root, subfolder), exist_ok=True)
        for number, some in enumerate([batches] if whole else batching.stretches(batches, batching.FILE_BYTES)):
            name = f"{subfolder}part-{task:05}-{run}-c{number:03}{ending}"
            writer(os.path.join(root, name), (batch.select(range(width)) for batch in some))
            yield pa.record_batch([[name], [_count(how, os.path.join(root, name))]], ["name", "rows"])

    def of_partition(batches: Batches) -> Batches:
        for first in (filled := filter(len, batches)):
            yield from to_files("", first.columns[-1][0].as_py(), itertools.chain([first], filled))

    def of_folder(place: str, batches: Batches) -> Batches:
        return to_files(_subfolder(folders, json.loads(place)), 0, batches)

    place = F.to_json(F.array(*(columns.quoted(name).cast("string") for name in folders)))
    placed = rows.select(*map(columns.quoted, names), place if folders else F.spark_partition_id())
    placed, schema = placed.toDF(*columns.neutral_names(width + 1)), "name string, rows long"
    written = steps.by_last_column(placed, of_folder, schema) if folders else placed.mapInArrow(of_partition, schema)
    return dict(map(tuple, written.collect()))


def write_empty(how: Writing, df: DataFrame, path: str) -> None:
    os.makedirs(os.path.dirname(steps.require_local(path)), exist_ok=True)
    _writer(how, df)(steps.require_local(path), iter(()))


def ending_of(how: Writing) -> str:
    return _ENDINGS[how.format] + ("" if how.format == "parquet" else _ENDINGS.get(str(how.compression), ""))


def _subfolder(names: list[str], values: list[str | None]) -> str:
    """As Hive spells it."""
    escaped = functools.partial(_ESCAPED_IN_FOLDERS.sub, lambda found: f"%{ord(found[0]):02X}")
    return "".join(
        f"{escaped(name)}={escaped(value) if value else NULL_PARTITION}/" for name, value in zip(names, values)
    )


def _writer(how: Writing, df: DataFrame) -> Writer:
    if how.format == "parquet":
        return functools.partial(_write_parquet, encoding_files.arrow_schema(df.schema, how.origin), how)
    names, zone = df.columns, str(df.sparkSession.conf.get("spark.sql.session.timeZone"))

    def lines(batch: pa.RecordBatch) -> pa.Array:
        if how.format == "csv":
            return value_texts.csv_lines(batch.columns, zone, how.escape_formulas)
        own = dict(zip(names, batch.columns))
        added = [name for name in names if name != JSON_LINE and name not in (how.origin.in_line or ())]
        if not added:
            return own[JSON_LINE]
        members = value_texts.members(added, [own[name] for name in added], zone)
        return spliced(own[JSON_LINE], members) if JSON_LINE in own else joined("{", members, "}")

    def write_lines(path: str, batches: Batches) -> None:
        header = [pa.record_batch([[name] for name in names], names)] * (how.format == "csv")
        with _opened(path, how.compression, "wb") as file:
            for batch in itertools.chain(header, batches):
                file.write(Ragged.from_binary(joined(lines(batch), "\n")).values.data)

    return write_lines


def _opened(path: str, compression: str | None, mode: str) -> Any:
    if compression == "bzip2":
        return bz2.open(path, mode)  # type: ignore[call-overload]
    return (pa.output_stream if mode == "wb" else pa.input_stream)(path, compression)


def _write_parquet(schema: pa.Schema, how: Writing, path: str, batches: Batches) -> None:
    groups = encoding_files.row_groups(batches, schema, how.origin, _ROW_GROUP_BYTES)
    table = next(groups, schema.empty_table())
    short = [name for name in schema.names if table[name].nbytes <= _LONG_VALUE * len(table)]
    encoded = [*short, *how.origin.categories]
    options = {"compression": how.compression or "snappy", "use_dictionary": encoded, "write_statistics": short}
    with pq.ParquetWriter(path, schema, **options) as writer:
        while table:
            writer.write_table(table)
            table = next(groups, None)


def _count(how: Writing, path: str) -> int:
    if how.format == "parquet":
        return pq.read_metadata(path).num_rows
    rows, quotes_before = -(how.format == "csv"), 0
    with _opened(path, how.compression, "rb") as file:
        for chunk in iter(lambda: file.read(4 << 20), b""):
            content = np.frombuffer(chunk, np.uint8)
            ends = np.flatnonzero(content == ord("\n"))
            quotes = np.flatnonzero(content == ord('"')) if how.format == "csv" else ends[:0]
            rows += int(np.count_nonzero((quotes_before + np.searchsorted(quotes, ends)) % 2 == 0))
            quotes_before += len(quotes)
    return rows

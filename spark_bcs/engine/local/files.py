"""Files on the local disk, which Python reads and writes in Sail's place."""

from __future__ import annotations

import functools
import itertools
import json
import os
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from spark_bcs import batching
from spark_bcs.batching import Batches
from spark_bcs.engine.files import NULL_PARTITION, has_scheme, local_path
from spark_bcs.engine.files.paths import ESCAPED_IN_FOLDERS
from spark_bcs.errors import NeedsSparkError, naming_damage
from spark_bcs.io.formats.columnar import row_groups
from spark_bcs.io.formats.encoding import Encoder

_BATCH_BYTES = 4 << 20
_GROUP_BYTES = 1 << 20  # a reader here can skip row groups, but not pages


def on_this_disk(path: str) -> str:
    """The path without its scheme. Any other file system is refused."""
    found = local_path(path) if has_scheme(path) else path
    if found is None:
        raise NeedsSparkError(f'"{path}" is not on a local disk')
    return found


def inside(paths: list[str]) -> list[str]:
    """Each path that is a file, and the visible files in each that is a folder."""
    found = []
    for path in map(on_this_disk, paths):
        if os.path.isdir(path):
            found += [f"{path}/{name}" for name in sorted(os.listdir(path)) if name[0] not in "._"]
        else:
            found.append(path)
    return found


def read_parquet(path: str, wanted: pa.Schema, places: list[int] | None) -> Batches:
    """See `Engine.read_parquet`. A column that the file lacks is null."""
    constants = {"file_path": path, "file_size": os.path.getsize(path)}

    def column(batch: pa.RecordBatch, field: pa.Field) -> pa.Array:
        if field.name in batch.schema.names:
            return batch.column(field.name).cast(field.type)
        return pa.repeat(pa.scalar(constants.get(field.name), field.type), len(batch))

    with naming_damage(path, "parquet"), row_groups.opened(path) as file:
        names = [name for name in wanted.names if name in file.schema_arrow.names]
        groups = range(file.num_row_groups)
        chosen = [at for at in groups if places is None or _may_have(file.metadata.row_group(at), places)]
        for batch in row_groups.batches(file, chosen, names):
            yield pa.record_batch([column(batch, field) for field in wanted], wanted.names)


def _may_have(footer: Any, places: list[int]) -> bool:
    chunks = map(footer.column, range(footer.num_columns))
    known = next(column.statistics for column in chunks if column.path_in_schema == "place")
    return known is None or not known.has_min_max or any(known.min <= place <= known.max for place in places)


def own_parquet(schema: pa.Schema, compression: str) -> Encoder:
    """The encoder for indexes and work folders. Hashes do not repeat, so only `batch` gets a dictionary."""

    def write(sink: Any, batches: Batches) -> Iterator[None]:
        options = {"compression": compression, "use_dictionary": ["batch"], "write_page_checksum": True}
        with pq.ParquetWriter(sink, schema, **options) as writer:
            for table in batching.gathered(batches, _BATCH_BYTES):
                rows = max(len(table) * _GROUP_BYTES // max(table.nbytes, 1), 1)
                writer.write_table(table.rename_columns(schema.names).cast(schema), rows)
                yield

    return Encoder(write, ".parquet", last_byte=b"1")


@dataclass(frozen=True)
class Writer:
    """Writes batches whose last column tells where they go. Unless `in_one_file`, a large file is cut into several."""

    encoder: Encoder
    root: str
    by: list[str]
    in_one_file: bool

    def write_partition(self, batches: Batches) -> Batches:
        """The last column has the partition's number."""
        filled = filter(len, batches)
        first = next(filled, None)
        if first is not None:
            self._write("", first.columns[-1][0].as_py(), itertools.chain([first], filled))
        return iter(())

    def write_folder(self, values: str, batches: Batches) -> Batches:
        """`values` is a JSON array of the values of `by`. The subfolder is spelt as Hive does."""
        escaped = functools.partial(re.sub, ESCAPED_IN_FOLDERS, lambda found: f"%{ord(found[0]):02X}")
        named = zip(self.by, json.loads(values))
        subfolder = "".join(f"{escaped(name)}={escaped(value) if value else NULL_PARTITION}/" for name, value in named)
        self._write(subfolder, 0, batches)
        return iter(())

    def _write(self, subfolder: str, task: int, batches: Batches) -> None:
        folder, run = os.path.join(self.root, subfolder), uuid.uuid4()
        os.makedirs(folder, exist_ok=True)
        rows = (batch.select(range(batch.num_columns - 1)) for batch in batches)
        for number, of_file in enumerate([rows] if self.in_one_file else batching.by_size(rows, batching.FILE_BYTES)):
            self.encoder.save(f"{folder}part-{task:05}-{run}-c{number:03}{self.encoder.ending}", of_file)

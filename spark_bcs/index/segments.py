"""Writing the Parquet files of a segment, and counting them again."""

from __future__ import annotations

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import shared_folders
from spark_bcs.index.storage import Storage

_SETS = "_sets"
_ROW_GROUP = 8 << 20  # bytes; small, so that all cores share the look-up in one file
_PAGE_BYTES = 32 << 10
_ROLE = "the new part of the index"


def write_rows(storage: Storage, folder: str, rows: DataFrame, count: int) -> list[str]:
    names = saved(storage, folder, rows, {"parquet.block.size": _ROW_GROUP})
    shared_folders.require_readable(storage.read((f"{folder}/{name}" for name in names), "unread long"), count, _ROLE)
    return names


def write_sets(storage: Storage, folder: str, sets: DataFrame, count: int, size: int) -> dict[str, list[int]]:
    """`place` must grow along each partition. Returns each file's first place, last place and bytes."""
    page_rows = min(max(_PAGE_BYTES * count // max(size, 1), 4), 1024)
    options = {"parquet.page.row.count.limit": page_rows, "parquet.page.size.row.check.min": min(page_rows, 100)}
    names = saved(storage, f"{folder}/{_SETS}", sets, {**options, "compression": "none"})
    if not names:
        shared_folders.require_rows(0, count, _ROLE)
        return {}
    stored = storage.scan([f"{folder}/{_SETS}/{name}" for name in names], "place long", with_files=True)
    by_file = stored.groupBy(F.substring_index("file_path", "/", -1), "file_size")
    found = by_file.agg(F.min("place"), F.max("place"), F.count("place")).collect()
    shared_folders.require_rows(sum(row[4] for row in found), count, _ROLE)
    return {f"{_SETS}/{name}": [first, last, size] for name, size, first, last, _ in sorted(found)}


def saved(storage: Storage, folder: str, rows: DataFrame, options: dict[str, Any]) -> list[str]:
    """Returns the files' names. Hashes do not repeat, so a dictionary of them would only cost time."""
    path = f"{storage.root}/{folder}"
    dictionaries = {"parquet.enable.dictionary": False, "parquet.enable.dictionary#batch": True}
    with storage.naming_full_disk():
        storage.engine.write_parquet(rows, path, **options, **dictionaries)
    return [name for name in storage.files.names_in(path) if name.endswith(".parquet") and name[0] != "."]

"""An index's sets. They lie in files of their own, in small pages, so that a few can be read without the rest.

A row's `place` grows along its file, and Parquet knows the range of each page.
"""

from __future__ import annotations

import functools

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.dedup.reference import StoredSets
from spark_bcs.engine import sharing
from spark_bcs.engine.files import literal_path
from spark_bcs.engine.store import Table
from spark_bcs.index import rows
from spark_bcs.index.batches import BatchFolders, Receipt
from spark_bcs.io.output_formats import FILE_BYTES, Writing

FOLDER = "_sets"
_PAGE_BYTES = 32 << 10
_PLACES_A_SCAN = 256  # a longer filter is slow to compile
_MOST_SCANS = 16
_BYTES_A_PLACE = 4 << 20  # reading this much of a file in one go takes as long as picking out one set
_PLACES_A_LIST = 10  # for a longer IN list, Parquet skips no page between its ends
# A vectored read helps with scattered pages. On a whole file it only makes one huge buffer.
_WHOLE_FILES = {"parquet.hadoop.vectored.io.enabled": "false"}


def write(batch: Table, id_type: str, first_place: int, folders: BatchFolders, folder: str) -> dict[str, list[int]]:
    """Returns each file's first place, last place and bytes."""
    count, size = batch.stats["sets"], batch.stats["sets bytes"]
    coded = rows.unpacked(batch, "sets", {"place": "long", "id": id_type, "coded": "binary"}, first_place)
    page_rows = min(max(_PAGE_BYTES * count // max(size, 1), 4), 1024)
    options = {"parquet.page.row.count.limit": page_rows, "parquet.page.size.row.check.min": min(page_rows, 100)}
    # Hashes neither repeat nor compress.
    writer = Writing().writer(coded, size if size < FILE_BYTES else None).option("parquet.enable.dictionary", False)
    writer.options(**options, compression="none").save(f"{folder}/{FOLDER}")

    names = [name for name in folders.files.names_in(f"{folder}/{FOLDER}") if name.endswith(".parquet")]
    stored = sharing.strict_reader(folders.spark).schema("place long").parquet(literal_path(f"{folder}/{FOLDER}"))
    found = (
        stored.groupBy("_metadata.file_name", "_metadata.file_size")
        .agg(F.min("place"), F.max("place"), F.count("place"))
        .collect()
    )
    sharing.require_rows(sum(row[4] for row in found if row[0] in names), count, "the new batch of the index")
    return {f"{FOLDER}/{name}": [first, last, size] for name, size, first, last, _ in sorted(found)}


class PagedSets(StoredSets):
    def __init__(self, folders: BatchFolders, batches: dict[str, Receipt], id_type: str) -> None:
        self._folders, self._schema = folders, f"place long, id {id_type}, coded binary"
        self._ranges = {
            folders.path_of(folder, file): places
            for folder, one in batches.items()
            for file, places in one["sets"].items()
        }
        worthwhile = sum(1 + size // _BYTES_A_PLACE for *_, size in self._ranges.values())
        self.most_places = min(4 * worthwhile, _PLACES_A_SCAN * _MOST_SCANS)

    def every(self) -> DataFrame:
        return self._folders.read(self._ranges, self._schema, **_WHOLE_FILES).drop("place")

    def at(self, places: np.ndarray) -> DataFrame:
        scans: list[tuple[list[str], list[int]]] = []
        whole, places = [], np.sort(places)
        for path, (first, last, size) in self._ranges.items():
            wanted = places[np.searchsorted(places, first) : np.searchsorted(places, last, "right")].tolist()
            if len(wanted) > 1 + size // _BYTES_A_PLACE:
                whole.append(path)
                continue
            for start in range(0, len(wanted), _PLACES_A_SCAN):
                some = wanted[start : start + _PLACES_A_SCAN]
                if not scans or len(scans[-1][1]) + len(some) > _PLACES_A_SCAN:
                    scans.append(([], []))
                scans[-1][0].append(path)
                scans[-1][1].extend(some)
        parts = [self._folders.read(paths, self._schema).where(_one_of(wanted)) for paths, wanted in scans]
        parts += [self._folders.read(whole, self._schema, **_WHOLE_FILES)] * bool(whole or not parts)
        return functools.reduce(lambda first, second: first.union(second), parts).drop("place")


def _one_of(places: list[int]) -> str:
    lists = (places[start : start + _PLACES_A_LIST] for start in range(0, len(places), _PLACES_A_LIST))
    return " or ".join(f"place in ({', '.join(f'{place}L' for place in some)})" for some in lists)


class InlineSets(StoredSets):
    """Format 1 has them beside the sketches, eight bytes an element."""

    def __init__(self, stored: DataFrame) -> None:
        self._rows = stored

    def every(self) -> DataFrame:
        return self._rows.select("id", "elements")

"""An index's sets. They lie in files of their own, in small pages, so that a few can be read without the rest.

A row's `place` grows along its file, and Parquet knows the range of each page.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from spark_bcs.corpus.reference import StoredSets
from spark_bcs.index.contents import Contents
from spark_bcs.index.storage import Storage
from spark_bcs.values.groups import GROUP

_PLACES_A_SCAN = 256  # a longer filter is slow to compile
_MOST_SCANS = 16
_BYTES_A_PLACE = 4 << 20  # reading this much of a file in one go takes as long as picking out one set
_PLACES_A_LIST = 10  # for a longer IN list, Parquet skips no page between its ends
# A vectored read helps with scattered pages. On a whole file it only makes one huge buffer.
_WHOLE_FILES = {"parquet.hadoop.vectored.io.enabled": "false"}


class PagedSets(StoredSets):
    def __init__(self, storage: Storage, contents: Contents, *, grouped: bool) -> None:
        self._storage, self._contents, self._has_dead = storage, contents, contents.has_dead_rows()
        self._schema = f"place long, id {storage.id_type}, coded binary"
        self._columns = ["id", "coded"]
        if grouped:
            self._schema += f", {GROUP} long"
            self._columns.append(GROUP)
        self._ranges = {
            f"{one.folder}/{file}": places for one in contents.segments for file, places in one.sets.items()
        }
        worthwhile = sum(1 + size // _BYTES_A_PLACE for *_, size in self._ranges.values())
        self.most_places = min(4 * worthwhile, _PLACES_A_SCAN * _MOST_SCANS)

    def with_places(self) -> DataFrame:
        """And with the batch's key."""
        rows = self._storage.read(self._ranges, self._schema, with_batch=True, **_WHOLE_FILES)
        return self._storage.living(self._contents, rows)

    def every(self) -> DataFrame:
        return self._living(self._read(self._ranges, **_WHOLE_FILES))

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
        parts = [self._read(paths, places=wanted).where(_one_of(wanted)) for paths, wanted in scans]
        if whole or not parts:
            parts.append(self._read(whole, **_WHOLE_FILES))
        return self._living(self._storage.engine.union(parts))

    def _read(self, paths: Iterable[str], **options: Any) -> DataFrame:
        return self._storage.read(paths, self._schema, with_batch=self._has_dead, **options)

    def _living(self, rows: DataFrame) -> DataFrame:
        """An id that was removed may have come back with another set."""
        return (self._storage.living(self._contents, rows) if self._has_dead else rows).select(self._columns)


def _one_of(places: list[int]) -> str:
    lists = (places[start : start + _PLACES_A_LIST] for start in range(0, len(places), _PLACES_A_LIST))
    return " or ".join(f"place in ({', '.join(f'{place}L' for place in some)})" for some in lists)

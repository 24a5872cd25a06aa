"""An index's folder: finding what it holds, committing to it, and reading its rows.

An append is committed by its own folder's receipt, so appends have no file to fight over. Every other change writes the
next numbered list of the contents, and only one writer can have each number.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import re
import time
from collections.abc import Iterable
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import shared_folders
from spark_bcs.engine.base import Engine
from spark_bcs.engine.files import local_path
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.errors import InputError, naming_full_disk
from spark_bcs.index.contents import BATCH_KEY, Contents, Segment, new_stamp

Receipt = dict[str, Any]
RECEIPT = "_batch.json"
UNFINISHED = "_unfinished"
_BYTES_A_REMOVAL = 200


class Storage:
    def __init__(self, engine: Engine, root: str, id_type: str) -> None:
        self.engine, self.spark, self.files = engine, engine.spark, engine.files()
        self.root, self.id_type = root, id_type
        self.writes_in_place = self.files.is_object_store(root)
        self._receipts: dict[str, Receipt] = {}
        self._read_back: set[str] = set()

    def naming_full_disk(self) -> contextlib.AbstractContextManager[None]:
        # A new index is built in a hidden folder beside its own.
        shown = re.sub(r"/\.([^/]+)\.unfinished-\w+/output$", r"/\1", local_path(self.root) or self.root)
        return naming_full_disk(f'the index "{shown}"', "free some room there, or move it to another disk")

    def contents(self) -> Contents:
        while True:
            number = self._last_change()
            listed = self._listed(number)
            known = {*listed.batches, *listed.dropped}
            keys = [key for key in self.files.names_in(f"{self.root}/batches") if re.fullmatch(BATCH_KEY, key)]
            keys = [key for key in keys if key not in known]
            unread = side_by_side(self._receipt, set(keys) - set(self._receipts))
            self._receipts.update({key: receipt for key, receipt in unread.items() if receipt is not None})
            if self._last_change() == number:  # or else a compaction may have taken a folder away meanwhile
                return listed.with_appended({key: self._receipts[key] for key in keys if key in self._receipts})

    def is_listed(self, contents: Contents) -> bool:
        """Whether opening it takes no receipt."""
        return self._listed(contents.number).batches.keys() == contents.batches.keys()

    def changes(self) -> list[int]:
        names = self.files.names_in(f"{self.root}/changes")
        return sorted(int(name[:-5]) for name in names if re.fullmatch(r"\d+\.json", name))

    def change_path(self, number: int) -> str:
        return f"{self.root}/changes/{number:010}.json"

    def _last_change(self) -> int:
        return max(self.changes(), default=0)

    def _listed(self, number: int) -> Contents:
        try:
            return Contents.from_json(json.loads(self.files.read(self.change_path(number)))) if number else Contents()
        except (ValueError, LookupError, TypeError):
            raise _damaged(self.change_path(number)) from None

    def _receipt(self, key: str) -> Receipt | None:
        path = f"{self.root}/batches/{key}/{RECEIPT}"
        content = self.files.read_if_there(path)
        try:
            return None if content is None else json.loads(content)
        except ValueError:
            raise _damaged(path) from None

    def new_batch_folder(self, key: str) -> str:
        """Files that are written in place, as on a store, count from when the receipt names them."""
        return f"batches/{key}/{new_stamp()}" if self.writes_in_place else f"{UNFINISHED}/{new_stamp()}"

    def receipt_of(self, name: str, segment: Segment) -> bytes:
        inner = f"{segment.folder.rpartition('/')[2]}/" if self.writes_in_place else ""
        receipt = {"name": name, "rows": sum(segment.rows.values()), "files": [inner + one for one in segment.files]}
        sets = {"sets": {inner + file: places for file, places in segment.sets.items()}} if segment.sets else {}
        return json.dumps({**receipt, **sets}).encode()

    def commit_batch(self, name: str, segment: Segment) -> None:
        """Raises FileExistsError if the batch is there already."""
        [key], written = segment.rows, f"{self.root}/{segment.folder}"
        if self.writes_in_place:
            self.files.create(f"{self.root}/batches/{key}/{RECEIPT}", self.receipt_of(name, segment))
        else:
            self.files.write(f"{written}/{RECEIPT}", self.receipt_of(name, segment))
            self.files.rename(written, f"{self.root}/batches/{key}")
        self._read_back.add(f"batches/{key}")

    def commit_change(self, before: Contents, after: Contents) -> None:
        """Raises FileExistsError if another change has followed `before`."""
        retired = dict.fromkeys(before.folders() - after.folders(), time.time())
        after = dataclasses.replace(after, number=before.number + 1, retired={**after.retired, **retired})
        if self._last_change() != before.number:
            raise FileExistsError(self.change_path(after.number))
        with self.naming_full_disk():
            self.files.create(self.change_path(after.number), json.dumps(dataclasses.asdict(after)).encode())

    def require_whole(self, contents: Contents) -> None:
        """The executors must find as many rows as were written. A segment never changes, so once is enough."""
        unread = [segment for segment in contents.segments if segment.folder not in self._read_back]
        if unread:
            written = sum(sum(segment.rows.values()) * (2 if segment.sets else 1) for segment in unread)
            stored = self.read([path for segment in unread for path in segment.paths()], "unread long")
            shared_folders.require_readable(stored, written, f'the index "{self.root}"')
            self._read_back.update(segment.folder for segment in unread)

    def scan(self, paths: Iterable[str], schema: str, **options: Any) -> DataFrame:
        """All rows of these files of the index, of which there is at least one. Options as for `read_parquet`."""
        paths = [f"{self.root}/{path}" for path in paths]
        try:
            rows = self.engine.read_parquet(paths, schema, **options)
            _ = rows.schema  # Spark Connect looks for the files only when asked something
            return rows
        except (AnalysisException, FileNotFoundError):
            lost = [path for path, found in side_by_side(self.files.exists, paths).items() if not found]
            if lost:
                raise InputError(f"the index has lost a file: {lost[0]}; restore it or rebuild") from None
            raise InputError(
                f'this client and the Spark Connect server do not share the index "{self.root}"; '
                f"move it to {shared_folders.SHARED}"
            ) from None

    def read(self, paths: Iterable[str], schema: str, *, with_batch: bool = False, **options: Any) -> DataFrame:
        """Only merged files store the key of a row's batch."""
        paths, schema = list(paths), f"{schema}, batch string" if with_batch else schema
        if not paths:
            return self.spark.createDataFrame([], schema)
        rows = self.scan(paths, schema, with_files=with_batch, **options)
        by_folder = F.regexp_extract("file_path", f".*/batches/({BATCH_KEY})/", 1)
        return (
            rows.withColumn("batch", F.coalesce("batch", by_folder)).drop("file_path", "file_size")
            if with_batch
            else rows
        )

    def removed(self, contents: Contents) -> DataFrame:
        return self.read(contents.removed, f"batch string, id {self.id_type}")

    def living(self, contents: Contents, rows: DataFrame) -> DataFrame:
        """Of rows that were read with their batch: those that the index still has."""
        stored = contents.stored_rows()
        gone = sorted(set(stored) - set(contents.batches))
        removals = sum(count - contents.batches[key].rows for key, count in stored.items() if key not in gone)
        rows = rows.where(~F.col("batch").isin(gone)) if gone else rows
        if not removals:
            return rows
        fits = self.engine.can_broadcast(removals * _BYTES_A_REMOVAL, self.engine.limits())
        return self.engine.join(rows, [F.col("batch"), F.col("id")], self.removed(contents), "left_anti", fits=fits)

    def sketches(self, contents: Contents, schema: str, *, with_batch: bool = False) -> DataFrame:
        """The living rows."""
        self.require_whole(contents)
        has_dead = contents.has_dead_rows()
        rows = self.read(sketch_paths(contents), schema, with_batch=with_batch or has_dead)
        rows = self.living(contents, rows) if has_dead else rows
        return rows if with_batch else rows.drop("batch")

    def digests(self, contents: Contents) -> dict[str, str]:
        """By key, of the batches in its segments as they were appended. An empty batch has an empty one."""
        keys = [key for segment in contents.segments for key in segment.rows if key in contents.batches]
        known = {key: digest for key in keys if (digest := contents.batches[key].digest) is not None}
        unmerged = contents.only([one for one in contents.segments if one.folder.startswith("batches/")])
        rows = self.read(sketch_paths(unmerged), f"id {self.id_type}, fingerprint long", with_batch=True)
        return {**dict.fromkeys(keys, ""), **(digests_of(rows) if unmerged.segments else {}), **known}


def sketch_paths(contents: Contents) -> list[str]:
    return [f"{segment.folder}/{file}" for segment in contents.segments for file in segment.files]


def digests_of(sketches: DataFrame) -> dict[str, str]:
    """By batch, for rows with batch, id and fingerprint. The same rows have the same digest."""
    total = F.sum(F.xxhash64(F.col("id").cast("string"), "fingerprint").cast("decimal(38, 0)"))
    return dict(map(tuple, sketches.groupBy("batch").agg(F.sha2(total.cast("string"), 256)).collect()))


def _damaged(path: str) -> InputError:
    return InputError(f"a file of the index is damaged: {path}; restore it or rebuild")

"""A new batch: sketching its rows, checking their ids, and writing its files."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import FILE_BYTES
from spark_bcs.corpus.checks import check_values
from spark_bcs.corpus.request import Outcome, Request, attempt
from spark_bcs.corpus.scan import require_unique_ids
from spark_bcs.corpus.source import Source
from spark_bcs.engine import shared_folders
from spark_bcs.engine.files.lease import Lease
from spark_bcs.engine.flows.messages import Payload
from spark_bcs.engine.folder_store import FolderStore
from spark_bcs.engine.store import Stage, Store
from spark_bcs.errors import InputError
from spark_bcs.index import rows, segments
from spark_bcs.index.contents import Contents, Segment
from spark_bcs.index.layout import Layout
from spark_bcs.index.manifest import Manifest, grouping_of, roles_of, sketches_of
from spark_bcs.index.rows import CodedSets, IndexRows
from spark_bcs.index.storage import UNFINISHED, Storage, digests_of
from spark_bcs.io.outputs.output_formats import WriteOptions


def source_of(request: Request) -> Source:
    if request.id_col is None:
        raise InputError("id_col is None, but an index names its rows by id; name an id column")
    return request.source()


@dataclass(frozen=True)
class NewBatch:
    storage: Storage
    layout: Layout
    request: Request

    @property
    def manifest(self) -> Manifest:
        return self.layout.manifest

    def write(self, key: str, others: Contents) -> Segment:
        """It is no part of the index until it is committed."""
        storage = self.storage
        parent = f"{storage.root}/{UNFINISHED}"
        made = storage.files.missing_folders(parent)
        with storage.naming_full_disk():
            shared_folders.require_shared(storage.engine, parent, "the folder of the index", with_client=True)

        def work(store: Store) -> Outcome:
            folder = storage.new_batch_folder(key)
            try:
                segment = self._write(store, key, others, folder)
            except BaseException:
                storage.files.delete(f"{storage.root}/{folder}")
                raise
            return Outcome(self.request.df, [], {"segment": segment}, store)

        with storage.naming_full_disk():
            lease = Lease(storage.files, parent)  # which keeps an overwrite away, but no other append
        try:
            return attempt(self.request.new_store, work).counts["segment"]
        except BaseException:
            lease.release()
            for empty in made:
                storage.files.delete_if_empty(empty)
            raise
        finally:
            lease.release()

    def check(self, others: Contents, freed: DataFrame | None) -> None:
        """Raises what `write` would for these rows, if the index did not have the ids in `freed`."""

        def work(store: Store) -> Outcome:
            self._refuse_known_ids(self._sketch(store, with_sets=False), others, freed)
            store.undo()
            return Outcome(self.request.df, [], {}, store)

        attempt(self.request.new_store, work)

    def digest(self) -> str:
        """Of the rows' ids and sets; empty for no rows."""

        def work(store: Store) -> Outcome:
            fields = {"id": self.manifest["id_type"], "fingerprint": "bigint"}
            found = rows.unpacked(self._sketch(store, with_sets=False), IndexRows, fields)
            return Outcome(found, [], digests_of(found.withColumn("batch", F.lit("new"))), store)

        return attempt(self.request.new_store, work).counts.get("new", "")

    def _sketch(self, store: Store, with_sets: bool) -> Stage:
        source, id_type = source_of(self.request), self.manifest["id_type"]
        source.expect_sketches(sketches_of(self.manifest))
        source.require_kind_of_index(self.manifest["values"])
        source.grouping.require_same(grouping_of(self.manifest), "the index")
        check_values([source], of_index=roles_of(self.manifest))
        if source.id_type.simpleString() != id_type:
            raise InputError(f"the ids are {source.id_type.simpleString()} and the index's are {id_type}; cast them")
        if isinstance(store, FolderStore):
            store.enter_fresh()
        return rows.sketch_batch(
            store, source, self.request.settings_for(source), with_sets, coded=self.layout.has_files_of_sets
        )

    def _write(self, store: Store, key: str, others: Contents, folder: str) -> Segment:
        batch, sets = self._sketch(store, self.manifest["store_sets"]), {}
        self._refuse_known_ids(batch, others)
        # Each batch has its places in a range of its own. Should two overlap, a few more sets are read.
        first_place, count = int(hashlib.sha256(key.encode()).hexdigest()[:15], 16), IndexRows.rows_in(batch)

        def unpacked(kind: type[Payload], fields: dict[str, str]) -> DataFrame:
            size = kind.bytes_in(batch)
            return WriteOptions().shaped(
                rows.unpacked(batch, kind, fields, first_place), size if size < FILE_BYTES else None
            )

        with store.step("write index"):
            files = segments.write_rows(self.storage, folder, unpacked(IndexRows, self.layout.columns), count)
            if self.manifest["store_sets"] and self.layout.has_files_of_sets:
                fields = {"place": "long", "id": self.manifest["id_type"], "coded": "binary"}
                coded = unpacked(CodedSets, {**fields, **self.layout.group_columns})
                sets = segments.write_sets(self.storage, folder, coded, count, CodedSets.bytes_in(batch))
        return Segment(folder, {key: count}, files, sets)

    def _refuse_known_ids(self, batch: Stage, others: Contents, freed: DataFrame | None = None) -> None:
        ids = rows.unpacked(batch, IndexRows, {"id": self.manifest["id_type"]})
        size = 64 * IndexRows.rows_in(batch) + rows.ID_BYTES.of(batch)
        require_unique_ids(ids)
        known = self.storage.sketches(others, f"id {self.manifest['id_type']}")
        if freed is not None:
            known = self.storage.engine.join(known, [F.col("id")], freed, "left_anti", fits=False)
        fits = batch.store.fits(size)
        if (row := self.storage.engine.join(known, [F.col("id")], ids, "left_semi", fits=fits).first()) is not None:
            raise InputError(f"the id {row['id']!r} is in the index already; ids must be unique across its batches")

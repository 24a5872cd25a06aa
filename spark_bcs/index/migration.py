"""All that knows of an index's earlier layouts: reading them, appending to them, and rewriting them into today's.

Format 1 has no list of changes, and keeps each row's set *inline*: in the column `elements`, beside its sketch.
An index that is partly rewritten has version 2 and `inline_sets` in its manifest,
and may have segments of both layouts.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus.reference import StoredSets
from spark_bcs.errors import InputError
from spark_bcs.index import manifest as manifests
from spark_bcs.index import upkeep
from spark_bcs.index.contents import Contents, Segment
from spark_bcs.index.layout import Layout
from spark_bcs.index.manifest import Manifest
from spark_bcs.index.storage import Storage
from spark_bcs.kernels import elias_fano
from spark_bcs.kernels.ragged import Ragged


def layout_of(manifest: Manifest, contents: Contents) -> Layout:
    """A writer that opened the index before an upgrade may append an inline segment after it."""
    is_old = manifest["version"] == 1 or manifest.get("inline_sets") or _inline_segments(contents)
    return _Inline(manifest) if manifest["store_sets"] and is_old else Layout(manifest)


def require_changeable(storage: Storage) -> None:
    """Releases that read only format 1 would not see a change other than an append."""
    if manifests.read(storage.files, storage.root)["version"] == 1:
        raise InputError(
            f'the index "{storage.root}" has format 1, which can only grow; call upgrade() (--upgrade) first, '
            "after which older releases cannot read it"
        )


def upgrade(storage: Storage, keep_hours: float) -> bool:
    """Each of the three steps is one atomic write, and leaves an index that opens whole. False if none was needed."""
    before = manifests.read(storage.files, storage.root)
    today = {
        **{key: value for key, value in before.items() if key != "inline_sets"},
        "version": max(before["version"], manifests.VERSION),
    }
    layout = layout_of(before, storage.contents())
    if isinstance(layout, _Inline):
        manifests.replace(storage.files, storage.root, {**today, "inline_sets": True})
        upkeep.compact(storage, Layout(today), keep_hours, first=lambda contents: layout.rewritten(storage, contents))
    elif before == today:
        return False
    manifests.replace(storage.files, storage.root, today)
    return True


def _inline_segments(contents: Contents) -> list[Segment]:
    """For an index with sets."""
    return [segment for segment in contents.segments if not segment.sets and any(segment.rows.values())]


class _Inline(Layout):
    has_files_of_sets = False

    @property
    def set_columns(self) -> dict[str, str]:
        return {"elements": "binary"}

    def stored_sets(self, storage: Storage, contents: Contents) -> StoredSets:
        inline = storage.sketches(contents.only(_inline_segments(contents)), self.schema).select("id", "elements")
        paged = contents.only([segment for segment in contents.segments if segment.sets])
        if not paged.segments:
            return _Sets(inline)
        rewritten = Layout(self.manifest).stored_sets(storage, paged)
        assert rewritten is not None
        coded = inline.mapInArrow(_coded, f"id {storage.id_type}, coded binary")
        return _Sets(storage.engine.union([coded, rewritten.every()]))

    def rewritten(self, storage: Storage, contents: Contents) -> Contents:
        """The contents, with one segment of today's layout in place of the inline ones. Format 1 had no groups."""
        old = _inline_segments(contents)
        if not old:
            return contents
        sizes = storage.files.walk(storage.root)
        size = sum(sizes[path] for segment in old for path in segment.paths())
        rows = storage.sketches(contents.only(old), self.schema, with_batch=True)
        rows = rows.withColumn("place", F.shiftrightunsigned(F.xxhash64("batch", "id"), 1))
        schema = f"place long, id {storage.id_type}, batch string, coded binary"
        coded = rows.select("place", "id", "batch", "elements").mapInArrow(_coded, schema)
        return upkeep.replaced(storage, contents, old, upkeep.Merged(rows.drop("elements"), size // 8, coded, size))


class _Sets(StoredSets):
    def __init__(self, rows: DataFrame) -> None:
        self._rows = rows

    def every(self) -> DataFrame:
        return self._rows


def _coded(batches: Batches) -> Batches:
    """The last column, `elements`, becomes `coded`."""
    for batch in filter(len, batches):
        coded = elias_fano.encode(Ragged.from_binary(batch.columns[-1], np.uint64))
        yield pa.record_batch([*batch.columns[:-1], coded], [*batch.schema.names[:-1], "coded"])

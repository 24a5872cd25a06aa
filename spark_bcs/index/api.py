"""SketchIndex: building an index, opening it, and appending to it."""

from __future__ import annotations

import copy
import dataclasses
import json
import os
import uuid
from collections.abc import Collection
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bcs.dedup.reference import HasSketches, Sketched, StoredSets
from spark_bcs.dedup.request import Outcome, Request, attempt
from spark_bcs.dedup.settings import Settings
from spark_bcs.dedup.source import Source, repeated_id
from spark_bcs.engine import columns, sharing
from spark_bcs.engine.files import files_of
from spark_bcs.engine.store import FolderStore, Store, Table, broadcast_if
from spark_bcs.errors import InputError, TakenBatchWarning, warn
from spark_bcs.functions.batches import ColumnOrName
from spark_bcs.index import rows, sets
from spark_bcs.index.batches import BatchFolders, Receipt, digests, folder_name
from spark_bcs.io import locations, writing
from spark_bcs.io.output_formats import FILE_BYTES, Writing
from spark_bcs.kernels.keys import Banding

FORMAT = "spark_bcs index"
FORMAT_VERSION = 2
_ROW_GROUP = 8 << 20  # bytes; small, so that all cores share the look-up in one file
_FIXED = ("shingle", "seed", "num_bits", "method")


class SketchIndex(HasSketches):
    """Pass one as `against=` to the corpus functions, or as the corpus to `rank`.

    >>> index = bcs.SketchIndex.build(baskets.where("id = 1"), "items", folder / "index")
    >>> bcs.find_duplicates(baskets.where("id > 1"), "items", against=index).show()
    +---+------------+-------+------------+
    | id|duplicate_of|jaccard|in_reference|
    +---+------------+-------+------------+
    |  2|           1|    0.8|        true|
    +---+------------+-------+------------+
    """

    def __init__(
        self, spark: SparkSession, path: str, manifest: dict[str, Any], hidden: frozenset[str] = frozenset()
    ) -> None:
        """Use `build` or `open`."""
        self._spark, self._path, self._manifest, self._hidden = spark, path, manifest, hidden
        self._folders = BatchFolders(spark, path)
        self._files = self._folders.files
        self._settings = Settings(**manifest["settings"], stored_banding=Banding(**manifest["banding"]))
        self._paged = manifest["version"] >= 2 and manifest["store_sets"]

    @classmethod
    def build(
        cls,
        df: DataFrame,
        column: ColumnOrName,
        path: str | os.PathLike[str],
        *,
        id_col: ColumnOrName = "id",
        threshold: float = 0.8,
        recall: float = 0.99,
        shingle: str = "word:5",
        seed: int = 0,
        num_bits: int | None = None,
        store_sets: bool = True,
        batch: str | int | None = None,
        overwrite: bool = False,
        work_dir: str | os.PathLike[str] | None = None,
    ) -> SketchIndex:
        """Index every row of `df`, which may be empty. Without `store_sets` it is small, and scores are estimates."""
        settings = Settings(threshold, recall, shingle=shingle, seed=seed, num_bits=num_bits)
        if settings.banding is None:
            raise InputError(
                f"an index cannot give recall {recall} at threshold {threshold}, since that needs the whole corpus "
                "at once; lower recall, or pass the old rows as a DataFrame in against"
            )
        request = Request(df, column, id_col, settings, work_dir=work_dir)
        spark, source = request.new_store().spark, _source(request)
        manifest = {
            "format": FORMAT,
            "version": FORMAT_VERSION
            if store_sets
            else 1,  # without sets nothing differs, and older releases can read it
            "settings": {name: getattr(settings, name) for name in ("threshold", "recall", *_FIXED)},
            "banding": settings.banding._asdict(),
            "values": source.value_kind,
            "id_type": source.id_type.simpleString(),
            "store_sets": bool(store_sets),
        }
        files, path = files_of(spark), os.fspath(path)
        if files.exists(path) and not (overwrite and files.exists(f"{path}/manifest.json")):
            raise InputError(f'"{path}" already exists; append to it, or pass overwrite if it is an index to replace')
        locations.refuse_overlaps(
            locations.behind(files, "the input", df), writing.written_by(files, f'the index "{path}"', path)
        )
        with writing.staged(files, path, overwrite) as (folder, _):
            files.write(f"{folder}/manifest.json", json.dumps(manifest, indent=2).encode() + b"\n")
            cls(spark, folder, manifest).append(df, column, id_col=id_col, batch=batch, work_dir=work_dir)
        return cls.open(spark, path)

    @classmethod
    def open(cls, spark: SparkSession, path: str | os.PathLike[str]) -> SketchIndex:
        """The index sees later appends, its own and others'."""
        files = files_of(spark)
        root = files.resolve(os.fspath(path))
        if not files.exists(f"{root}/manifest.json"):
            raise InputError(f'"{path}" has no manifest.json, so it is no index; build one with SketchIndex.build')
        try:
            manifest = json.loads(files.read(f"{root}/manifest.json"))
            if manifest["format"] != FORMAT:
                raise KeyError("format")
            if manifest["version"] > FORMAT_VERSION:
                raise InputError(
                    f'the index "{path}" has format version {manifest["version"]}, and this spark_bcs reads up to '
                    f"{FORMAT_VERSION}; upgrade spark_bcs"
                )
            return cls(spark, root, manifest)
        except InputError:
            raise
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f'the manifest of "{path}" is damaged ({error!r}); restore it or rebuild') from None

    @property
    def settings(self) -> dict[str, Any]:
        return {**self._manifest["settings"], "store_sets": self._manifest["store_sets"]}

    @property
    def batches(self) -> dict[str, int]:
        """Each batch's name and rows."""
        return {receipt["name"]: receipt["rows"] for receipt in self._committed().values()}

    def without(self, batch: str | int) -> SketchIndex:
        """The index less one batch. Deduplicate a batch against this, so that a retry does not match itself."""
        fewer = copy.copy(self)
        fewer._hidden = self._hidden | {folder_name(batch)}
        return fewer

    def append(
        self,
        df: DataFrame,
        column: ColumnOrName,
        *,
        id_col: ColumnOrName = "id",
        batch: str | int | None = None,
        work_dir: str | os.PathLike[str] | None = None,
    ) -> bool:
        """Add rows, all or none. False, with nothing changed, if a batch of this name is there already.

        A `TakenBatchWarning` then tells if that batch has other rows than these.
        """
        name = uuid.uuid4().hex if batch is None else str(batch)
        request = Request(df, column, id_col, self._settings, work_dir=work_dir)
        if folder_name(name) not in self._folders.committed() and self._added(request, name):
            return True
        if self._digest(request) != self._stored_digests([folder_name(name)]).get(folder_name(name), ""):
            warn(
                f'the index has a batch "{name}" with other rows than these, so these were not added; '
                "give them a name of their own",
                TakenBatchWarning,
            )
        return False

    def _added(self, request: Request, name: str) -> bool:
        """False if another writer of the same batch came first."""
        parent = f"{self._path}/_unfinished"
        sharing.require_shared(self._spark, parent, "the folder of the index", with_client=True)
        unfinished, others = f"{parent}/{uuid.uuid4().hex}", self.without(name)  # its twin's ids are no clash
        try:
            written = attempt(request.new_store, lambda store: others._write(request, store, name, unfinished))
            self._folders.commit(unfinished, {"name": name, **written.counts})
        except FileExistsError:
            return False
        finally:
            self._files.delete(unfinished)
        return True

    def _sketch(self, request: Request, store: Store, with_sets: bool) -> Table:
        source, id_type = _source(request), self._manifest["id_type"]
        source.require_kind(self._manifest["values"], "the index")
        if source.id_type.simpleString() != id_type:
            raise InputError(f"the ids are {source.id_type.simpleString()} and the index's are {id_type}; cast them")
        if isinstance(store, FolderStore):
            store.enter_fresh()
        return rows.sketch_batch(store, source, self._settings, with_sets, coded=self._paged)

    def _write(self, request: Request, store: Store, name: str, folder: str) -> Outcome:
        """The outcome's counts are the batch's receipt."""
        sketches = self._sketch(request, store, self._manifest["store_sets"])
        self._refuse_known_ids(sketches)
        # Each batch has its places in a range of its own. Should two overlap, a few more sets are read.
        first_place, size = int(folder_name(name)[-15:], 16), sketches.stats["sketches bytes"]
        count, fields = sketches.stats["sketches"], self._fields()
        with store.step("write index"):
            written = rows.unpacked(sketches, "sketches", fields, first_place)
            # Hashes do not repeat, so a dictionary would only cost time.
            writer = Writing().writer(written, size if size < FILE_BYTES else None)
            writer.option("parquet.enable.dictionary", False).option("parquet.block.size", _ROW_GROUP).save(folder)
            names = [file for file in self._files.names_in(folder) if file.endswith(".parquet")]
            stored = self._folders.read((f"{folder}/{file}" for file in names), self._schema())
            sharing.require_readable(stored, count, "the new batch of the index")
            receipt: Receipt = {"rows": count, "files": names}
            if self._paged:
                receipt["sets"] = sets.write(sketches, fields["id"], first_place, self._folders, folder)
        return Outcome(written, [], receipt, store)

    def _digest(self, request: Request) -> str:
        """Of the rows' ids and sets; empty for no rows."""

        def work(store: Store) -> Outcome:
            fields = {name: self._fields()[name] for name in ("id", "fingerprint")}
            found = rows.unpacked(self._sketch(request, store, with_sets=False), "sketches", fields)
            return Outcome(
                found, [], dict(map(tuple, digests(found.withColumn("batch", F.lit("new"))).collect())), store
            )

        return attempt(request.new_store, work).counts.get("new", "")

    def _stored_digests(self, folders: Collection[str]) -> dict[str, str]:
        stored = self._rows({folder: one for folder, one in self._folders.committed().items() if folder in folders})
        batch = F.regexp_extract(F.input_file_name(), "([^/]+)/[^/]+$", 1)
        return dict(map(tuple, digests(stored.withColumn("batch", batch)).collect()))

    def _with_free_ids(self, df: DataFrame, column: str, id_col: str, batch: str | None) -> tuple[DataFrame, int, str]:
        """For ids that only tell a row's place in its file: those that the index has already get a prefix.

        Returns the rows, how many got one, and the prefix. A batch that is here already keeps its ids, and is refused.
        """
        others, taken = self if batch is None else self.without(batch), columns.helper_name("taken")
        known = others._rows(others._committed()).select(F.col("id").alias(taken))
        row_id = columns.quoted(id_col)
        clashes = known.join(df.select(row_id), row_id == F.col(taken), "left_semi")
        count = clashes.count()
        digest = self._digest(Request(df, column, id_col, self._settings)) if count else ""
        if not count or digest in self._stored_digests(others._committed()).values():
            return df, 0, ""
        prefix = f"{digest[:12] if batch is None else batch}/"
        free = F.when(F.col(taken).isNull(), row_id).otherwise(F.concat(F.lit(prefix), row_id))
        return df.join(clashes, row_id == F.col(taken), "left").withColumn(id_col, free).drop(taken), count, prefix

    def _refuse_known_ids(self, sketches: Table) -> None:
        ids = rows.unpacked(sketches, "sketches", {"id": self._manifest["id_type"]})
        size = 64 * sketches.stats["sketches"] + sketches.stats["id bytes"]
        for row in ids.groupBy("id").count().where("count > 1").head(1):
            raise repeated_id(row["id"], row["count"])
        for row in (
            self._rows(self._committed())
            .select("id")
            .join(broadcast_if(size, ids, sketches.limits), "id", "left_semi")
            .head(1)
        ):
            raise InputError(f"the id {row['id']!r} is in the index already; ids must be unique across its batches")

    def _fields(self) -> dict[str, str]:
        of_sets = {"place": "bigint"} if self._paged else {"elements": "binary"} if self._manifest["store_sets"] else {}
        return {"id": self._manifest["id_type"], **rows.SKETCHED, **of_sets}

    def _schema(self) -> str:
        return ", ".join(f"{name} {kind}" for name, kind in self._fields().items())

    def _committed(self) -> dict[str, Receipt]:
        return {folder: receipt for folder, receipt in self._folders.committed().items() if folder not in self._hidden}

    def _rows(self, batches: dict[str, Receipt]) -> DataFrame:
        self._folders.require_whole(batches)
        return self._folders.sketches(batches, self._schema())

    def _sketched(self, settings: Settings, *, by_bands: bool) -> Sketched:
        stored = self._settings
        for name in _FIXED:
            if getattr(settings, name) != getattr(stored, name):
                raise InputError(
                    f"{name} is {getattr(settings, name)!r}, and the index was built with {getattr(stored, name)!r}; "
                    f"pass {name}={getattr(stored, name)!r}, or build another index"
                )
        assert stored.banding is not None
        reachable = stored.banding.recall_at(settings.threshold)
        if by_bands and (reachable < max(settings.recall, 0.9) or (settings.recall == 1 and settings.threshold < 1)):
            raise InputError(
                f"the index was built for threshold {stored.threshold} and recall {stored.recall}, and at threshold "
                f"{settings.threshold} finds {min(reachable, 0.9999):.2%} of pairs, "
                f"short of {max(settings.recall, 0.9)}; raise the threshold, lower recall, or build another index"
            )
        batches = self._committed()
        found = self._rows(batches)
        stored_sets: StoredSets | None = sets.InlineSets(found) if "elements" in found.columns else None
        return Sketched(
            found.drop("elements"),
            dataclasses.replace(settings, stored_banding=stored.banding),
            self._manifest["values"],
            sets.PagedSets(self._folders, batches, self._manifest["id_type"]) if self._paged else stored_sets,
            json.dumps([self._path, batches], sort_keys=True),
        )

    def __repr__(self) -> str:
        return f"SketchIndex({self._path!r})"


def _source(request: Request) -> Source:
    if request.id_col is None:
        raise InputError("id_col is None, but an index names its rows by id; name an id column")
    return Source(request.df, request.column, request.id_col, None)

"""Sketches and band keys on disk, to deduplicate new batches against without the old text.

PATH/manifest.json has the settings. Each batch is one folder under PATH/batches, and renaming it into place
is the commit, so there is no shared file for two writers to fight over. docs/format.md has the details.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import uuid
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from spark_bcs import runtime
from spark_bcs.corpus import sketch, suspects
from spark_bcs.corpus.blocks import Blocks
from spark_bcs.corpus.context import Context
from spark_bcs.corpus.reference import HasSketches, Sketched
from spark_bcs.corpus.request import Outcome, Request, attempt
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import Source
from spark_bcs.corpus.store import FolderStore, Store
from spark_bcs.errors import InputError, spark_reason
from spark_bcs.functions.batches import ColumnOrName
from spark_bcs.io import writing
from spark_bcs.io.files import files_of, literal_path
from spark_bcs.io.output_formats import FILE_BYTES, Writing
from spark_bcs.kernels.keys import Banding

FORMAT = "spark_bcs index"
FORMAT_VERSION = 1
_FIXED = ("shingle", "seed", "num_bits", "method")
_RECEIPT = "_batch.json"


class SketchIndex(HasSketches):
    """Pass one as `against=` to the corpus functions, or as the corpus to `rank`.

    >>> index = bcs.SketchIndex.build(baskets.where("id = 1"), "items", folder / "index", store_sets=True)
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
        self._files = files_of(spark)
        self._settings = Settings(**manifest["settings"], stored_banding=Banding(**manifest["banding"]))
        self._receipts: dict[str, dict[str, Any]] = {}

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
        store_sets: bool = False,
        batch: str | int | None = None,
        overwrite: bool = False,
        work_dir: str | os.PathLike[str] | None = None,
    ) -> SketchIndex:
        """Index every row of `df`, which may be empty. With `store_sets`, matches are scored exactly."""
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
            "version": FORMAT_VERSION,
            "settings": {name: getattr(settings, name) for name in ("threshold", "recall", *_FIXED)},
            "banding": settings.banding._asdict(),
            "values": source.value_kind,
            "id_type": source.id_type.simpleString(),
            "store_sets": bool(store_sets),
        }
        files, path = files_of(spark), os.fspath(path)
        if files.exists(path) and not (overwrite and files.exists(f"{path}/manifest.json")):
            raise InputError(f'"{path}" already exists; append to it, or pass overwrite if it is an index to replace')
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
        return SketchIndex(self._spark, self._path, self._manifest, self._hidden | {_folder_name(batch)})

    def append(
        self,
        df: DataFrame,
        column: ColumnOrName,
        *,
        id_col: ColumnOrName = "id",
        batch: str | int | None = None,
        work_dir: str | os.PathLike[str] | None = None,
    ) -> bool:
        """Add rows, all or none. False, with nothing changed, if a batch of this name is there already."""
        name = uuid.uuid4().hex if batch is None else str(batch)
        target = f"{self._path}/batches/{_folder_name(name)}"
        if self._files.exists(f"{target}/{_RECEIPT}"):
            return False
        request = Request(df, column, id_col, self._settings, work_dir=work_dir)
        unfinished = f"{self._path}/_unfinished/{uuid.uuid4().hex}"
        try:
            others = self.without(name)  # should this batch land meanwhile, its ids are no clash
            rows = attempt(request.new_store, lambda store: others._write(request, store, unfinished)).counts["rows"]
            written = [file for file in self._files.names_in(unfinished) if file.endswith(".parquet")]
            self._commit(unfinished, target, json.dumps({"name": name, "rows": rows, "files": written}).encode())
        except FileExistsError:  # another writer of the same batch came first
            return False
        finally:
            self._files.delete(unfinished)
        return True

    def _commit(self, unfinished: str, target: str, receipt: bytes) -> None:
        """Where a rename is a copy, as on S3, it can stop halfway. So the receipt, one object, goes last there."""
        files = self._files
        if files.renames_at_once(target):
            files.write(f"{unfinished}/{_RECEIPT}", receipt)
            files.rename(unfinished, target)
            return
        for name in json.loads(receipt)["files"]:
            files.rename(f"{unfinished}/{name}", f"{target}/{name}")
        if files.exists(f"{target}/{_RECEIPT}"):
            raise FileExistsError(target)
        files.write(f"{target}/{_RECEIPT}", receipt)

    def _write(self, request: Request, store: Store, folder: str) -> Outcome:
        source, id_type = _source(request), self._manifest["id_type"]
        source.require_kind(self._manifest["values"], "the index")
        if source.id_type.simpleString() != id_type:
            raise InputError(f"the ids are {source.id_type.simpleString()} and the index's are {id_type}; cast them")
        if isinstance(store, FolderStore):
            store.enter_fresh()
        context = Context(self._settings, store, runtime.cores(store.spark))
        sketches = sketch.sketch_rows(context, source, with_sets=self._manifest["store_sets"])
        table = sketches.table
        self._refuse_known_ids(sketches)
        with store.step("write index"):
            rows = sketches.unpacked(*self._fields())
            # Hashes do not repeat, so a dictionary would only cost time.
            writer = Writing().writer(rows, table.bytes if table.bytes < FILE_BYTES else None)
            writer.option("parquet.enable.dictionary", False).mode("overwrite").save(folder)
        return Outcome(rows, [], {"rows": sketches.rows}, store)

    def _refuse_known_ids(self, sketches: Blocks) -> None:
        ids = sketches.unpacked("id")
        for row in ids.groupBy("id").count().where("count > 1").head(1):
            raise suspects.repeated_id(row["id"], row["count"])
        for row in (
            self._rows(self._committed()).select("id").join(sketches.table.lookup(ids), "id", "left_semi").head(1)
        ):
            raise InputError(f"the id {row['id']!r} is in the index already; ids must be unique across its batches")

    def _fields(self) -> dict[str, str]:
        elements = {"elements": "binary"} if self._manifest["store_sets"] else {}
        return {"id": self._manifest["id_type"], **sketch.SKETCHED, **elements}

    def _schema(self) -> str:
        return ", ".join(f"{name} {kind}" for name, kind in self._fields().items())

    def _committed(self) -> dict[str, dict[str, Any]]:
        names = [name for name in self._files.names_in(f"{self._path}/batches") if name.startswith("batch-")]
        for name in set(names) - set(self._receipts):
            receipt = f"{self._path}/batches/{name}/{_RECEIPT}"
            if self._files.exists(receipt):
                self._receipts[name] = json.loads(self._files.read(receipt))
        return {name: self._receipts[name] for name in names if name in self._receipts and name not in self._hidden}

    def _rows(self, batches: dict[str, dict[str, Any]]) -> DataFrame:
        paths = [
            literal_path(f"{self._path}/batches/{name}/{file}")
            for name, receipt in batches.items()
            for file in receipt["files"]
        ]
        if not paths:
            return self._spark.createDataFrame([], self._schema())
        try:
            rows = self._spark.read.schema(self._schema()).parquet(*paths)
            return rows.select(rows.columns)  # Spark Connect looks for the files only when asked something
        except AnalysisException as error:
            raise InputError(f"the index has lost a file: {spark_reason(error)}; restore it or rebuild") from None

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
        return Sketched(
            self._rows(batches),
            dataclasses.replace(settings, stored_banding=stored.banding),
            self._manifest["values"],
            self._manifest["store_sets"],
            json.dumps([self._path, batches], sort_keys=True),
        )

    def __repr__(self) -> str:
        return f"SketchIndex({self._path!r})"


def _source(request: Request) -> Source:
    if request.id_col is None:
        raise InputError("id_col is None, but an index names its rows by id; name an id column")
    return Source(request.df, request.column, request.id_col, None)


def _folder_name(batch: str | int) -> str:
    """A name may hold anything, and file systems may ignore its case, so the folder has its hash."""
    return f"batch-{hashlib.sha256(str(batch).encode()).hexdigest()[:32]}"

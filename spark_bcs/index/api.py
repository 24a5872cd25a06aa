"""SketchIndex: building an index, opening it, appending to it, and keeping it up."""

from __future__ import annotations

import copy
import dataclasses
import numbers
import os
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bcs.corpus.checks import check_values
from spark_bcs.corpus.reference import HasSketches, Sketched
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import FIELDS, require_batch_frame
from spark_bcs.engine.files.lease import refuse_live_runs
from spark_bcs.engine.sessions import engine_of
from spark_bcs.errors import InputError, TakenBatchWarning, warn
from spark_bcs.frames.calls import Call
from spark_bcs.index import manifest as manifests
from spark_bcs.index import migration, upkeep
from spark_bcs.index.appending import NewBatch, source_of
from spark_bcs.index.contents import Contents
from spark_bcs.index.layout import Layout
from spark_bcs.index.storage import RECEIPT, Storage
from spark_bcs.io import journal, locations, staging
from spark_bcs.kernels.keys import Banding
from spark_bcs.values import columns
from spark_bcs.values.columns import ColumnOrName, Compared
from spark_bcs.values.groups import GroupBy

_KEEP_HOURS = 24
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
        self._storage = Storage(engine_of(spark), path, manifest["id_type"])
        self._files = self._storage.files
        self._roles = manifests.roles_of(manifest)
        self._grouping = manifests.grouping_of(manifest)
        self._settings = Settings(
            **manifest["settings"],
            **self._roles,
            join_columns=manifests.joins_columns(manifest),
            stored_banding=manifest["banding"] and Banding(**manifest["banding"]),
            sketches=manifests.sketches_of(manifest),
        )

    @classmethod
    def build(
        cls,
        df: DataFrame,
        column: Compared,
        path: str | os.PathLike[str],
        *,
        id_col: ColumnOrName = "id",
        threshold: float = Settings.threshold,
        recall: float = Settings.recall,
        shingle: str | None = None,
        roles: Sequence[str] | None = None,
        join_columns: bool = Settings.join_columns,
        group_by: GroupBy = None,
        seed: int = Settings.seed,
        num_bits: int | None = None,
        store_sets: bool = True,
        batch: str | int | None = None,
        overwrite: bool = False,
        work_dir: str | os.PathLike[str] | None = None,
    ) -> SketchIndex:
        """Index every row of `df`, which may be empty. Without `store_sets` it is small, and scores are estimates.

        An index of a column of sketches has no sets, takes sketches of that kind, and serves any threshold and recall.
        """
        request = Request.of_call(locals())
        df, id_col = _in_spark(df, column, id_col, group_by)
        request = dataclasses.replace(request, df=df, id_col=id_col)
        spark, source = require_batch_frame(df).sparkSession, source_of(request)
        settings = request.settings_for(source)
        if settings.has_rare_keys:
            raise InputError(
                f"an index cannot give recall {recall} at threshold {threshold}, since that needs the whole corpus "
                "at once; lower recall, or pass the old rows as a DataFrame in against"
            )
        check_values([source])
        manifest = {
            "format": manifests.FORMAT,
            "version": manifests.VERSION,
            "settings": {name: getattr(settings, name) for name in ("threshold", "recall", *_FIXED)},
            "banding": settings.banding and settings.banding._asdict(),
            "values": source.value_kind,
            **({} if settings.join_columns else {"join_columns": False}),
            **({"roles": settings.roles and list(settings.roles)} if source.chats else {}),
            **manifests.on_grouping(source.grouping),
            "id_type": source.id_type.simpleString(),
            "store_sets": bool(store_sets),
            **manifests.on_sketches(settings.sketches),
        }
        files, path = engine_of(spark).files(), os.fspath(path)
        is_index = manifests.is_index(files, path)
        if not (is_index and overwrite) and not manifests.is_vacant(files, path):
            raise InputError(f'"{path}" already exists; append to it, or pass overwrite if it is an index to replace')
        locations.refuse_overlaps(
            locations.behind(files, "the input", df), staging.written_by(files, f'the index "{path}"', path)
        )
        if not files.is_object_store(path):
            staging.check_output(files, path, overwrite=True)
        if staging.is_written_in_place(files, path):
            cls(spark, files.resolve(path), manifest)._build_where_it_stays(request, _name(batch))
        else:
            with staging.staged(files, path, overwrite) as folder:
                files.write(f"{folder}/{manifests.NAME}", manifests.as_bytes(manifest))
                cls(spark, folder, manifest).append(
                    df, column, id_col=id_col, group_by=group_by, batch=batch, work_dir=work_dir
                )
        return cls.open(spark, path)

    def _build_where_it_stays(self, request: Request, name: str) -> None:
        """An index that is there already stays whole until the new files are."""
        self._storage.writes_in_place = True
        key, build = Contents().key_of(name), journal.Journal(self._files, self._path)
        build.claim(f'the index "{self._path}"')
        try:
            refuse_live_runs(self._files, self._path, build.contents(), f'the index "{self._path}"')
            segment = self._new_batch(request).write(key, Contents())
            present = set(build.contents())
            new = {path for path in present if path.startswith(f"{segment.folder}/")}
            receipt = {f"batches/{key}/{RECEIPT}": self._storage.receipt_of(name, segment)}
            small_files = {**receipt, manifests.NAME: manifests.as_bytes(self._manifest)}
            build.finish(journal.plan_of(present - new, new, small_files))
        finally:
            build.release()

    @classmethod
    def open(cls, spark: SparkSession, path: str | os.PathLike[str]) -> SketchIndex:
        """The index sees later changes, its own and others'."""
        files = engine_of(spark).files()
        try:
            return cls(spark, files.resolve(os.fspath(path)), manifests.read(files, os.fspath(path)))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f'the manifest of "{path}" is damaged ({error!r}); restore it or rebuild') from None

    @property
    def settings(self) -> dict[str, Any]:
        group_by = {"group_by": list(self._grouping.names)} if self._grouping.names else {}
        kind = {"join_columns": self._settings.join_columns, "store_sets": self._manifest["store_sets"]}
        if self._settings.sketches:
            kind["sketches"] = str(self._settings.sketches)
        return {**self._manifest["settings"], **self._roles, **group_by, **kind}

    @property
    def _built_with(self) -> Settings:
        return self._settings

    @property
    def batches(self) -> dict[str, int]:
        """Each batch's name and rows."""
        return {batch.name: batch.rows for batch in self._contents().batches.values()}

    @property
    def sizes(self) -> dict[str, int]:
        """Each batch's name and bytes on disk. Batches that were merged share their files by their rows."""
        contents, stored = self._contents(), self._files.walk(self._path)
        found = dict.fromkeys(contents.batches, 0)
        for segment in contents.segments:
            size, rows = sum(stored.get(path, 0) for path in segment.paths()), sum(segment.rows.values())
            for key in found.keys() & segment.rows.keys():
                found[key] += size * segment.rows[key] // rows if rows else size // len(segment.rows)
        return {contents.batches[key].name: size for key, size in found.items()}

    def without(self, batch: str | int) -> SketchIndex:
        """The index less one batch. Deduplicate a batch against this, so that a retry does not match itself."""
        fewer = copy.copy(self)
        fewer._hidden = self._hidden | {str(batch)}
        return fewer

    def append(
        self,
        df: DataFrame,
        column: Compared,
        *,
        id_col: ColumnOrName = "id",
        roles: Sequence[str] | None = None,
        group_by: GroupBy = None,
        batch: str | int | None = None,
        work_dir: str | os.PathLike[str] | None = None,
    ) -> bool:
        """Add rows, all or none. False, with nothing changed, if a batch of this name is there already.

        A `TakenBatchWarning` then tells if that batch has other rows than these.
        `roles` and `group_by` are by default the index's.
        """
        own_groups = [*filter(None, self._grouping.names)] if group_by is None else group_by
        df, id_col = _in_spark(df, column, id_col, own_groups, may_be_position=False)
        request = Request(df, column, id_col, self._appended(roles), work_dir=work_dir, group_by=group_by)
        name, new = _name(batch), self._new_batch(request)
        contents = self._storage.contents()
        key = contents.key_of(name)
        if key not in contents.batches:
            segment = new.write(key, contents.without(self._hidden))
            try:
                with self._storage.naming_full_disk():
                    self._storage.commit_batch(name, segment)
                return True
            except FileExistsError:  # another writer of the same batch came first
                self._files.delete(f"{self._path}/{segment.folder}")
                contents = self._storage.contents()
        holding = contents.only([segment for segment in contents.segments if key in segment.rows])
        if new.digest() != self._storage.digests(holding).get(key):
            warn(
                f'the index has a batch "{name}" with other rows than these, so these were not added; '
                "give them a name of their own",
                TakenBatchWarning,
            )
        return False

    def remove(self, ids: DataFrame | Iterable[Any]) -> int:
        """Forget rows, all or none, and return how many there were. Their ids are free again.

        A DataFrame has one column, or one named "id". The rows' bytes stay on disk until `compact`.

        >>> index = bcs.SketchIndex.build(baskets, "items", folder / "aged", batch="monday")
        >>> index.remove([1, 99]), index.batches
        (1, {'monday': 2})
        >>> index.compact()
        >>> index.drop("monday"), index.batches
        (True, {})
        """
        return upkeep.remove(self._changeable(), ids)

    def drop(self, batch: str | int) -> bool:
        """Forget a batch, and free its name and ids. False if it has been dropped already."""
        return upkeep.drop(self._changeable(), str(batch))

    def compact(self, *, keep_hours: float = _KEEP_HOURS) -> None:
        """Merge small batches, and rewrite those with removed rows. Batches keep their names.

        Files that were replaced over `keep_hours` ago are then deleted. A run that reads the index must be shorter.
        """
        if isinstance(keep_hours, bool) or not isinstance(keep_hours, numbers.Real) or not keep_hours >= 0:
            raise InputError(f"keep_hours is {keep_hours!r}; give a number from 0 up")
        migration.upgrade(self._changeable(), keep_hours)
        self._manifest = manifests.read(self._files, self._path)
        upkeep.compact(self._storage, Layout(self._manifest), keep_hours)

    def upgrade(self) -> bool:
        """Rewrites an index of format 1 into today's layout, for `remove`, `drop` and `compact`.

        If it is killed, the index still opens whole, and the next call finishes it. False if there was nothing to do.
        """
        is_changed = migration.upgrade(self._storage, _KEEP_HOURS)
        self._manifest = manifests.read(self._files, self._path)
        return is_changed

    def _check_upkeep(self, dropped: Sequence[str], removed: DataFrame | None, *, upgraded: bool) -> None:
        """Raises now what `drop`, `remove` and `compact` would, for a caller who is about to make several changes."""
        if not upgraded:
            self._changeable()
        for name in dropped:
            upkeep.without_batch(self._storage.contents(), name)
        if removed is not None:
            upkeep.id_frame(self._storage, removed).count()

    def _check_append(self, request: Request, batch: str | None, removed: DataFrame | None) -> None:
        """Raises now what `append` would once the ids in `removed` are free. It sketches the rows."""
        contents = self._contents()
        if batch not in [one.name for one in contents.batches.values()]:
            self._new_batch(dataclasses.replace(request, settings=self._appended(request.settings.roles))).check(
                contents, removed
            )

    def _appended(self, roles: Sequence[str] | None) -> Settings:
        return self._settings if roles is None else dataclasses.replace(self._settings, roles=roles)

    def _changeable(self) -> Storage:
        migration.require_changeable(self._storage)
        return self._storage

    def _new_batch(self, request: Request) -> NewBatch:
        if request.group_by is None and all(self._grouping.names):
            request = dataclasses.replace(request, group_by=[*filter(None, self._grouping.names)])
        return NewBatch(self._storage, migration.layout_of(self._manifest, Contents()), request)

    def _contents(self) -> Contents:
        return self._storage.contents().without(self._hidden)

    def _with_free_ids(
        self, df: DataFrame, column: Compared, id_col: str, group_by: GroupBy, batch: str | None
    ) -> tuple[DataFrame, int, str]:
        """For ids that only tell a row's place in its file: those that the index has already get a prefix.

        Returns the rows, how many got one, and the prefix. A batch that is here already keeps its ids, and is refused.
        """
        others, taken = (self if batch is None else self.without(batch))._contents(), columns.helper_name("taken")
        known = self._storage.sketches(others, f"id {self._storage.id_type}").select(F.col("id").alias(taken))
        row_id = columns.quoted(id_col)
        clashes = known.join(df.select(row_id), row_id == F.col(taken), "left_semi")
        count = clashes.count()
        request = Request(df, column, id_col, self._settings, group_by=group_by)
        digest = self._new_batch(request).digest() if count else ""
        if not count or digest in self._storage.digests(others).values():
            return df, 0, ""
        prefix = f"{digest[:12] if batch is None else batch}/"
        free = F.when(F.col(taken).isNull(), row_id).otherwise(F.concat(F.lit(prefix), row_id))
        return df.join(clashes, row_id == F.col(taken), "left").withColumn(id_col, free).drop(taken), count, prefix

    def _sketched(self, settings: Settings, *, by_bands: bool) -> Sketched:
        stored = self._settings
        for name in () if stored.sketches else _FIXED:
            if getattr(settings, name) != getattr(stored, name):
                raise InputError(
                    f"{name} is {getattr(settings, name)!r}, and the index was built with {getattr(stored, name)!r}; "
                    f"pass {name}={getattr(stored, name)!r}, or build another index"
                )
        if settings.join_columns and self._manifest["values"].startswith(FIELDS):
            raise InputError("join_columns is on, and the index was built without it; leave it out, or build another")
        if by_bands and stored.banding:  # an index of sketches has no bands, and serves any threshold
            self._require_recall(stored.banding, settings)
        contents = self._contents()
        layout = migration.layout_of(self._manifest, contents)
        return Sketched(
            rows=self._storage.sketches(contents, layout.schema).drop("elements"),
            settings=dataclasses.replace(settings, stored_banding=stored.banding),
            value_kind=self._manifest["values"],
            sets=layout.stored_sets(self._storage, contents),
            identity=repr([self._path, contents.batches, contents.segments, contents.removed]),
            roles=self._roles,
            grouping=self._grouping,
        )

    def _require_recall(self, banding: Banding, settings: Settings) -> None:
        stored, reachable = self._settings, banding.recall_at(settings.threshold)
        if reachable < max(settings.recall, 0.9) or (settings.recall == 1 and settings.threshold < 1):
            raise InputError(
                f"the index was built for threshold {stored.threshold} and recall {stored.recall}, and at threshold "
                f"{settings.threshold} finds {min(reachable, 0.9999):.2%} of pairs, "
                f"short of {max(settings.recall, 0.9)}; raise the threshold, lower recall, or build another index"
            )

    def __repr__(self) -> str:
        return f"SketchIndex({self._path!r})"


def _in_spark(
    df: Any, column: Compared, id_col: ColumnOrName, group_by: GroupBy, *, may_be_position: bool = True
) -> tuple[DataFrame, ColumnOrName]:
    call = Call({"df": df, "column": column, "id_col": id_col, "group_by": group_by})
    if not may_be_position and call.arguments["id_col"] is not id_col:
        raise InputError("these rows have no ids, and their positions would repeat those in the index; add a column id")
    return call.arguments["df"], call.arguments["id_col"]


def _name(batch: str | int | None) -> str:
    return uuid.uuid4().hex if batch is None else str(batch)

"""Keeping a run's finished stages in a work folder, as Parquet that a rerun can resume from."""

from __future__ import annotations

import contextlib
import json
import uuid
from collections.abc import Callable, Iterator

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bcs.engine import shared_folders
from spark_bcs.engine.base import Engine, Persisted
from spark_bcs.engine.files import local_path
from spark_bcs.engine.files.lease import InUseError, Lease, refuse_live_runs
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.store import Stage, Store, measure
from spark_bcs.errors import DiskFullError, InputError, naming_full_disk
from spark_bcs.values.columns import backticked, neutral_names


class FolderStore(Store):
    """Keeps stages under `folder`, each with a receipt that is written last.

    Row numbers differ from one computation to the next, so a stage is reused only together with the very
    stages that it was computed from: each receipt names the one before it.
    """

    def __init__(self, engine: Engine, limits: Limits, on_stage: Callable[[str], None], root: str) -> None:
        super().__init__(engine, limits, on_stage)
        self._root = self._folder = root.rstrip("/")
        self._last_token = ""
        self._count = 0
        self._files, self._role = engine.files(), f'the work folder "{local_path(root) or root}"'
        self._lease: Lease | None = None
        self._new_folders: list[str] = []  # from the inside outwards
        self._new_stages: list[str] = []
        self._make_folder(self._root)
        try:
            with naming_full_disk(self._role):
                shared_folders.require_shared(engine, self._root, self._role, with_client=False)
        except BaseException:
            self.undo()
            raise

    def enter(self, identity: str) -> None:
        """Runs with other input or options get another folder. Two runs cannot fill the same one at once."""
        self._folder = f"{self._root}/{identity}"
        self._make_folder(self._folder)
        with self._from_here():
            self._lease = Lease.exclusive(self._files, self._folder, self._role)

    def close(self) -> None:
        with self._from_here():
            if self._lease is not None:
                self._lease.release()
            for folder in self._new_folders:
                self._files.delete_if_empty(folder)

    def undo(self) -> None:
        self.close()
        with contextlib.suppress(InUseError), self._from_here():  # another run has begun to resume from them
            refuse_live_runs(self._files, self._folder, self._files.names_in(self._folder), self._role)
            for path in self._new_stages:
                self._files.delete(path)
        self.close()

    def _make_folder(self, folder: str) -> None:
        """The stages can hold documents' text. On a cluster, the executors may be other accounts."""
        with self._from_here():
            self._new_folders[:0] = self._files.missing_folders(folder)
            if self.engine.is_one_process:
                self._files.make_private_folder(folder)

    @contextlib.contextmanager
    def _from_here(self) -> Iterator[None]:
        """For this process's own file operations. A client of Spark Connect need not reach the work folder."""
        try:
            with naming_full_disk(self._role):
                yield
        except (InUseError, DiskFullError):
            raise
        except (InputError, OSError) as error:
            if self.engine.is_one_process:
                raise InputError(f"cannot write in {self._role} ({error}); name another with --work-dir") from None

    def enter_fresh(self) -> None:
        """For work that is not resumed."""
        self.enter(uuid.uuid4().hex)

    def persist(self, df: DataFrame) -> Persisted:
        if self.engine.can_persist:
            return super().persist(df)
        neutral = df.toDF(*neutral_names(len(df.columns)))
        self._new_stages.append(f"{self._root}/snapshot-{uuid.uuid4().hex}")
        return Persisted(self._write(neutral, self._new_stages[-1]).toDF(*df.columns))

    def repartition(self, stage: Persisted, size: float, order: list[str]) -> Persisted:
        return (
            super().repartition(stage, size, order) if self.engine.can_persist else stage
        )  # files are read by all cores

    def _keep(self, name: str, build: Callable[[], DataFrame], stats: dict[str, str]) -> Stage:
        self._count += 1
        path = f"{self._folder}/{self._count:03}-{name.replace(' ', '-')}"
        table = self._resume(path)
        if table is not None:
            self.resumed.append(name)
            return table
        self._new_stages.append(path)
        stored = self._write(build(), f"{path}/rows")
        table = Stage(stored, measure(stored, checksum=_checksum(stored), **stats), self, Persisted(stored))
        token = uuid.uuid4().hex
        receipt = {"after": self._last_token, "token": token, "schema": stored.schema.jsonValue()}
        text = F.lit(json.dumps({**receipt, "stats": table.stats}))
        with naming_full_disk(self._role):
            self.engine.write_parquet(self.spark.range(0, 1, 1, 1).select(text.alias("text")), f"{path}/receipt")
        self._last_token = token
        return table

    def _write(self, df: DataFrame, path: str) -> DataFrame:
        """The rows are counted before they are written, since a file that goes missing leaves no other trace."""
        with contextlib.ExitStack() as holding:
            persisted = self._persisted_meanwhile(df, holding)
            written = None if persisted is None else persisted.count()
            with naming_full_disk(self._role):
                self.engine.write_parquet(df if persisted is None else persisted, path)
        stored = self.engine.read_parquet([path], df.schema)
        if written is not None:
            shared_folders.require_readable(stored, written, f'the stage in "{path}"')
        return stored

    def _persisted_meanwhile(self, df: DataFrame, holding: contextlib.ExitStack) -> DataFrame | None:
        """Persists the rows until `holding` closes. Returns None on a server that persists nothing."""
        if self.engine.can_persist:
            stage = self.engine.persist(df)
            holding.callback(stage.free)
            return stage.df
        try:
            persisted = df.persist()
        except PySparkException:  # as Databricks serverless refuses it
            return None
        holding.callback(persisted.unpersist)
        return persisted

    def _resume(self, path: str) -> Stage | None:
        if self._count - 1 > len(self.resumed):
            return None
        try:
            receipt = json.loads(self.engine.read_parquet([f"{path}/receipt"], "text string").collect()[0][0])
            if receipt["after"] != self._last_token:
                return None
            stored = self.engine.read_parquet([f"{path}/rows"], StructType.fromJson(receipt["schema"]))
            found = measure(stored, checksum=_checksum(stored))
            if any(found[name] != receipt["stats"][name] for name in ("rows", "checksum")):
                return None
        except Exception:  # missing, cut off or damaged: whichever it is, the stage is computed again
            return None
        self._last_token = receipt["token"]
        return Stage(stored, receipt["stats"], self, Persisted(stored))


def new_store(engine: Engine, limits: Limits, on_stage: Callable[[str], None], folder: str | None) -> Store:
    return FolderStore(engine, limits, on_stage, folder) if folder else Store(engine, limits, on_stage)


def _checksum(df: DataFrame) -> str:
    return f"bit_xor(xxhash64({', '.join(map(backticked, df.columns))}))"

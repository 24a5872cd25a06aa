"""Spark behind a Spark Connect server. The client has no JVM and no broadcasts, and may have another disk."""

from __future__ import annotations

import contextlib
import functools
import weakref
from collections import deque
from collections.abc import Callable

from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame

from spark_bcs import pyspark_internals
from spark_bcs.engine.base import Persisted
from spark_bcs.engine.files import local_path
from spark_bcs.engine.spark.common import SparkEngine
from spark_bcs.errors import InputError

_garbage: deque[Callable[[], object]] = deque()  # each frees a checkpoint that nothing reads


class _Checkpoint(Persisted):
    """Connect has no call that frees a checkpoint but the one in its handle's `__del__`.

    That call hangs inside another call, or while Python exits. So the handle loses its session, and is noted once it is
    garbage. `_free_garbage` then makes the call between two of ours.
    """

    def __init__(self, df: DataFrame) -> None:
        super().__init__(df)
        if release := pyspark_internals.take_checkpoint_release(df):
            self._note_as_garbage = weakref.finalize(pyspark_internals.connect_plan(df), _garbage.append, release)

    def free(self) -> None:
        if hasattr(self, "_note_as_garbage"):
            self._note_as_garbage()
        _free_garbage()


def _free_garbage() -> None:
    with contextlib.suppress(IndexError):  # another thread may take the last
        while _garbage:
            _garbage.popleft()()


class ConnectEngine(SparkEngine):
    @property
    def cores(self) -> int:
        """A range has one partition for each core."""
        partitions = self.spark.range(1 << 16).selectExpr("spark_partition_id() part")
        return partitions.selectExpr("max(part) + 1").collect()[0][0]

    @property
    def is_one_process(self) -> bool:
        return False

    @functools.cached_property
    def can_persist(self) -> bool:  # type: ignore[override]
        """Connect has no checkpoints before Spark 4, and some servers refuse them."""
        if int(self.spark.version.split(".")[0]) < 4:
            return False
        try:
            self.persist(self.spark.range(0, 1, 1, 1)).free()
        except PySparkException:
            return False
        return True

    def persist(self, df: DataFrame) -> Persisted:
        _free_garbage()
        return _Checkpoint(df.localCheckpoint())

    def require_sees(self, role: str, root: str, sizes: dict[str, int], load: Callable[[], DataFrame]) -> None:
        """A local path may name other files on the server's disk than on this one."""
        folder = local_path(root)
        if folder is None or not sizes:
            return
        try:
            found = load().select("path", "length").collect()
        except AnalysisException:
            raise _not_shared(role, "it is not on the server") from None
        there = {path.partition(folder.rstrip("/") + "/")[2]: size for path, size in found if size}
        here = {name: size for name, size in sizes.items() if size}
        if here.keys() - there.keys():
            raise _not_shared(role, f"{min(here.keys() - there.keys())} is not on the server")
        if there.keys() - here.keys():
            raise _not_shared(role, f"{min(there.keys() - here.keys())} is only on the server")
        if here != there:
            raise _not_shared(role, "its files have other sizes on the server")


def _not_shared(role: str, evidence: str) -> InputError:
    return InputError(
        f"this client and the Spark Connect server do not share {role}: {evidence}; "
        "give table:NAME, or a path that both reach"
    )

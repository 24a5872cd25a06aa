"""Values that tasks share with this process, and freeing what a caller's result reads."""

from __future__ import annotations

import contextlib
import uuid
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_bcs import pyspark_internals
from spark_bcs.engine.base import Broadcast

_in_process: weakref.WeakValueDictionary[str, InProcess] = weakref.WeakValueDictionary()
_unread: deque[tuple[weakref.ref[SparkSession], Callable[[], object]]] = deque()


class InProcess(Broadcast):
    """Only its name is pickled. It lives as long as a plan does whose function refers to it."""

    def __init__(self, value: Any) -> None:
        super().__init__(value)
        self._name = uuid.uuid4().hex
        _in_process[self._name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self._name,)


def _named(name: str) -> InProcess:
    return _in_process[name]


def free_when_unread(df: DataFrame, free: Callable[[], object]) -> None:
    """Has `free_unread` call `free` once neither `df`, a frame built on it, nor a view can be read any more.

    Spark Connect tells no one when a result is dropped. Only the plan, which each derived frame refers to, shows it.
    """
    weakref.finalize(pyspark_internals.connect_plan(df), _unread.append, (weakref.ref(df.sparkSession), free))


def keep_while_read(df: DataFrame, shared: InProcess) -> DataFrame:
    """Keeps a value that `df` reads. A view of `df` has only the value's name, and would not keep it alive."""
    free_when_unread(df, shared.free)
    return df


def free_unread(spark: SparkSession) -> None:
    """While the session has a view, nothing is freed: the view may read a frame that is garbage here."""
    if not _unread or any(spark.catalog.listTables(name) for name in (None, "global_temp")):
        return
    with contextlib.suppress(IndexError):  # another thread may take the last
        for _ in range(len(_unread)):
            session, free = _unread.popleft()
            if session() in (spark, None):
                free()
            else:
                _unread.append((session, free))

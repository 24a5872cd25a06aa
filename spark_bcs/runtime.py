"""Which engine a session has, and what differs between classic Spark and Spark Connect."""

from __future__ import annotations

import contextlib
import json
import os
import platform
import uuid
import weakref
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bcs.errors import InputError

_OBSERVATION = "spark_bcs_stage"
_REFUSED_SETTING = "CONFIG_NOT_AVAILABLE"
_REPEATABLE_NODES = {"Project", "Filter", "Union", "SubqueryAlias", "View", "ResolvedHint", "Generate"}
_REPEATABLE_NODES |= {"Repartition", "RepartitionByExpression", "Sort", "LocalRelation", "Range"}
_UNREPEATABLE_EXPRESSIONS = ("PYTHON_UDF", "SCALA_UDF", "CURRENT_LIKE", "PLAN_EXPRESSION")

# Under Connect: the checkpoints that are garbage, each as its handle's class, its id and its session.
_to_release: deque[tuple[Any, str, weakref.ref[Any]]] = deque()
_on_sail: weakref.WeakKeyDictionary[SparkSession, bool] = weakref.WeakKeyDictionary()
_checkpoints: weakref.WeakKeyDictionary[SparkSession, bool] = weakref.WeakKeyDictionary()
_cores: weakref.WeakKeyDictionary[SparkSession, int] = weakref.WeakKeyDictionary()
_in_process: weakref.WeakValueDictionary[str, _InProcess] = weakref.WeakValueDictionary()


def is_connect(spark: SparkSession) -> bool:
    return ".connect." in type(spark).__module__


def is_sail(spark: SparkSession) -> bool:
    """Sail speaks Spark Connect. It must run in this process, whose disk and memory its tasks then share."""
    if is_connect(spark) and spark not in _on_sail:
        own = spark.sql("select version()").collect()[0][0]  # Spark gives that of the session, and its commit
        is_it = " " not in own and not spark.version.startswith(own)
        if is_it and not _runs_here(spark):
            raise InputError("this is a Sail server in another process; use bcs.local_session() or --engine sail")
        _on_sail[spark] = is_it
    return is_connect(spark) and _on_sail[spark]


def _runs_here(spark: SparkSession) -> bool:
    def report(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield pa.record_batch([[f"{platform.node()} {os.getpid()}"]], ["process"])

    found = spark.range(0, 1, 1, 1).mapInArrow(report, "process string").collect()[0][0]
    return found == f"{platform.node()} {os.getpid()}"


def engine_of(spark: SparkSession) -> str:
    return "sail" if is_sail(spark) else "spark"


def is_one_process(spark: SparkSession) -> bool:
    """Then driver and executors are sure to see the same files."""
    return is_sail(spark) if is_connect(spark) else spark.sparkContext._jsc.isLocal()


def setting(spark: SparkSession, key: str) -> str | None:
    """None if it is not set, or if the server does not tell. Databricks serverless hides nearly all settings."""
    try:
        return spark.conf.get(key, None)
    except PySparkException as error:
        if _REFUSED_SETTING not in str(error):
            raise
        return None


@contextlib.contextmanager
def configured(spark: SparkSession, settings: dict[str, str], *, required: bool = False) -> Iterator[None]:
    """Changes settings for the block. One that the server refuses is left out, unless they are `required`."""
    with contextlib.ExitStack() as restore:
        for key, value in settings.items():
            before = setting(spark, key)
            try:
                spark.conf.set(key, value)
            except PySparkException as error:
                if _REFUSED_SETTING not in str(error):
                    raise
                if required:
                    raise InputError(f"this needs the setting {key}, which the server refuses; use another") from None
                continue
            if before is None:
                restore.callback(spark.conf.unset, key)
            else:
                restore.callback(spark.conf.set, key, before)
        yield


def is_modifiable(spark: SparkSession, key: str) -> bool:
    try:
        return spark.conf.isModifiable(key)
    except PySparkException as error:
        if _REFUSED_SETTING not in str(error):
            raise
        return False


@dataclass(frozen=True)
class _InClosure:
    value: Any


class _InProcess:
    """Only its name is pickled. It lives as long as a plan does whose function refers to it."""

    def __init__(self, value: Any) -> None:
        self.value, self._name = value, uuid.uuid4().hex
        _in_process[self._name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared_as, (self._name,)


def _shared_as(name: str) -> _InProcess:
    return _in_process[name]


def share(spark: SparkSession, value: Any, *, lasting: bool = False) -> Any:
    """A handle whose `.value` executors can read. Connect has no broadcasts, so there it is pickled.

    It is `lasting` if a view or an SQL function may outlive it.
    """
    if is_sail(spark) and not lasting:
        return _InProcess(value)
    return _InClosure(value) if is_connect(spark) else spark.sparkContext.broadcast(value)


def unshare(handle: Any) -> None:
    if not isinstance(handle, (_InClosure, _InProcess)):
        handle.unpersist()


def to_arrow(df: DataFrame) -> pa.Table:
    """Three times as fast as `collect`, where the values are large."""
    if hasattr(type(df), "toArrow"):
        return df.toArrow()
    old: Any = df  # Spark 3.5
    if is_connect(df.sparkSession):
        return old._to_table()[0]
    return pa.Table.from_batches(old._collect_as_arrow() or [pa.record_batch([[]] * len(df.columns), df.columns)])


def application(spark: SparkSession) -> str:
    """Names what a shared value belongs to."""
    return "connect" if is_connect(spark) else spark.sparkContext.applicationId


def cores(spark: SparkSession) -> int:
    if not is_connect(spark):
        return spark.sparkContext.defaultParallelism
    if not is_sail(spark):  # a range has one partition for each core
        return spark.range(1 << 16).selectExpr("spark_partition_id() part").selectExpr("max(part) + 1").collect()[0][0]

    def one_row(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield pa.record_batch([[sum(map(len, batches))]], ["id"])

    if spark not in _cores:  # Sail deals the input of a filter to its cores
        dealt = spark.range(0, 1, 1, 1).mapInArrow(one_row, "id long").where("id > 0")
        _cores[spark] = len(dealt.mapInArrow(one_row, "id long").collect())
    return _cores[spark]


@contextlib.contextmanager
def labelled(spark: SparkSession, description: str) -> Iterator[None]:
    """Name the jobs started inside, for the Spark UI."""
    if is_connect(spark):
        yield
        return
    context, key = spark.sparkContext, "spark.job.description"
    previous = context.getLocalProperty(key)
    context.setLocalProperty(key, description)
    try:
        yield
    finally:
        context.setLocalProperty(key, previous)  # type: ignore[arg-type]


def can_checkpoint(spark: SparkSession) -> bool:
    """Spark Connect cannot before Spark 4, and some servers refuse to."""
    if not is_connect(spark) or is_sail(spark):
        return True
    if spark not in _checkpoints:
        _checkpoints[spark] = int(spark.version.split(".")[0]) >= 4 and _takes_checkpoint(spark)
    return _checkpoints[spark]


def _takes_checkpoint(spark: SparkSession) -> bool:
    try:
        checkpoint(spark.range(0, 1, 1, 1))
    except PySparkException:
        return False
    return True


def checkpoint(df: DataFrame) -> DataFrame:
    """Cut the lineage, and hold the rows on the executors from the next action on: on two, in a cluster."""
    spark = df.sparkSession
    if is_connect(spark):
        _release_garbage()
        return _with_deferred_release(df.localCheckpoint())
    held = df.localCheckpoint(eager=False)
    if not is_one_process(spark):
        _rdd_of(held).persist(jvm_package(spark).storage.StorageLevel.MEMORY_AND_DISK_2())
    return held


def _with_deferred_release(held: Any) -> DataFrame:
    """Connect frees a checkpoint by a call in `__del__`, which hangs inside another call, or while Python exits.

    So the handle loses its session, and `_release_garbage` makes that call between two of ours.
    """
    handle = held._plan
    if hasattr(handle, "_spark_session"):
        entry = type(handle), handle._relation_id, weakref.ref(handle._spark_session)
        weakref.finalize(handle, _to_release.append, entry)
        handle._spark_session = None
    return held


def _release_garbage() -> None:
    with contextlib.suppress(IndexError):  # another thread may take the last
        while _to_release:
            kind, relation_id, session = _to_release.popleft()
            kind(relation_id, session())  # dropped at once, and so freed


def observe(df: DataFrame, aggregates: str) -> DataFrame:
    """For `fill_and_report`. `aggregates` is SQL for a struct of numbers, whose field `rows` counts the rows."""
    return df.observe(_OBSERVATION, F.expr(aggregates).alias("found"))


def fill_and_report(held: DataFrame, observed: DataFrame) -> dict[str, Any] | None:
    """Compute `held`, the checkpoint of `observed`, and get the aggregates with no second query. Null reads as 0.

    None if they cannot be trusted: a partition that was computed twice is also observed twice.
    """
    rows = _rdd_of(held).count()
    observation = observed._jdf.queryExecution().observedMetrics().get(_OBSERVATION)
    if observation.isEmpty():
        return None
    found = json.loads(observation.get().json())["found"]
    return {name: value or 0 for name, value in found.items()} if found["rows"] == rows else None


def release(held: DataFrame) -> None:
    """Free a checkpoint now. Under Connect, free those that are garbage, as this one will be."""
    if is_connect(held.sparkSession):
        _release_garbage()
    else:
        # RDD.unpersist would log a warning for every checkpoint.
        held.sparkSession.sparkContext._jsc.sc().unpersistRDD(_rdd_of(held).id(), False)


def lost_checkpoint(error: BaseException) -> bool:
    return "Checkpoint block" in str(error)


def reads_the_same_twice(df: DataFrame) -> bool:
    """True only for row-by-row work on a fixed list of files. When in doubt, False."""
    if is_connect(df.sparkSession):
        return False
    from py4j.protocol import Py4JError

    try:
        plan = df._jdf.queryExecution().analyzed()
        patterns = jvm_package(df.sparkSession).sql.catalyst.trees.TreePattern
        return (
            plan.deterministic()
            and not any(plan.containsPattern(getattr(patterns, name)()) for name in _UNREPEATABLE_EXPRESSIONS)
            and _is_repeatable(plan)
        )
    except Py4JError:  # a vendor's Spark may hide its plans
        return False


def _is_repeatable(node: Any) -> bool:
    name = node.nodeName()
    if name == "LogicalRDD":
        return node.rdd().isCheckpointed()
    if name == "LogicalRelation":
        relation = node.relation()
        kind = relation.getClass()  # Delta's is a subclass with no name
        if "HadoopFsRelation" not in (kind.getSimpleName(), kind.getSuperclass().getSimpleName()):
            return False
        # Catalog tables list their files anew for each query, and so does Delta unless a version is named.
        listing = relation.location().getClass().getSimpleName()
        is_pinned = listing == "TahoeLogFileIndex" and relation.location().isTimeTravelQuery()
        return is_pinned or listing == "InMemoryFileIndex"
    children = node.children()
    return name in _REPEATABLE_NODES and all(_is_repeatable(children.apply(i)) for i in range(children.size()))


def _rdd_of(held: DataFrame) -> Any:
    return held._jdf.queryExecution().analyzed().rdd()


def jvm_package(spark: SparkSession) -> Any:
    jvm: Any = spark.sparkContext._jvm
    return jvm.org.apache.spark

"""Spark with its driver in a JVM of this process."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import jvm
from spark_bcs.engine.base import Broadcast, Persisted
from spark_bcs.engine.files import Files, HadoopFiles
from spark_bcs.engine.spark.common import SparkEngine
from spark_bcs.pyspark_internals import java_session, query_execution

_OBSERVATION = "spark_bcs_stage"
_REPEATABLE_NODES = {"Project", "Filter", "Union", "SubqueryAlias", "View", "ResolvedHint", "Generate"}
_REPEATABLE_NODES |= {"Repartition", "RepartitionByExpression", "Sort", "LocalRelation", "Range"}
_UNREPEATABLE_EXPRESSIONS = ("PYTHON_UDF", "SCALA_UDF", "CURRENT_LIKE", "PLAN_EXPRESSION")


class _Checkpoint(Persisted):
    """Spark itself frees one that nothing can read."""

    @property
    def rdd(self) -> Any:
        return query_execution(self.df).analyzed().rdd()

    def compute(self) -> None:
        self.df.count()

    def free(self) -> None:
        # RDD.unpersist would log a warning for every checkpoint.
        java_session(self.df.sparkSession).sparkContext().unpersistRDD(self.rdd.id(), False)


class _SparkBroadcast(Broadcast):
    def __init__(self, broadcast: Any) -> None:
        self._broadcast = broadcast

    @property
    def value(self) -> Any:  # type: ignore[override]
        return self._broadcast.value

    def free(self) -> None:
        self._broadcast.unpersist()


class ClassicEngine(SparkEngine):
    @property
    def cores(self) -> int:
        return self.spark.sparkContext.defaultParallelism

    @property
    def is_one_process(self) -> bool:
        return java_session(self.spark).sparkContext().isLocal()

    def files(self) -> Files:
        return HadoopFiles(*jvm.hadoop(self.spark))

    def reads_the_same_twice(self, df: DataFrame) -> bool:
        """True only for row-by-row work on a fixed list of files."""
        from py4j.protocol import Py4JError  # pyspark-client has no py4j

        try:
            plan = query_execution(df).analyzed()
            patterns = jvm.spark_package().sql.catalyst.trees.TreePattern
            return (
                plan.deterministic()
                and not any(plan.containsPattern(getattr(patterns, name)()) for name in _UNREPEATABLE_EXPRESSIONS)
                and _is_repeatable(plan)
            )
        except Py4JError:  # a vendor's Spark may hide its plans
            return False

    @contextlib.contextmanager
    def labelled(self, description: str) -> Iterator[None]:
        context, key = self.spark.sparkContext, "spark.job.description"
        previous = context.getLocalProperty(key)
        context.setLocalProperty(key, description)
        try:
            yield
        finally:
            context.setLocalProperty(key, previous)  # type: ignore[arg-type]

    def running_tasks(self) -> tuple[int, int]:
        tracker = self.spark.sparkContext.statusTracker()
        stages = list(filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())))
        return sum(stage.numCompletedTasks for stage in stages), sum(stage.numTasks for stage in stages)

    def persist(self, df: DataFrame) -> _Checkpoint:
        """In a cluster, two executors keep each partition."""
        stage = _Checkpoint(df.localCheckpoint(eager=False))
        if not self.is_one_process:
            stage.rdd.persist(jvm.spark_package().storage.StorageLevel.MEMORY_AND_DISK_2())
        return stage

    def persist_measured(self, df: DataFrame, aggregates: str) -> tuple[Persisted, dict[str, Any] | None]:
        observed = df.observe(_OBSERVATION, F.expr(aggregates).alias("found"))
        stage = self.persist(observed)
        try:
            rows = stage.rdd.count()
        except BaseException:
            with contextlib.suppress(Exception):  # the JVM may have gone
                stage.free()
            raise
        observation = query_execution(observed).observedMetrics().get(_OBSERVATION)
        if observation.isEmpty():
            return stage, None
        found = json.loads(observation.get().json())["found"]
        # A partition that was computed twice is also observed twice.
        return stage, found if found["rows"] == rows else None

    def broadcast(self, value: Any) -> Broadcast:
        return _SparkBroadcast(self.spark.sparkContext.broadcast(value))

    def broadcast_for_good(self, value: Any) -> Broadcast:
        return self.broadcast(value)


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

"""What only the driver's JVM can tell: its Hadoop, its jars, its stacks and its running tasks."""

from __future__ import annotations

from typing import Any

from pyspark.sql import SparkSession

from spark_bcs.runtime import is_connect, jvm_package


def hadoop(spark: SparkSession) -> tuple[Any, Any] | None:
    """The org.apache.hadoop package and the session's Hadoop configuration, where there is a JVM."""
    if is_connect(spark):
        return None
    jvm: Any = spark.sparkContext._jvm
    return jvm.org.apache.hadoop, spark._jsparkSession.sessionState().newHadoopConf()


def scala_and_hadoop(spark: SparkSession) -> tuple[str, str] | None:
    """Their versions, where there is a JVM."""
    if is_connect(spark):
        return None
    jvm: Any = spark.sparkContext._jvm
    scala = jvm.scala.util.Properties.versionNumberString().rpartition(".")[0]
    return scala, jvm.org.apache.hadoop.util.VersionInfo.getVersion()


def jar_of(spark: SparkSession, class_name: str) -> str | None:
    """The name of the driver's jar that has this class. None if it has none, or there is no JVM to ask."""
    if is_connect(spark):
        return None
    loader = jvm_package(spark).util.Utils.getContextOrSparkClassLoader()
    found = loader.getResource(f"{class_name.replace('.', '/')}.class")
    return found and found.toString().partition("!")[0].rpartition("/")[2]


def is_s3a(spark: SparkSession, path: str) -> bool:
    """Whether Hadoop's own connector serves the path. On EMR, s3: is another one."""
    found = hadoop(spark) if path.startswith("s3") else None
    return found is not None and "S3A" in found[0].fs.Path(path).getFileSystem(found[1]).getClass().getSimpleName()


def with_stack(error: BaseException) -> str:
    """An error's text with the JVM's stack and causes, which PySpark leaves out of some."""
    try:
        text = str(error)
        stack = error.getStackTrace() if hasattr(error, "getStackTrace") else getattr(error, "stackTrace", "")
    except Exception:  # the JVM has gone
        return repr(error)
    return f"{text}\n{stack or ''}"


def launch() -> None:
    """Starts the JVM with no settings on its command line, unless it runs already."""
    from pyspark import SparkContext

    SparkContext._ensure_initialized()


def end_jvm() -> None:
    """After its session has stopped, so that the next session gets a JVM with other jars."""
    from pyspark import SparkContext

    gateway: Any = SparkContext._gateway
    if gateway is not None:
        SparkContext._gateway = SparkContext._jvm = None
        gateway.shutdown()
        gateway.proc.stdin.close()
        gateway.proc.wait()


def running_tasks(spark: SparkSession) -> tuple[int, int]:
    """Finished and all tasks of the Spark stages that are running; zeros where that cannot be known."""
    if is_connect(spark):
        return 0, 0
    tracker = spark.sparkContext.statusTracker()
    stages = list(filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())))
    return sum(stage.numCompletedTasks for stage in stages), sum(stage.numTasks for stage in stages)

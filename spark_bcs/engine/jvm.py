"""What only the driver's JVM can tell: its Hadoop, its jars and its stacks."""

from __future__ import annotations

import threading
from typing import Any

import pyspark
from pyspark.sql import SparkSession


def is_at_hand(spark: SparkSession) -> bool:
    """Whether this process can call the session's JVM. A client of Spark Connect cannot."""
    return ".connect." not in type(spark).__module__


def has_context() -> bool:
    """Whether a SparkContext is running. The package pyspark-client has no such class."""
    return hasattr(pyspark, "SparkContext") and pyspark.SparkContext._active_spark_context is not None


def spark_package(spark: SparkSession) -> Any:
    jvm: Any = spark.sparkContext._jvm
    return jvm.org.apache.spark


def hadoop(spark: SparkSession) -> tuple[Any, Any]:
    """The org.apache.hadoop package, and the session's Hadoop configuration."""
    jvm: Any = spark.sparkContext._jvm
    return jvm.org.apache.hadoop, spark._jsparkSession.sessionState().newHadoopConf()


def scala_and_hadoop(spark: SparkSession) -> tuple[str, str] | None:
    """Their versions, where there is a JVM."""
    if not is_at_hand(spark):
        return None
    jvm: Any = spark.sparkContext._jvm
    scala = jvm.scala.util.Properties.versionNumberString().rpartition(".")[0]
    return scala, jvm.org.apache.hadoop.util.VersionInfo.getVersion()


def jar_of(spark: SparkSession, class_name: str) -> str | None:
    """The name of the driver's jar that has this class. None if it has none, or there is no JVM to ask."""
    if not is_at_hand(spark):
        return None
    loader = spark_package(spark).util.Utils.getContextOrSparkClassLoader()
    found = loader.getResource(f"{class_name.replace('.', '/')}.class")
    return found and found.toString().partition("!")[0].rpartition("/")[2]


def is_s3a(spark: SparkSession, path: str) -> bool:
    """Whether Hadoop's own connector serves the path. On EMR, s3: is another one."""
    if not path.startswith("s3") or not is_at_hand(spark):
        return False
    package, configuration = hadoop(spark)
    return "S3A" in package.fs.Path(path).getFileSystem(configuration).getClass().getSimpleName()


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


def java_property(name: str) -> str:
    """Of the JVM that `launch` has started."""
    from pyspark import SparkContext

    jvm: Any = SparkContext._jvm
    return jvm.java.lang.System.getProperty(name)


def stop(spark: SparkSession) -> None:
    """Without the second that PySpark waits for its server of accumulators to notice."""
    server = vars(spark.sparkContext).pop("_accumulatorServer", None) if is_at_hand(spark) else None
    spark.stop()
    if server is not None:
        threading.Thread(target=server.shutdown, name="spark-bcs stop", daemon=True).start()


def end_jvm() -> None:
    """After its session has stopped, so that the next session gets a JVM with other jars."""
    from pyspark import SparkContext

    gateway: Any = SparkContext._gateway
    if gateway is not None:
        SparkContext._gateway = SparkContext._jvm = None
        gateway.shutdown()
        gateway.proc.stdin.close()
        gateway.proc.wait()

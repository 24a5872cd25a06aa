"""What only the driver's JVM can tell: its Hadoop, its jars and its stacks."""

from __future__ import annotations

import threading
from typing import Any

from pyspark.sql import SparkSession

from spark_bcs.pyspark_internals import java_session, jvm_view, take_accumulator_server, take_gateway


def is_at_hand(spark: SparkSession) -> bool:
    """Whether this process can call the session's JVM. A client of Spark Connect cannot."""
    return ".connect." not in type(spark).__module__


def spark_package() -> Any:
    return jvm_view().org.apache.spark


def hadoop(spark: SparkSession) -> tuple[Any, Any]:
    """The org.apache.hadoop package, and the session's Hadoop configuration."""
    return jvm_view().org.apache.hadoop, java_session(spark).sessionState().newHadoopConf()


def scala_and_hadoop(spark: SparkSession) -> tuple[str, str] | None:
    """Their versions, where there is a JVM."""
    if not is_at_hand(spark):
        return None
    scala = jvm_view().scala.util.Properties.versionNumberString().rpartition(".")[0]
    return scala, jvm_view().org.apache.hadoop.util.VersionInfo.getVersion()


def jar_of(spark: SparkSession, class_name: str) -> str | None:
    """The name of the driver's jar that has this class. None if it has none, or there is no JVM to ask."""
    if not is_at_hand(spark):
        return None
    loader = spark_package().util.Utils.getContextOrSparkClassLoader()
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


def java_property(name: str) -> str:
    return jvm_view().java.lang.System.getProperty(name)


def stop(spark: SparkSession) -> None:
    """Without the second that PySpark waits for its server of accumulators to notice."""
    server = take_accumulator_server(spark) if is_at_hand(spark) else None
    spark.stop()
    if server is not None:
        threading.Thread(target=server.shutdown, name="spark-bcs stop", daemon=True).start()


def end_jvm() -> None:
    """After its session has stopped, so that the next session gets a JVM with other jars."""
    gateway = take_gateway()
    if gateway is not None:
        gateway.shutdown()
        gateway.proc.stdin.close()
        gateway.proc.wait()

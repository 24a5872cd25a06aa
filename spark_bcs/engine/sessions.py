"""Starting a session on this machine, and telling which engine a session has."""

from __future__ import annotations

import os
import shutil
import sys
import threading
from pathlib import Path

from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from spark_bcs import processes
from spark_bcs.engine import jvm, machine
from spark_bcs.engine.base import Engine
from spark_bcs.engine.local import scratch, server
from spark_bcs.engine.local.engine import LocalEngine
from spark_bcs.engine.spark import launching
from spark_bcs.engine.spark.classic import ClassicEngine
from spark_bcs.engine.spark.connect import ConnectEngine
from spark_bcs.engine.spark.fitting import local_conf
from spark_bcs.errors import InputError, one_of
from spark_bcs.pyspark_internals import has_context

ENGINES = ("auto", "spark", "sail")
_USUAL_INPUT = 4 << 30
_ATTRIBUTE = "_spark_bcs_engine"  # on the session, so that the two go together
_starting = threading.Lock()
_jvm_owners: set[int] = set()  # the process that uses the JVM. A forked child must not write to its sockets


def running_session() -> SparkSession | None:
    """This thread's session, or else the one that another thread has started. A forked child has none."""
    if _jvm_owners - {os.getpid()}:
        return None
    try:
        return SparkSession.active()
    except PySparkRuntimeError:
        return None


def engine_of(spark: SparkSession) -> Engine:
    if _ATTRIBUTE not in vars(spark):
        vars(spark)[_ATTRIBUTE] = _new_engine(spark)
    engine = vars(spark)[_ATTRIBUTE]
    processes.require_not_forked(engine.owner)
    return engine


def _new_engine(spark: SparkSession) -> Engine:
    if jvm.is_at_hand(spark):
        _jvm_owners.add(os.getpid())
        return ClassicEngine(spark)
    # Sail speaks Spark Connect too. Spark answers with the session's version and its commit, and Sail with its own.
    version = spark.sql("select version()").collect()[0][0]
    is_spark = " " in version or spark.version.startswith(version)
    return ConnectEngine(spark) if is_spark else LocalEngine(spark)


def local_session(*, engine: str = "auto") -> SparkSession:
    """A session that uses this machine's cores and memory, and serves no other process.

    `engine` is "sail", which needs no Java; "spark"; or "auto", for Sail if it is installed, on Linux and macOS.
    A session that is running already, in any thread, is returned as it is.

    >>> bcs.local_session().range(3).count()
    3
    """
    one_of("engine", engine, ENGINES)
    for owner in _jvm_owners:
        processes.require_not_forked(owner)
    with _starting:
        spark = running_session() or _new_session(engine)
        name = engine_of(spark).name
    if engine not in ("auto", name):
        raise InputError(f"a session on {name} is running; stop it before starting {engine}")
    return spark


def _new_session(engine: str) -> SparkSession:
    if has_context() and engine != "sail":  # the caller's own, whose settings stay
        return SparkSession.Builder().getOrCreate()
    if engine == "sail" or (engine == "auto" and not server.why_not_default()):
        return sail_session()
    require_java()
    own = {
        "spark.master": f"local[{machine.usable_cores()}]",
        "spark.app.name": "spark-bcs",
        "spark.log.level": "ERROR",
    }
    return jvm_session({**own, **fitted_to_this_machine(_USUAL_INPUT)})


def fitted_to_this_machine(input_bytes: int | None) -> dict[str, str]:
    """Returns the settings for a local Spark, and points its workers at this Python."""
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    return local_conf(input_bytes)


def jvm_session(conf: dict[str, str]) -> SparkSession:
    """Starts Spark in a JVM of this process's own."""
    os.environ.pop(server.CONNECT_MARK, None)  # as inherited from a notebook on Sail
    return launching.new_session(conf)


def has_sail() -> bool:
    return server.is_installed()


def why_not_sail() -> str | None:
    """Why the engine "auto" cannot mean Sail, if so."""
    return server.why_not_default()


def require_java() -> None:
    home, other = os.environ.get("JAVA_HOME"), ""
    if server.obstacle() and server.has_release():
        other = f". Or do without: `{server.INSTALL}` brings Sail, for files on this machine"
    elif not server.obstacle() and (reason := server.why_not_default()):
        other = f'. Sail needs no Java, but {reason}; if there are none, pass --engine sail or engine="sail"'
    if home and not shutil.which("java", path=os.path.join(home, "bin")):
        raise InputError(
            f"JAVA_HOME is {home}, which has no bin/java; point it at Java 17 or later, or unset it{other}"
        )
    if not home and not shutil.which("java"):
        raise InputError(f"Spark needs Java, and none is on PATH; install Java 17 or later, or set JAVA_HOME{other}")


def has_java() -> bool:
    try:
        require_java()
    except InputError:
        return False
    return True


def sail_session() -> SparkSession:
    if server.obstacle():
        way_out = f"run `{server.INSTALL}`, with Python 3.10 to 3.14"
        raise InputError(f"Sail cannot start, because {server.obstacle()}; {way_out}")
    if has_context():
        raise InputError("a SparkContext is running; stop it before starting Sail")
    return server.new_session(machine.usable_cores(), Path(scratch.root(), "checkpoints").as_uri())

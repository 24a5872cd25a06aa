"""Starting Spark for a command, or joining the one that spark-submit started."""

from __future__ import annotations

import contextlib
import glob
import logging
import os
import re
import tempfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pyspark.sql import SparkSession

from spark_bcs import environment
from spark_bcs.engine import jvm, machine, settings
from spark_bcs.engine.installation import default_settings
from spark_bcs.engine.limits import SCALE
from spark_bcs.engine.sessions import fitted_to_this_machine, jvm_session, require_java, running_session, sail_session
from spark_bcs.engine.settings import VERIFY_CHECKSUMS
from spark_bcs.errors import InputError
from spark_bcs.lake import jars

_CLASS_PATH = "SPARK_DIST_CLASSPATH"  # it comes after Spark's own jars

# What any session of the command gets. Users' names and values must pass through unchanged.
_ALWAYS = {
    "spark.sql.caseSensitive": "true",
    "spark.sql.variable.substitute": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.parquet.datetimeRebaseModeInWrite": "CORRECTED",
}


@dataclass(frozen=True)
class Where:
    master: str | None = None
    remote: str | None = None
    conf: dict[str, str] = field(default_factory=dict)
    on_sail: bool = False

    @property
    def submitted(self) -> bool:
        """Under spark-submit, or in a process that already has Spark."""
        return "PYSPARK_GATEWAY_PORT" in os.environ or running_session() is not None

    @property
    def connect_address(self) -> str | None:
        return self.remote or self.conf.get("spark.remote") or (None if self.master else os.getenv("SPARK_REMOTE"))

    @property
    def starts_jvm(self) -> bool:
        return not self.on_sail and not self.submitted and not str(self.connect_address).startswith("sc:")

    @property
    def chosen_master(self) -> str:
        return self.master or self.conf.get("spark.master") or f"local[{machine.usable_cores()}]"

    @property
    def on_this_machine(self) -> bool:
        """Then a path with no scheme is local, and can be checked before Spark starts."""
        own = not self.submitted and not self.connect_address and "spark.hadoop.fs.defaultFS" not in self.conf
        return own and re.fullmatch(r"local(\[.*\])?", self.chosen_master) is not None


def local_bytes(path: str) -> int:
    """About how large an input on this machine is."""
    total = 0
    for match in map(Path, [path] if os.path.exists(path) else glob.glob(path)):
        total += sum(file.stat().st_size for file in (match, *match.rglob("*")) if file.is_file())
    return total


class Spark:
    """A context manager for the command's session. `log` has Spark's messages, if they are kept aside."""

    def __init__(
        self,
        where: Where,
        input_bytes: int | None,
        verbose: bool,
        connectors: Collection[str],
        say: Callable[[str], None],
    ) -> None:
        """A JVM that this starts gets the jars and settings for `connectors`."""
        self._where, self._input_bytes, self._verbose = where, input_bytes, verbose
        self._connectors, self._say = connectors, say
        self._cleanup = contextlib.ExitStack()
        self.log: str | None = None

    def __enter__(self) -> SparkSession:
        where = self._where
        if not self._verbose:
            for name in ("py4j", "DataFrameQueryContextLogger", "SQLQueryContextLogger"):
                logging.getLogger(name).disabled = True
        spark = running_session()
        if spark is None:
            spark = self._start()
            self._cleanup.callback(jvm.stop, spark)
        wanted = {**_ALWAYS, **where.conf}
        settable = {
            key: wanted[key] for key in wanted if key.startswith("spark.sql.") and settings.is_modifiable(spark, key)
        }
        self._cleanup.enter_context(settings.configured(spark, {**settable, **VERIFY_CHECKSUMS}))
        if SCALE in wanted:
            self._cleanup.enter_context(settings.configured(spark, {SCALE: wanted[SCALE]}, required=True))
        return spark

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        with contextlib.suppress(*([Exception] if kind else [])):  # the first error is the one to show
            self._cleanup.close()

    def ran_out_of_memory(self) -> bool:
        """The JVM then exits, and all that Python sees is a lost connection."""
        return self.log is not None and b"java.lang.OutOfMemoryError" in Path(self.log).read_bytes()

    def discard_log(self) -> None:
        if self.log:
            Path(self.log).unlink(missing_ok=True)

    def _start(self) -> SparkSession:
        where, conf = self._where, dict(self._where.conf)
        if where.on_sail:
            return sail_session()
        if where.connect_address:
            conf["spark.remote"] = where.connect_address
        elif where.master or not where.submitted:
            conf["spark.master"] = where.chosen_master
        address = conf.get("spark.master", conf.get("spark.remote", ""))
        if where.starts_jvm:
            require_java()
            conf.update(self._with_connectors(is_local=re.fullmatch(r"local(\[.*\])?", address) is not None))
        if not where.submitted and address.startswith("local"):
            conf = {**fitted_to_this_machine(self._input_bytes), **conf}
        conf = {"spark.app.name": "spark-bcs", **conf}
        if not where.starts_jvm:
            return SparkSession.Builder().config(map=dict(conf)).getOrCreate()
        try:
            with contextlib.nullcontext() if self._verbose else self._errors_to_log():
                return jvm_session(conf)
        except Exception as error:
            said = Path(self.log).read_text(errors="replace") if self.log else ""
            if "UnsupportedClassVersionError" in said or "Unrecognized option" in said:
                raise InputError("this Java is too old for Spark; install Java 17 or later, or set JAVA_HOME") from None
            if "JAVA_GATEWAY_EXITED" in str(error) or "Could not parse Master URL" in str(error):
                reason = next((line for line in said.splitlines() if re.search("Error|Exception|Unable", line)), "")
                raise InputError(f"Spark did not start: {reason or error}; check Java, --master and --conf") from None
            raise

    def _with_connectors(self, is_local: bool) -> dict[str, str]:
        """The settings that they add. In one process a class path will do, and spares copying a large jar."""
        given = {**default_settings(), **self._where.conf}
        lacking = [name for name in sorted(self._connectors) if not jars.is_provided(name, given)]
        found = [jar for name in lacking for jar in jars.jars_for(name, given, self._say)]
        conf = jars.with_settings(given, self._connectors)
        if "s3" in self._connectors:
            conf.setdefault("spark.hadoop.fs.s3.impl", "org.apache.hadoop.fs.s3a.S3AFileSystem")
        if found and is_local:
            paths = [*filter(None, [os.environ.get(_CLASS_PATH)]), *found]
            self._cleanup.enter_context(environment.variables({_CLASS_PATH: os.pathsep.join(paths)}))
        elif found:
            conf["spark.jars"] = ",".join(
                filter(None, [given.get("spark.jars"), *(Path(one).as_uri() for one in found)])
            )
        return {key: value for key, value in conf.items() if given.get(key) != value}

    @contextlib.contextmanager
    def _errors_to_log(self) -> Iterator[None]:
        """The JVM inherits our standard error when it starts, and keeps it."""
        log, self.log = tempfile.mkstemp(prefix="spark-bcs-", suffix=".log")
        terminal = os.dup(2)
        try:
            os.dup2(log, 2)
            yield
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
            os.close(log)

"""Launching Spark's JVM so that other accounts on the machine learn nothing from it, and cannot use it."""

from __future__ import annotations

import functools
import os
import re
import secrets
import shlex
import tempfile
from pathlib import Path

import pyspark
from pyspark.sql import SparkSession

from spark_bcs import environment, processes
from spark_bcs.engine import jvm, private
from spark_bcs.engine.installation import default_settings, defaults_file, spark_home
from spark_bcs.engine.spark.class_archive import ClassArchive
from spark_bcs.engine.spark.fitting import COLLECTOR
from spark_bcs.errors import InputError
from spark_bcs.pyspark_internals import launch_jvm

_JAVA_OPTIONS = "spark.driver.extraJavaOptions"
_OWN_JAVA_OPTIONS = "spark.driver.defaultJavaOptions"
_JAVA_VARIABLES = ("JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "SPARK_SUBMIT_OPTS", "PYSPARK_SUBMIT_ARGS")


def new_session(conf: dict[str, str]) -> SparkSession:
    """A session in a JVM of this process's own, whose scratch files are private."""
    conf = _with_one_collector(conf)
    if _is_local(conf):  # a cluster has its own secret, or none, which only its settings can tell
        conf = {"spark.authenticate": "true", "spark.authenticate.secret": secrets.token_hex(), **conf}
    parents = private.scratch_parents({**default_settings(), **conf}.get("spark.local.dir"))
    folders = [private.folder_in(parent) for parent in parents]
    if _is_local(conf):
        conf.setdefault("spark.hadoop.fs.s3a.buffer.dir", folders[0])
    if "spark.remote" in conf:  # PySpark makes a token for a local Connect server only if it launches the JVM itself
        token = conf.get("spark.connect.authenticate.token") or secrets.token_hex()
        os.environ.setdefault("SPARK_CONNECT_AUTHENTICATE_TOKEN", token)
    archive, class_list = ClassArchive.of(spark_home()), Path(folders[0], "classes")
    # PySpark would put each setting on the JVM's command line, which every account can read.
    with tempfile.TemporaryDirectory(dir=folders[0]) as folder:
        properties = _written_properties(conf, Path(folder))
        others = os.environ.get("PYSPARK_SUBMIT_ARGS", "pyspark-shell")
        temporary = Path(private.folder_in(tempfile.gettempdir())).as_posix()
        java = [f"-Djava.io.tmpdir={temporary}", *(archive.options(class_list) if archive else [])]
        variables = {
            "PYSPARK_SUBMIT_ARGS": f"--properties-file {shlex.quote(str(properties))} {others}",
            "SPARK_LOCAL_DIRS": ",".join(folders),
            "SPARK_SUBMIT_OPTS": " ".join([*(f'"{one}"' for one in java), os.environ.get("SPARK_SUBMIT_OPTS", "")]),
        }
        with environment.variables(variables):
            launch_jvm()
    if archive is not None:
        processes.at_exit(functools.partial(archive.make, class_list, jvm.java_property("java.class.path")))
    try:
        return SparkSession.Builder().config(map=dict(conf)).getOrCreate()
    except Exception as error:
        if "getSubject is" not in str(error):  # its Hadoop makes a call that this Java no longer allows
            raise
        version = jvm.java_property("java.specification.version")
        raise InputError(
            f"Java {version} is too new for Spark {pyspark.__version__}; set JAVA_HOME to Java 17 or 21"
        ) from None


def _with_one_collector(conf: dict[str, str]) -> dict[str, str]:
    """Java refuses to start with two garbage collectors, so ours gives way to one that the user has chosen."""
    given = [{**default_settings(), **conf}.get(_JAVA_OPTIONS, ""), *(os.getenv(name, "") for name in _JAVA_VARIABLES)]
    if _OWN_JAVA_OPTIONS not in conf or not re.search(r"-XX:\+Use\w+GC\b", " ".join(given)):
        return conf
    return {**conf, _OWN_JAVA_OPTIONS: conf[_OWN_JAVA_OPTIONS].replace(COLLECTOR, "")}


def _is_local(conf: dict[str, str]) -> bool:
    return (conf.get("spark.master") or conf.get("spark.remote", "")).startswith("local")


def _written_properties(conf: dict[str, str], folder: Path) -> Path:
    """Given such a file, Spark skips spark-defaults.conf, so it starts with a copy of that."""
    settings = {key: value for key, value in conf.items() if key.startswith("spark.") and key != "spark.remote"}
    if _JAVA_OPTIONS in settings:  # these may hold a password too, and Java reads "@FILE" in their place
        words = (word.replace("\\", "\\\\").replace('"', '\\"') for word in shlex.split(settings[_JAVA_OPTIONS]))
        (folder / "options").write_text("".join(f'"{word}"\n' for word in words))
        settings[_JAVA_OPTIONS] = f'"@{(folder / "options").as_posix()}"'
    defaults = defaults_file().read_text("utf-8") if defaults_file().is_file() else ""
    lines = [defaults, "", *(f"{_escaped(key)}={_escaped(value)}" for key, value in settings.items())]
    (folder / "properties").write_text("\n".join(lines) + "\n", "utf-8")
    return folder / "properties"


def _escaped(text: str) -> str:
    """For Java's format of properties."""
    return re.sub(r"[\\=: \t\r\n\f]", lambda special: f"\\u{ord(special[0]):04x}", text)

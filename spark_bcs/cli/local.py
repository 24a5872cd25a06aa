"""A session on this machine, for a notebook or a script."""

from __future__ import annotations

import os
import sys

from pyspark.sql import SparkSession

from spark_bcs.cli.session import ENGINES, local_conf, require_java, sail_is_default, sail_session
from spark_bcs.engine import machine
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.spark import launching
from spark_bcs.errors import InputError, one_of

_USUAL_INPUT = 4 << 30


def local_session(*, engine: str = "auto") -> SparkSession:
    """A session that uses this machine's cores and memory, and serves no other process.

    `engine` is "sail", which needs no Java; "spark"; or "auto", for Sail if it is installed and this is Linux.
    A session that is running already is returned as it is.

    >>> bcs.local_session().range(3).count()
    3
    """
    one_of("engine", engine, ENGINES)
    running = SparkSession.getActiveSession()
    if running is not None:
        name = engine_of(running).name
        if engine not in ("auto", name):
            raise InputError(f"a session on {name} is running; stop it before starting {engine}")
        return running
    if engine == "sail" or (engine == "auto" and sail_is_default()):
        return sail_session()
    require_java()
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    own = {
        "spark.master": f"local[{machine.usable_cores()}]",
        "spark.app.name": "spark-bcs",
        "spark.log.level": "ERROR",
    }
    return launching.new_session({**own, **local_conf(_USUAL_INPUT)})

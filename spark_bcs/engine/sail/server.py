"""Starting Sail inside this process, on loopback."""

from __future__ import annotations

import atexit
import functools
import gc
import importlib.util
import os
import weakref
from typing import cast

import pyspark
from pyspark.sql import SparkSession

from spark_bcs import environment
from spark_bcs.errors import InputError

INSTALL = 'pip install ".[embedded]"'
_CHANNEL = [
    ("grpc.enable_http_proxy", 0),  # or the data would go to a proxy that the environment names
    ("grpc.compression_enabled_algorithms_bitset", 1),  # none; or Sail gzips each result, at some 15 MB a second
]
CONNECT_MARK = "SPARK_CONNECT_MODE_ENABLED"
_CLIENTS = (4, 0), (4, 2)
# Sail reads its settings from the environment, once.
_FIXED = {"MODE": "local", **{f"TELEMETRY__EXPORT_{kind}": "false" for kind in ("TRACES", "METRICS", "LOGS")}}
_DEFAULTS = {"EXECUTION__BATCH_SIZE": "2048", "SPARK__SESSION_TIMEOUT_SECS": str(365 * 24 * 3600)}


def obstacle() -> str | None:
    """Why it cannot start, if so."""
    if not all(map(importlib.util.find_spec, ("pysail", "grpc", "grpc_status"))):
        return "it is not installed"
    if not _CLIENTS[0] <= tuple(map(int, pyspark.__version__.split(".")[:2])) <= _CLIENTS[1]:
        return f"it needs PySpark 4.0 to 4.2, and this is {pyspark.__version__}"
    return None


@functools.cache
def _address(cores: int, checkpoints: str) -> str:
    own = {**_DEFAULTS, "EXECUTION__DEFAULT_PARALLELISM": str(cores), "EXECUTION__CHECKPOINT__PATH": checkpoints}
    wanted = {f"SAIL_{name}": os.environ.get(f"SAIL_{name}", value) for name, value in own.items()}
    wanted |= {f"SAIL_{name}": value for name, value in _FIXED.items()} | {"RUST_LOG": os.getenv("RUST_LOG", "off")}
    with environment.variables(wanted):
        from pysail.spark import SparkConnectServer

        server = SparkConnectServer("127.0.0.1", 0)
        server.start()
    atexit.register(server.stop)
    atexit.register(gc.freeze)  # or Python would walk all of numba's and pandas' objects as it exits
    assert server.listening_address is not None
    return f"sc://127.0.0.1:{server.listening_address[1]}"


def new_session(cores: int, checkpoints: str) -> SparkSession:
    from pyspark.sql.connect import client, session

    if hasattr(pyspark, "SparkContext") and pyspark.SparkContext._active_spark_context:  # pyspark-client has none
        raise InputError("a SparkContext is running; stop it before starting Sail")
    channel = client.DefaultChannelBuilder(_address(cores, checkpoints), _CHANNEL)
    spark = cast(SparkSession, session.SparkSession.Builder().channelBuilder(channel).getOrCreate())
    os.environ[CONNECT_MARK] = "1"  # by which pyspark.sql.functions tells that it builds plans for Connect
    stop = weakref.WeakMethod(spark.stop)

    def stop_and_unmark() -> None:
        """PySpark marks the whole process as a Connect client, and could not start Spark afterwards."""
        if (method := stop()) is not None:
            method()
        os.environ.pop(CONNECT_MARK, None)

    spark.stop = stop_and_unmark  # type: ignore[method-assign]
    return spark

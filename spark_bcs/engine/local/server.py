"""Starting Sail inside this process, for this process alone."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import functools
import gc
import importlib.util
import os
import signal
import weakref
from collections.abc import Iterator
from typing import Any, cast

import pyspark
from pyspark.sql import SparkSession

from spark_bcs import environment, interrupts
from spark_bcs.engine.local import gate
from spark_bcs.errors import InputError

INSTALL = 'pip install ".[embedded]"'
NOT_PRIVATE = "on this system, other accounts could connect to it and run code as you"
_CHANNEL = [
    ("grpc.default_authority", "localhost"),  # a Unix socket's name is no host
    ("grpc.enable_http_proxy", 0),  # or the data would go to a proxy that the environment names
    ("grpc.compression_enabled_algorithms_bitset", 1),  # none; or Sail gzips each result, at some 15 MB a second
]
CONNECT_MARK = "SPARK_CONNECT_MODE_ENABLED"
_CLIENTS = (4, 0), (4, 2)
_START_SECONDS = 120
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


def is_private() -> bool:
    """Whether other processes can be kept out. Where they cannot, Sail runs only if it is asked for by name."""
    return gate.is_available()


@functools.cache
def _target(cores: int, checkpoints: str) -> str:
    """Starts the process's one server, and returns where gRPC reaches it."""
    own = {**_DEFAULTS, "EXECUTION__DEFAULT_PARALLELISM": str(cores), "EXECUTION__CHECKPOINT__PATH": checkpoints}
    wanted = {f"SAIL_{name}": os.environ.get(f"SAIL_{name}", value) for name, value in own.items()}
    wanted |= {f"SAIL_{name}": value for name, value in _FIXED.items()} | {"RUST_LOG": os.getenv("RUST_LOG", "off")}
    with environment.variables(wanted), _keeping_interrupt_handler(), contextlib.ExitStack() as on_failure:
        import grpc
        from pysail.spark import SparkConnectServer

        server, has_gate = SparkConnectServer(gate.LOOPBACK, 0), is_private()
        server.start()
        on_failure.callback(server.stop)
        assert server.listening_address is not None
        port = server.listening_address[1]
        target = gate.close_port(port) if has_gate else f"{gate.LOOPBACK}:{port}"
        with grpc.insecure_channel(target, _CHANNEL) as channel:  # once it answers, it has set its handler
            channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=_START_SECONDS, wait_for_ready=True)
        on_failure.pop_all()
    atexit.register(server.stop)
    atexit.register(gc.freeze)  # or Python would walk all of numba's and pandas' objects as it exits
    return target


@contextlib.contextmanager
def _keeping_interrupt_handler() -> Iterator[None]:
    """Sail sets a handler that shuts it down on Ctrl-C. Unlike `signal.signal`, this undoes that from any thread."""
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    put = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))
    handler = get(signal.SIGINT)
    try:
        yield
    finally:
        put(signal.SIGINT, handler)


def new_session(cores: int, checkpoints: str) -> SparkSession:
    from pyspark.sql.connect import client, session

    if hasattr(pyspark, "SparkContext") and pyspark.SparkContext._active_spark_context:  # pyspark-client has none
        raise InputError("a SparkContext is running; stop it before starting Sail")
    target = _target(cores, checkpoints)

    class OwnChannel(client.DefaultChannelBuilder):
        def toChannel(self) -> Any:
            return self._insecure_channel(target)

        def metadata(self) -> Any:
            interrupts.guard()  # PySpark asks for this before every request
            return super().metadata()

    channel = OwnChannel(f"sc://{gate.LOOPBACK}", _CHANNEL)
    spark = cast(SparkSession, session.SparkSession.Builder().channelBuilder(channel).getOrCreate())
    os.environ[CONNECT_MARK] = "1"  # by which pyspark.sql.functions tells that it builds plans for Connect
    stop = weakref.WeakMethod(spark.stop)

    def stop_and_unmark() -> None:
        """PySpark marks the whole process as a Connect client, and could not start Spark afterwards."""
        if (method := stop()) is not None:
            method()
        os.environ.pop(CONNECT_MARK, None)
        interrupts.unguard()

    spark.stop = stop_and_unmark  # type: ignore[method-assign]
    return spark

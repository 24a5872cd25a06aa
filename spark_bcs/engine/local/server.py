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
import sys
import warnings
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import pyspark
from pyspark.sql import SparkSession

from spark_bcs import environment, interrupts, processes
from spark_bcs.engine.local import gate
from spark_bcs.errors import PANDAS_3_WARNING

INSTALL = 'pip install ".[embedded]"'
_LARGEST = 2**31 - 1
_CHANNEL = [
    ("grpc.client_idle_timeout_ms", _LARGEST),  # none: once the port is closed, it could not connect again
    ("grpc.enable_http_proxy", 0),  # or the data would go to a proxy that the environment names
    ("grpc.compression_enabled_algorithms_bitset", 1),  # none; or Sail gzips each result, at some 15 MB a second
    ("grpc.max_send_message_length", _LARGEST),
    ("grpc.max_receive_message_length", _LARGEST),
]
CONNECT_MARK = "SPARK_CONNECT_MODE_ENABLED"
_CLIENTS = (4, 0), (4, 2)
_PYTHONS = (3, 10), (3, 14)
_START_SECONDS = 120
# Sail reads its settings from the environment, once.
_FIXED = {"MODE": "local", **{f"TELEMETRY__EXPORT_{kind}": "false" for kind in ("TRACES", "METRICS", "LOGS")}}
_DEFAULTS = {"EXECUTION__BATCH_SIZE": "2048", "SPARK__SESSION_TIMEOUT_SECS": str(365 * 24 * 3600)}


class _Connection(NamedTuple):
    """The one gRPC channel that reaches the server, and the id of the process that opened it."""

    channel: Any
    owner: int


def is_installed() -> bool:
    return all(map(importlib.util.find_spec, ("pysail", "grpc", "grpc_status")))


def has_release() -> bool:
    """Whether `INSTALL` brings Sail for this Python."""
    return _PYTHONS[0] <= sys.version_info[:2] <= _PYTHONS[1]


def obstacle() -> str | None:
    """Why it cannot start, if so."""
    if not is_installed():
        return "it is not installed"
    if not _CLIENTS[0] <= tuple(map(int, pyspark.__version__.split(".")[:2])) <= _CLIENTS[1]:
        return f"it needs PySpark 4.0 to 4.2, and this is {pyspark.__version__}"
    return None


def why_not_default() -> str | None:
    """Why the engine "auto" cannot mean Sail, if so. Where the port stays open, Sail must be asked for by name."""
    if obstacle() is None and not gate.is_available():
        return "on this system other accounts could connect to it and run code as you"
    return obstacle()


@functools.cache
def _connection(cores: int, checkpoints: str) -> _Connection:
    """Starts the process's one server."""
    own = {**_DEFAULTS, "EXECUTION__DEFAULT_PARALLELISM": str(cores), "EXECUTION__CHECKPOINT__PATH": checkpoints}
    wanted = {f"SAIL_{name}": os.environ.get(f"SAIL_{name}", value) for name, value in own.items()}
    wanted |= {f"SAIL_{name}": value for name, value in _FIXED.items()} | {"RUST_LOG": os.getenv("RUST_LOG", "off")}
    with environment.variables(wanted), _keeping_interrupt_handler(), contextlib.ExitStack() as on_failure:
        import grpc
        from pysail.spark import SparkConnectServer

        server = SparkConnectServer(gate.LOOPBACK, 0)
        server.start()
        on_failure.callback(server.stop)
        assert server.listening_address is not None
        port = server.listening_address[1]
        channel = on_failure.enter_context(grpc.insecure_channel(f"{gate.LOOPBACK}:{port}", _CHANNEL))

        def connect() -> None:
            """Once the server answers, it has also set its handler."""
            channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=_START_SECONDS, wait_for_ready=True)

        if gate.is_available():
            gate.close_port(port, connect)
        else:
            connect()
        on_failure.pop_all()
    processes.at_exit(server.stop)
    processes.at_exit(channel.close)
    channel.close = lambda: None  # PySpark calls this as a session stops, and the next one needs the channel
    atexit.register(gc.freeze)  # or Python would walk all of numba's and pandas' objects as it exits
    return _Connection(channel, os.getpid())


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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", PANDAS_3_WARNING)
        from pyspark.sql.connect import client, session

    connection = _connection(cores, checkpoints)
    processes.require_not_forked(connection.owner)

    class OwnChannel(client.DefaultChannelBuilder):
        def toChannel(self) -> Any:
            return connection.channel

        def metadata(self) -> Any:
            """PySpark asks for this before every request."""
            processes.require_not_forked(connection.owner)
            interrupts.guard()
            return super().metadata()

    channel = OwnChannel(f"sc://{gate.LOOPBACK}")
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

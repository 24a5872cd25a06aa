"""Keeping every other process away from Sail's port.

Sail has no authentication, and runs whatever Python a client sends. So the kernel is told to drop every packet for its
listening socket, and this process reaches it through a relay: a Unix socket, which knows who its peer is. For each
connection of our own, the relay opens the filter to the one address that it has bound. Only Linux has such filters.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import selectors
import socket
import struct
import sys
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path

LOOPBACK = "127.0.0.1"
_SO_ATTACH_FILTER = 26
_TCP_SOCKETS = Path("/proc/self/net/tcp")
_LISTENING = "0A"
_RELAYED_BYTES = 1 << 20
_PROBE_SECONDS = 5

# Classic BPF, as (operation, jump if true, jump if false, operand). A filter on TCP sees the TCP header first.
Instruction = tuple[int, int, int, int]
_LOAD_WORD, _LOAD_HALF_WORD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x28, 0x15, 0x06
_SOURCE_PORT, _SOURCE_ADDRESS = 0, -0x100000 + 12  # the second is in the IP header
_DROP, _PASS = (_RETURN, 0, 0, 0), (_RETURN, 0, 0, -1)


class IntruderError(RuntimeError):
    """Another process reached the server between its start and the closing of its port."""


@functools.cache
def is_available() -> bool:
    """Whether a filter really keeps connections out here. Some sandboxes accept one, and ignore it."""
    if sys.platform != "linux" or not os.access(_TCP_SOCKETS, os.R_OK):
        return False
    try:
        with contextlib.ExitStack() as ending:
            filtered, plain = (ending.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(2))
            _set_filter(filtered, [_DROP])
            client = ending.enter_context(socket.socket())
            client.setblocking(False)
            client.connect_ex(filtered.getsockname())
            with socket.create_connection(plain.getsockname(), _PROBE_SECONDS):  # time enough for the first too
                plain.accept()[0].close()
            with selectors.DefaultSelector() as waiting:
                waiting.register(filtered, selectors.EVENT_READ)
                return not waiting.select(0)
    except OSError:
        return False


def close_port(port: int) -> str:
    """Closes a port on which this process has just begun to listen. Returns the gRPC target that still leads there."""
    listener = next(one for one in _own_sockets(port) if one.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN))
    _set_filter(listener, [_DROP])
    if _has_connections(port):
        listener.shutdown(socket.SHUT_RDWR)  # which also resets those that are not accepted yet
        for accepted in _own_sockets(port):
            with accepted, contextlib.suppress(OSError):
                accepted.shutdown(socket.SHUT_RDWR)
        raise IntruderError(
            f"another process connected to Sail's port {port} while it started, so Sail was stopped; "
            "find out what scans this machine's ports, or pass --engine spark"
        )
    name = f"spark-bcs-{uuid.uuid4().hex}"
    entrance = socket.socket(socket.AF_UNIX)
    entrance.bind(f"\0{name}")
    entrance.listen()
    threading.Thread(target=_admit, args=(entrance, listener), name="spark-bcs gate", daemon=True).start()
    return f"unix-abstract:{name}"


def _admit(entrance: socket.socket, listener: socket.socket) -> None:
    while True:
        with contextlib.suppress(OSError):  # gRPC connects again after a failure
            client = entrance.accept()[0]
            process, _, _ = struct.unpack("iII", client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
            if process == os.getpid():
                _relay(client, _connected_to(listener))
            else:
                client.close()


def _connected_to(listener: socket.socket) -> socket.socket:
    """The server's end of the connection keeps a copy of the filter that let it in."""
    own = socket.socket()
    own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    own.bind((LOOPBACK, 0))
    only_own = [
        (_LOAD_WORD, 0, 0, _SOURCE_ADDRESS),
        (_JUMP_IF_EQUAL, 0, 3, socket.INADDR_LOOPBACK),
        (_LOAD_HALF_WORD, 0, 0, _SOURCE_PORT),
        (_JUMP_IF_EQUAL, 0, 1, own.getsockname()[1]),
        _PASS,
        _DROP,
    ]
    _set_filter(listener, only_own)
    try:
        own.connect(listener.getsockname())
        own.recv(1, socket.MSG_PEEK)  # an HTTP/2 server speaks at once, so now it has accepted
    finally:
        _set_filter(listener, [_DROP])
    return own


def _relay(client: socket.socket, server: socket.socket) -> None:
    for source, target in ((client, server), (server, client)):
        threading.Thread(target=_forward, args=(source, target), name="spark-bcs relay", daemon=True).start()


def _forward(source: socket.socket, target: socket.socket) -> None:
    buffer = memoryview(bytearray(_RELAYED_BYTES))
    with source:
        with contextlib.suppress(OSError):
            source.settimeout(None)  # whatever socket.setdefaulttimeout says
            while count := source.recv_into(buffer):
                target.sendall(buffer[:count])
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


def _set_filter(listener: socket.socket, program: list[Instruction]) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBi", *instruction) for instruction in program))
    listener.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code)))


def _own_sockets(port: int) -> Iterator[socket.socket]:
    """Copies of this process's TCP sockets on that port, the newest first."""
    for number in sorted(map(int, os.listdir("/proc/self/fd")), reverse=True):
        with contextlib.suppress(OSError):  # closed meanwhile
            if os.readlink(f"/proc/self/fd/{number}").startswith("socket:"):
                # With this type, Python leaves the socket's blocking mode alone.
                found = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK, fileno=os.dup(number))
                if found.getsockname() == (LOOPBACK, port):
                    yield found
                else:
                    found.close()


def _has_connections(port: int) -> bool:
    """Whether the port has any, accepted or not."""
    address = f"{int.from_bytes(socket.inet_aton(LOOPBACK), sys.byteorder):08X}:{port:04X}"
    rows = (line.split() for line in _TCP_SOCKETS.read_text().splitlines())
    return any(local == address and state != _LISTENING for _, local, _, state, *_ in rows)

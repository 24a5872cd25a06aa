"""Keeping every other process away from Sail's port.

Sail has no authentication, and runs whatever Python a client sends. So this process opens one connection, which all its
sessions share, and then takes the listening socket away from the server. That needs no privilege, and only calls that
Linux and macOS both have.
"""

from __future__ import annotations

import contextlib
import errno
import os
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from spark_bcs.errors import IntruderError

LOOPBACK = "127.0.0.1"
_DESCRIPTORS = "/dev/fd"
_CLOSING_SECONDS = 10
_Address = tuple[str, int]


class _OpenSocket(NamedTuple):
    """One of this process's TCP sockets. `copy` has a descriptor of its own."""

    descriptor: int
    copy: socket.socket
    own_end: _Address
    other_end: _Address | None


def is_available() -> bool:
    """Whether this system lets a process list and replace its own sockets. Windows does not."""
    return os.name == "posix" and os.path.isdir(_DESCRIPTORS)


def close_port(port: int, connect: Callable[[], object]) -> None:
    """Closes a port on which this process has just begun to listen. Only what `connect` opens stays open."""
    address = LOOPBACK, port
    with _open_sockets() as found:
        listeners = [one.descriptor for one in found if one.own_end == address and one.other_end is None]
    try:
        if len(listeners) != 1:  # a connection that was reset has no other end either
            raise _intruder(port)
        try:
            connect()
        finally:
            _replace_listener(listeners[0])
        _reserve(address)
        with _open_sockets() as found:
            own_clients = {one.own_end for one in found if one.other_end == address}
            accepted = [one for one in found if one.own_end == address and one.other_end is not None]
        if any(one.other_end not in own_clients for one in accepted):
            raise _intruder(port)
    except BaseException:
        _cut_connections(address)
        raise


def _replace_listener(descriptor: int) -> None:
    """Puts a listener that has no name in its place. The server would spin for ever on anything but a listener."""
    writable = [folder for folder in (tempfile.gettempdir(), "/tmp") if os.access(folder, os.W_OK)]
    shortest = min(writable, key=len)  # a socket's path may have about 100 bytes
    with socket.socket(socket.AF_UNIX) as nameless:
        with tempfile.TemporaryDirectory(dir=shortest) as folder:
            nameless.bind(f"{folder}/s")
            nameless.listen()
        nameless.setblocking(False)
        os.dup2(nameless.fileno(), descriptor, inheritable=False)


def _reserve(address: _Address) -> None:
    """Holds the port without listening, so that no other server can take it and be mistaken for ours.

    That succeeds only once the listener has gone, and with it any `accept` that was under way.
    """
    deadline = time.monotonic() + _CLOSING_SECONDS
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # our own connection has the port too
        while True:
            try:
                holder.bind(address)
                break
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
                if time.monotonic() > deadline:
                    raise _intruder(address[1]) from None
                time.sleep(0.001)
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)
        holder.detach()  # it stays open as long as the process does


def _cut_connections(address: _Address) -> None:
    with _open_sockets() as found:
        for one in found:
            if one.own_end == address:
                with contextlib.suppress(OSError):
                    one.copy.shutdown(socket.SHUT_RDWR)


def _intruder(port: int) -> IntruderError:
    return IntruderError(
        f"another process connected to Sail's port {port} while it started, so Sail was stopped; "
        "find out what scans this machine's ports, or pass --engine spark"
    )


@contextlib.contextmanager
def _open_sockets() -> Iterator[list[_OpenSocket]]:
    """Those that do not block, as Sail's and gRPC's. Python could change the mode of any other by wrapping it."""
    found = []
    with contextlib.ExitStack() as closing:
        for descriptor in _not_blocking():
            with contextlib.suppress(OSError):  # no socket, or closed meanwhile
                copy = closing.enter_context(_copied(descriptor))
                if copy.type == socket.SOCK_STREAM and copy.family in (socket.AF_INET, socket.AF_INET6):
                    found.append(_OpenSocket(descriptor, copy, _plain(copy.getsockname()), _other_end(copy)))
        yield found


def _not_blocking() -> list[int]:
    found = []
    for descriptor in map(int, os.listdir(_DESCRIPTORS)):
        with contextlib.suppress(OSError):
            if not os.get_blocking(descriptor):
                found.append(descriptor)
    return found


def _copied(descriptor: int) -> socket.socket:
    copy = os.dup(descriptor)
    try:
        return socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        raise


def _other_end(connection: socket.socket) -> _Address | None:
    try:
        return _plain(connection.getpeername())
    except OSError:
        return None


def _plain(address: tuple[str, int]) -> _Address:
    """gRPC reaches an IPv4 address through an IPv6 socket."""
    return address[0].removeprefix("::ffff:"), address[1]

"""Telling the files of a run that is under way from those that a killed run has left, on any file system.

A run keeps a lease, a small file, in each folder that it is filling. The lease names its process, and is renewed.
"""

from __future__ import annotations

import contextlib
import json
import platform
import re
import threading
import time
import uuid
from collections.abc import Iterable

from spark_bcs.engine import machine
from spark_bcs.engine.files.operations import Files
from spark_bcs.errors import InputError

NAME = re.compile(r"_lease-[0-9a-f]{32}\.json")
_RENEWAL_SECONDS = 20
# After so long, a run on another machine counts as killed. It allows for clocks that differ, and for pauses.
EXPIRY_SECONDS = 300


class InUseError(InputError):
    """Another run is writing there."""


class Lease:
    def __init__(self, files: Files, folder: str) -> None:
        """Takes a lease on the folder, whoever else has one."""
        self.name = f"_lease-{uuid.uuid4().hex}.json"
        self._files, self._path, self._released = files, f"{folder}/{self.name}", threading.Event()
        self._write()
        self._renewing = threading.Thread(target=self._renew, name="spark-bcs lease", daemon=True)
        self._renewing.start()

    @classmethod
    def exclusive(cls, files: Files, folder: str, role: str) -> Lease:
        """Of two runs that ask at once, at least one sees the other, and is refused."""
        lease = cls(files, folder)
        try:
            refuse_live_runs(files, folder, set(files.names_in(folder)) - {lease.name}, role)
        except BaseException:
            lease.release()
            raise
        return lease

    def release(self) -> None:
        if not self._released.is_set():
            self._released.set()
            self._renewing.join()
            self._files.delete(self._path)

    def _write(self) -> None:
        owner = {"host": platform.node(), "process": machine.this_process(), "renewed": time.time()}
        self._files.write(self._path, json.dumps(owner).encode())

    def _renew(self) -> None:
        while not self._released.wait(_RENEWAL_SECONDS):
            with contextlib.suppress(Exception):  # the next attempt may work, long before the lease expires
                if self._files.exists(self._path):
                    self._write()


def refuse_live_runs(files: Files, folder: str, names: Iterable[str], role: str) -> None:
    """Raises InUseError if one of these files below the folder is the lease of a run that is under way."""
    for name in names:
        holder = _holder(files, f"{folder}/{name}") if NAME.fullmatch(name.rpartition("/")[2]) else None
        if holder is not None:
            raise InUseError(f"{role} is in use by another run, {holder}; wait for it to end, or name another folder")


def _holder(files: Files, path: str) -> str | None:
    """Describes the run that has this lease. None if it has ended."""
    for _ in range(3):  # a renewal leaves the file empty for a moment
        content = files.read_if_there(path)
        if content is None:
            return None
        with contextlib.suppress(ValueError):
            owner = json.loads(content)
            is_running = machine.is_running(owner["process"])
            if is_running is not None:
                return f"process {owner['process']['id']} on this machine" if is_running else None
            age = max(time.time() - owner["renewed"], 0)
            seen = f"seen on {owner['host']} {age:.0f} s ago, which counts as killed after {EXPIRY_SECONDS} s"
            return seen if age < EXPIRY_SECONDS else None
        time.sleep(0.05)
    return None

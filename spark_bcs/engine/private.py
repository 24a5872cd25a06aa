"""Temporary folders that only this account can enter, and that go with the process."""

from __future__ import annotations

import contextlib
import functools
import os
import shutil
import tempfile

from spark_bcs import processes

_PREFIX = "spark-bcs-scratch-"


def scratch_parents(configured: str | None = None) -> list[str]:
    """Where scratch files belong, by Spark's rule. `configured` is the setting spark.local.dir."""
    return (os.environ.get("SPARK_LOCAL_DIRS") or configured or tempfile.gettempdir()).split(",")


@functools.cache
def folder_in(parent: str) -> str:
    """This process's own folder there. What a killed process has left is deleted by the next."""
    os.makedirs(parent, exist_ok=True)
    for name in os.listdir(parent):
        if name.startswith(_PREFIX) and _is_abandoned(os.path.join(parent, name)):
            shutil.rmtree(os.path.join(parent, name), ignore_errors=True)
    folder = tempfile.mkdtemp(prefix=_PREFIX, dir=os.path.abspath(parent))
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        lock = os.open(f"{folder}/locking", os.O_CREAT | os.O_WRONLY)
        fcntl.flock(lock, fcntl.LOCK_EX)
        os.rename(f"{folder}/locking", f"{folder}/lock")
    processes.at_exit(functools.partial(shutil.rmtree, folder, ignore_errors=True))
    return folder


def _is_abandoned(folder: str) -> bool:
    with contextlib.suppress(ImportError, OSError), open(f"{folder}/lock", "r+") as lock:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False

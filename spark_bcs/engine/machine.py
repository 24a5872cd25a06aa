"""What this process may use of the machine, which in a container is not all of it; and who else runs."""

from __future__ import annotations

import contextlib
import math
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_GIB = 1 << 30
_ROOT = Path("/")


def memory() -> int:
    """Bytes."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 * _GIB]
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                limits.append(int((group / name).read_text()))
    return min(limits)


def cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits)


def usable_cores() -> int:
    """Each has a Python worker of up to 1 GB, and a third of the memory is left to the JVM."""
    return max(1, min(cores(), 2 * memory() // (3 * _GIB)))


def cache_folder() -> Path:
    """For what later runs on this machine can use again."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spark-bcs"


def this_process() -> dict[str, Any]:
    """Names this process for `is_running`."""
    return {"system": _system(), "id": os.getpid(), "started": _start_of(os.getpid())}


def is_running(process: dict[str, Any]) -> bool | None:
    """None if that cannot be told from here, as for a process of another machine or container."""
    if process["system"] != _system() or os.name != "posix":
        return None
    try:
        os.kill(process["id"], 0)
    except ProcessLookupError:
        return False
    except PermissionError:  # another account's, whose start may be hidden too
        return True
    return _start_of(process["id"]) == process["started"]


def _system() -> str:
    """Processes for which this is equal see each other's ids."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return platform.node()


def _start_of(process_id: int) -> str | None:
    """On Linux, when a living process started. That tells it from a later one with the same id."""
    try:
        state, *fields = Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if state == "Z" else fields[18]


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, whose limits hold too."""
    mount = _ROOT / "sys/fs/cgroup"
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (mount / (controllers and controller) / group for group in (own, *own.parents))

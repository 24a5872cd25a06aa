"""Ctrl-C that leaves no lock held.

`threading.Condition` takes and gives its lock in Python code. A KeyboardInterrupt in there leaves the lock held for
good, and every later gRPC call then hangs.
"""

from __future__ import annotations

import _thread
import signal
import threading
import time
from collections.abc import Callable
from types import FrameType

_UNSAFE = (threading.Condition.__enter__.__code__, threading.Condition.__exit__.__code__)


def handler(number: int, frame: FrameType | None) -> None:
    """Raises KeyboardInterrupt as Python's own handler does, but a moment later if it would strike there."""
    if frame is None or frame.f_code not in _UNSAFE:
        raise KeyboardInterrupt

    def repeat() -> None:
        time.sleep(0.002)
        signal.raise_signal(number)

    _thread.start_new_thread(repeat, ())  # `threading` would take such a lock itself


def guard() -> None:
    """Puts `handler` in place of Python's own, which Jupyter sets anew for each cell. Any other handler stays."""
    _replace(signal.default_int_handler, handler)


def unguard() -> None:
    _replace(handler, signal.default_int_handler)


def _replace(old: Callable[..., object], new: Callable[..., object]) -> None:
    if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) is old:
        signal.signal(signal.SIGINT, new)

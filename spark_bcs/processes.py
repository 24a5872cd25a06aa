"""What a forked child must leave to its parent."""

from __future__ import annotations

import atexit
import os
from collections.abc import Callable

from spark_bcs.errors import InputError


def require_not_forked(owner: int) -> None:
    """`owner` is the id of the process that started the engine. A child has its sockets, and none of its threads."""
    if os.getpid() != owner:
        raise InputError(
            "this process was forked after spark_bcs had started an engine, and cannot use it; "
            'start the workers with multiprocessing.get_context("spawn"), or use threads'
        )


def at_exit(action: Callable[[], object]) -> None:
    """Runs `action` as this process exits, and not as a child does."""
    owner = os.getpid()
    atexit.register(lambda: action() if os.getpid() == owner else None)

"""Telling the user which stage is running: a live bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import sys
import threading
import time
from typing import Any

from spark_bcs.engine.base import Engine


class Progress:
    def __init__(self) -> None:
        self._started = time.perf_counter()

    def stage(self, name: str) -> None:
        self.tell(name)

    def tell(self, fact: str) -> None:
        self.say(f"[{time.perf_counter() - self._started:7.1f} s] {fact}")

    def say(self, line: str) -> None:
        print(printable(line), file=sys.stderr, flush=True)

    def watch(self, engine: Engine) -> None:
        """From now on, the engine's task counts are there to show."""

    def close(self) -> None:
        pass


class _Bar(Progress):
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__()
        columns = [
            progress.TextColumn("{task.description:<16}"),
            progress.BarColumn(),
            progress.TimeElapsedColumn(),
        ]
        # A stream of its own: standard error points at Spark's log while Spark starts.
        self._terminal = open(os.dup(2), "w", encoding=sys.stderr.encoding)  # noqa: SIM115
        self._bar = progress.Progress(*columns, console=Console(file=self._terminal), transient=True)
        self._task: Any = None
        self._closed = threading.Event()
        self._bar.start()

    def stage(self, name: str) -> None:
        if self._task is not None:
            self._bar.update(self._task, total=1, completed=1)
        self._task = self._bar.add_task(name, total=None)

    def say(self, line: str) -> None:
        self._bar.console.print(printable(line), markup=False, highlight=False, emoji=False, soft_wrap=True)

    def watch(self, engine: Engine) -> None:
        def follow() -> None:
            with contextlib.suppress(Exception):  # Spark may stop under us
                while not self._closed.wait(0.5):
                    task = self._task
                    done, total = engine.running_tasks()
                    if total and task == self._task:
                        self._bar.update(task, total=total + 0.01, completed=done)

        threading.Thread(target=follow, daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        self._bar.stop()
        self._terminal.close()


def printable(text: str) -> str:
    """Users' text must not reach a terminal as escape codes."""
    return "".join(one if one.isprintable() else one.encode("unicode_escape").decode() for one in text)


def progress_for(verbose: bool) -> Progress:
    on_terminal = sys.stderr.isatty() and not verbose and importlib.util.find_spec("rich") is not None
    return _Bar() if on_terminal else Progress()

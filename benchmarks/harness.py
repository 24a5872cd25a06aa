"""What the benchmarks share: a Spark session, the floor, medians, and memory and shuffle figures."""

from __future__ import annotations

import contextlib
import functools
import os
import shlex
import shutil
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks import peers
from benchmarks.peers.on_spark import shuffled_bytes
from spark_bcs.engine.spark.fitting import local_conf

_FORMATS = {float: ",.2f", int: ","}


def session(**extra: str) -> SparkSession:
    """What the command would start for a gigabyte of input, whatever the benchmark's size."""
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    os.environ["PYTHONPATH"] = str(Path(__file__).parent.parent)
    conf: dict[str, Any] = {**local_conf(1 << 30), "spark.log.level": "ERROR", **extra}
    return SparkSession.Builder().master("local[*]").config(map=conf).getOrCreate()


def on_one_core() -> None:
    os.environ["RAYON_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def floor(df: DataFrame) -> None:
    """Spark reads the rows and hands them to Python, which does nothing."""

    def idle(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for _ in batches:
            pass
        return iter(())

    df.mapInArrow(idle, "id long").collect()


def text_bytes(df: DataFrame) -> int:
    return df.agg(F.sum(F.octet_length("text"))).collect()[0][0]


def clear(output: Path | str) -> None:
    """Or a run would pay for deleting the last one's output, or for flushing it to the disk."""
    shutil.rmtree(output, ignore_errors=True)
    os.sync()


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def in_turn(
    works: dict[str, Callable[[], object]],
    runs: int = 3,
    warm_ups: int = 1,
    once_above: float = 60,
    before: Callable[[str], object] = str,
) -> dict[str, float]:
    """Median seconds. The works alternate, so that a slow spell of the machine hits them all.

    One that takes over `once_above` seconds runs once. `before` gets each name, and is not timed.
    """
    for work in [*works.values()] * warm_ups:
        work()
    laps: dict[str, list[float]] = {name: [] for name in works}
    for name in [*works] * runs:
        if min(laps[name], default=0) < once_above:
            before(name)
            laps[name].append(seconds(works[name]))
    return {name: statistics.median(times) for name, times in laps.items()}


class Cost(NamedTuple):
    seconds: float
    shuffled: int  # bytes
    worker: int  # the resident bytes of the largest Python worker


def costs(
    spark: SparkSession, works: dict[str, Callable[[], object]], runs: int = 3, warm_ups: int = 1
) -> dict[str, Cost]:
    """As `in_turn`, with each work's shuffle and its peak over all runs."""
    shuffled, worker = {}, dict.fromkeys(works, 0)

    def watched(name: str) -> None:
        before = shuffled_bytes(spark)
        for process in _workers():
            with contextlib.suppress(OSError):
                Path(f"/proc/{process.pid}/clear_refs").write_text("5")  # forgets its peak
        works[name]()
        shuffled[name] = shuffled_bytes(spark) - before
        worker[name] = max([worker[name], *map(_high_water_mark, _workers())])

    times = in_turn({name: functools.partial(watched, name) for name in works}, runs, warm_ups)
    return {name: Cost(times[name], shuffled[name], worker[name]) for name in works}


def _workers() -> Iterator[psutil.Process]:
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):  # it has just ended
            if "pyspark.daemon" in process.cmdline():
                yield process


def run_to_exit(command: list[str], variables: dict[str, str]) -> int:
    """Returns the peak of its processes' resident bytes."""
    process = subprocess.Popen(command, env=variables, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    with _peak_memory(process.pid) as peaks:
        said = process.communicate()[1]
    if process.returncode:
        raise SystemExit(f"{shlex.join(command)} failed:\n{said[-3000:]}")
    return peaks["total"]


def dedup(engine: str, source: Path, output: str, *flags: str, **variables: str) -> int:
    """The command, as `run_to_exit`."""
    return run_to_exit(peers.ours(engine, "dedup", source, output, *flags, "--overwrite"), peers.variables(**variables))


@contextlib.contextmanager
def _peak_memory(pid: int) -> Iterator[dict[str, int]]:
    """The resident bytes of a process and its descendants, in `total`."""
    peaks, done, root = {"total": 0}, threading.Event(), psutil.Process(pid)

    def sample() -> None:
        while not done.wait(0.25):
            family, total = [], 0
            with contextlib.suppress(psutil.Error):
                family = [root, *root.children(recursive=True)]
            for process in family:
                with contextlib.suppress(psutil.Error):  # it has just ended
                    total += process.memory_info().rss
            peaks["total"] = max(peaks["total"], total)

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield peaks
    finally:
        done.set()
        thread.join()


def _high_water_mark(process: psutil.Process) -> int:
    """Linux remembers the peak, which samples could miss."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    """As Markdown, ready for the docs."""
    lines: list[list[Any]] = [header, ["---"] * len(header), *rows]
    for row in lines:
        print("| " + " | ".join(format(cell, _FORMATS.get(type(cell), "")) for cell in row) + " |")
    print(flush=True)

"""Tests that run the product as users do, in processes of its own."""

import contextlib
import csv
import os
import signal
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pyarrow.parquet as pq
import pyspark
import pytest

from tests import brute
from tests.conftest import JAVA_OPTIONS

ROOT = Path(__file__).parent.parent.parent
SAMPLE = ROOT / "examples/notices.csv"
COMMAND = [sys.executable, "-m", "spark_bcs"]
SPARK_HOME = Path(pyspark.__file__).parent
CLUSTER = ["--master", "local-cluster[2,1,1024]", "--conf", "spark.ui.enabled=false"]
CLUSTER += ["--conf", f"spark.executor.extraJavaOptions={JAVA_OPTIONS}"]


def sample_removals():
    with SAMPLE.open(encoding="utf-8", newline="") as file:
        return brute.removals({row["id"]: brute.shingles(row["text"]) for row in csv.DictReader(file)}, 0.8)


def removed(output):
    return {tuple(row.values()) for row in pq.read_table(output / "removed").to_pylist()}


def environment(**changes):
    scala = next(SPARK_HOME.glob("jars/scala-library-*.jar")).name.split("-")[2].rpartition(".")[0]
    fixed = {"SPARK_HOME": SPARK_HOME, "SPARK_SCALA_VERSION": scala, "SPARK_LOCAL_HOSTNAME": "localhost"}
    return {name: str(value) for name, value in {**os.environ, **fixed, **changes}.items() if value is not None}


@contextlib.contextmanager
def started(arguments, folder, **changes):
    """In a process group of its own, all of which ends with the block."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    words = list(map(str, arguments))
    with subprocess.Popen(words, cwd=folder, env=environment(**changes), start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run(arguments, folder, status=0, **changes):
    with started(arguments, folder, **changes) as process:
        out, err = process.communicate(timeout=900)
    assert process.returncode == status, (out + err)[-6000:]
    return out, err


@pytest.fixture
def bare(tmp_path):
    """A Python with the dependencies but without spark_bcs, and the environment that selects it."""
    venv.create(tmp_path / "env", symlinks=True)
    packages = next(tmp_path.glob("env/lib/python*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    python = tmp_path / "env/bin/python"
    changes = {"PYTHONPATH": None, "PYSPARK_PYTHON": python}
    run([python, "-c", "import spark_bcs"], tmp_path, status=1, **changes)
    return python, changes

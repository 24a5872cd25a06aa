import json
import os
import signal
import sys
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
import pytest

from spark_bcs.cli import engines
from spark_bcs.cli.entry import parse
from spark_bcs.cli.session import Where
from spark_bcs.engine.local import server
from spark_bcs.errors import input_error_behind
from tests import brute
from tests.system.conftest import CLUSTER, COMMAND, ROOT, SAMPLE, removed, run, sample_removals, started, wait_for


def test_the_demo_is_quiet_and_explains_itself(tmp_path):
    out, err = run([*COMMAND, "dedup", SAMPLE, "out"], tmp_path, PYSPARK_PYTHON="/no/such/python")
    assert removed(tmp_path / "out") == sample_removals()
    assert len(out.splitlines()) == 5
    assert all(line.startswith(("[", "note:", "warning: executors without numba")) for line in err.splitlines()), err
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert '"fifty" became "forty"' in run([sys.executable, ROOT / "examples/explain.py", "out"], tmp_path)[0]


@pytest.mark.skipif(bool(server.why_not_default()), reason="needs Sail")
def test_real_news_is_cleaned_on_sail_without_java(corpora, tmp_path):
    run([*COMMAND, "dedup", corpora / "reuters21578.parquet", "out"], tmp_path, PATH="", JAVA_HOME=None)
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert (report["engine"], report["removed"], len(removed(tmp_path / "out"))) == ("sail", 465, 465)


@pytest.mark.parametrize("changes", [{"PATH": "", "JAVA_HOME": None}, {"JAVA_HOME": "/no/java"}], ids=["path", "home"])
def test_no_java(tmp_path, changes):
    _, err = run([*COMMAND, "dedup", SAMPLE, "out", "--engine", "spark"], tmp_path, status=2, **changes)
    assert "Java 17" in err.splitlines()[-1]
    assert (".[embedded]" in err) == bool(server.obstacle())
    assert "Traceback" not in err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_error_on_an_executor_shows_no_stack(tmp_path):
    (tmp_path / "in.csv").write_text("id,text\n1,a\n1,b\n")
    _, err = run([*COMMAND, "dedup", "in.csv", "out"], tmp_path, status=2)
    assert [line for line in err.splitlines() if not line.startswith("[")] == [
        "spark-bcs: error: the id '1' is on 2 rows; ids must be unique, so choose another id column; "
        "the command can also make new ones, with --new-ids NAME"
    ]


@pytest.mark.slow
@pytest.mark.spark
def test_too_little_memory_is_named_as_the_cause(tmp_path):
    table = pa.table({"id": range(300), "text": ["word " * 400_000] * 300})
    pq.write_table(table, tmp_path / "in.parquet", use_dictionary=False, write_batch_size=1)
    _, err = run([*COMMAND, "dedup", "in.parquet", "out", "--conf", "spark.driver.memory=600m"], tmp_path, status=1)
    assert "Spark ran out of memory; raise --conf spark.driver.memory" in err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


@pytest.fixture
def expected(tmp_path):
    """Writes `in`, as several files."""
    sets = brute.tangled_sets(12, families=30)
    (tmp_path / "in").mkdir()
    for part in range(4):
        rows = list(sets)[part::4]
        pq.write_table(
            pa.table({"id": rows, "items": [list(sets[row]) for row in rows]}), tmp_path / f"in/{part}.parquet"
        )
    return brute.removals(sets, 0.8)


DEDUP = [*COMMAND, "dedup", "in", "out", "--recall", "1"]


@pytest.mark.slow
@pytest.mark.spark
@pytest.mark.thorough
def test_a_command_killed_in_each_stage_resumes(tmp_path, expected):
    stages = ["sketch", "candidates", "connect", "gather", "resolve"]
    for stage in [*stages, "write"]:
        with started([*DEDUP, "--work-dir", "work"], tmp_path) as process:
            wait_for(process, stage)
            with pytest.raises(psutil.TimeoutExpired):
                psutil.Process(process.pid).wait(0.3)
        assert not (tmp_path / "out").exists()
    run([*DEDUP, "--work-dir", "work"], tmp_path)
    assert removed(tmp_path / "out") == expected
    assert json.loads((tmp_path / "out/report.json").read_text())["resumed_stages"] == stages


@pytest.mark.slow
def test_a_terminated_command_cleans_up(tmp_path, expected):
    with started(DEDUP, tmp_path) as process:
        wait_for(process, "candidates")
        process.terminate()
        assert process.wait(120) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


@pytest.mark.slow
@pytest.mark.spark
@pytest.mark.thorough
def test_two_executors_and_the_loss_of_one(tmp_path, expected):
    with started([*DEDUP, *CLUSTER], tmp_path) as process:
        wait_for(process, "resolve")
        family = psutil.Process(process.pid).children(recursive=True)
        executors = [one for one in family if "CoarseGrainedExecutorBackend" in str(one.as_dict(["cmdline"]))]
        assert len(executors) == 2
        os.kill(executors[0].pid, signal.SIGKILL)
        _, err = process.communicate(timeout=900)
    assert process.returncode == 0, err
    assert removed(tmp_path / "out") == expected


def test_a_run_that_passes_sail_over_says_why(tmp_path, monkeypatch):
    monkeypatch.setattr(engines, "running_session", lambda: None)
    monkeypatch.setattr(Where, "submitted", False)
    monkeypatch.setattr(engines, "has_java", lambda: True)
    monkeypatch.setattr(server, "is_installed", lambda: True)
    monkeypatch.setattr(server, "obstacle", lambda: None)

    def said(*flags):
        options, lines = parse(["dedup", str(SAMPLE), str(tmp_path / "out"), *flags]), []
        return engines.takes_sail(options, options.where(), [], lines.append), lines

    assert said() == (True, [])
    assert said("--master", "local[1]") == (False, ["note: --master is given, so the run takes Spark"])
    monkeypatch.setattr(server.gate, "is_available", lambda: False)
    assert "other accounts could connect" in said()[1][0]


@pytest.mark.slow
@pytest.mark.spark
@pytest.mark.parametrize(
    ("flags", "changes"),
    [
        (["--conf", "spark.driver.extraJavaOptions=-XX:+UseG1GC"], {"SPARK_SUBMIT_OPTS": None}),
        ([], {"SPARK_SUBMIT_OPTS": None, "JAVA_TOOL_OPTIONS": "-XX:+UseG1GC"}),
    ],
    ids=["setting", "variable"],
)
def test_the_users_own_garbage_collector_runs(tmp_path, flags, changes):
    run([*COMMAND, "dedup", SAMPLE, "out", "--engine", "spark", *flags], tmp_path, **changes)
    assert removed(tmp_path / "out") == sample_removals()


@pytest.mark.slow
@pytest.mark.spark
def test_a_java_that_is_too_new_is_named(tmp_path):
    newer = sorted(Path("/usr/lib/jvm").glob("*-2[4-9]-*"))
    if not newer or tuple(map(int, pyspark.__version__.split(".")[:2])) >= (4, 2):
        pytest.skip("needs Java 24 or later, and a Spark before 4.2")
    _, err = run([*COMMAND, "dedup", SAMPLE, "out", "--engine", "spark"], tmp_path, status=2, JAVA_HOME=newer[0])
    assert f"is too new for Spark {pyspark.__version__}; set JAVA_HOME" in err.splitlines()[-1]


@pytest.mark.parametrize(
    "said",
    [
        "java.io.FileNotFoundException: HADOOP_HOME and hadoop.home.dir are unset.",
        "java.lang.UnsatisfiedLinkError: 'boolean org.apache.hadoop.io.nativeio.NativeIO$Windows.access0(String, int)'",
    ],
)
def test_windows_without_winutils_is_named(said):
    assert "winutils.exe and hadoop.dll" in str(input_error_behind(RuntimeError(said)))


@pytest.mark.slow
@pytest.mark.spark
def test_a_frame_that_is_larger_than_a_message_reaches_a_cluster(tmp_path):
    program = """
import pyarrow as pa, spark_bcs as bcs
from pyspark.sql import SparkSession
conf = {"spark.master": "local-cluster[2,1,1024]", "spark.ui.enabled": "false", "spark.driver.memory": "2g"}
SparkSession.builder.config(map=conf).getOrCreate()
assert len(bcs.deduplicate(pa.table({"text": [f"{row % 2000}".rjust(100_000) for row in range(2800)]}), "text")) == 2000
"""
    run([sys.executable, "-c", program], tmp_path)

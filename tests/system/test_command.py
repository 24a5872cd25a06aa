import json
import os
import signal
import sys

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_bcs.engine.local import server
from tests import brute
from tests.system.conftest import CLUSTER, COMMAND, ROOT, SAMPLE, removed, run, sample_removals, started, wait_for


def test_the_demo_is_quiet_and_explains_itself(tmp_path):
    out, err = run([*COMMAND, "dedup", SAMPLE, "out"], tmp_path, PYSPARK_PYTHON="/no/such/python")
    assert removed(tmp_path / "out") == sample_removals()
    assert len(out.splitlines()) == 5
    assert all(line.startswith(("[", "note:", "warning: executors without numba")) for line in err.splitlines()), err
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert '"fifty" became "forty"' in run([sys.executable, ROOT / "examples/explain.py", "out"], tmp_path)[0]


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

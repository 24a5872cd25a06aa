"""The command, killed as each stage begins and at moments inside those that write. `make test-parts` runs these."""

import io
import json
import time

import pyarrow.parquet as pq
import pytest

from spark_bcs.engine.sessions import engine_of
from spark_bcs.io.journal import Journal
from tests import brute
from tests.lake.conftest import Table, read_elsewhere
from tests.system.conftest import COMMAND, removed, run, started, wait_for

pytestmark = pytest.mark.slow
SETS = brute.tangled_sets(12, families=30)
REMOVALS = brute.removals(SETS, 0.8)
KEPT = set(SETS) - {row for row, *_ in REMOVALS}
STAGES = [(stage, 0.2) for stage in ("read", "sketch", "candidates", "connect", "gather", "resolve")]


@pytest.fixture
def sets(spark):
    rows = [(row, list(items)) for row, items in SETS.items()]
    spark.createDataFrame(rows, "id long, items array<long>").createOrReplaceTempView("sets")
    return "select * from sets"


def kill(arguments, folder, stage, after):
    """`after` is seconds, or says when."""
    with started([*COMMAND, "dedup", *arguments, "--recall", "1"], folder) as process:
        wait_for(process, stage)
        time.sleep(0 if callable(after) else after)
        while callable(after) and not after() and process.poll() is None:
            time.sleep(0.002)
        assert process.poll() is None, f"it had ended before {stage}"


def ids(files, prefix):
    tables = [pq.read_table(io.BytesIO(files[name])) for name in files if name.startswith(f"{prefix}/part-")]
    return sorted(row for table in tables for row in table["id"].to_pylist())


def test_an_overwrite_on_s3(spark, tmp_path, bucket, sets):
    spark.sql(sets).write.parquet(f"{bucket.url}/in")
    arguments = [f"{bucket.url}/in", f"{bucket.url}/out", "--work-dir", f"{bucket.url}/work", *bucket.server.flags]
    run([*COMMAND, "dedup", *arguments, "--threshold", "1"], tmp_path)
    old = bucket.contents("out")
    assert set(ids(old, "kept")) > KEPT

    def has_plan():
        return "_incomplete/plan.json" in bucket.server.log.read_text().rpartition('"PUT"')[2].partition("\n")[0]

    for stage, after in [*STAGES, ("write", 0.3), ("write removed", 0.3), ("report", 0), ("report", has_plan)]:
        bucket.requests()
        kill([*arguments, "--overwrite"], tmp_path, stage, after)
        left = {name: content for name, content in bucket.contents("out").items() if "_incomplete" not in name}
        if after is has_plan:
            assert "already exists" in run([*COMMAND, "dedup", *arguments], tmp_path, status=2)[1]
            Journal(engine_of(spark).files(), f"{bucket.url}/out").recover()
            assert ids(bucket.contents("out"), "kept") == sorted(KEPT)
        else:
            assert all(left[name] == content for name, content in old.items() if "_SUCCESS" not in name), stage
            assert left == old or "_SUCCESS" not in left, stage
    run([*COMMAND, "dedup", *arguments, "--overwrite", "--recall", "1"], tmp_path)
    assert removed(bucket.download("out", tmp_path / "out")) == REMOVALS
    assert ids(bucket.contents("out"), "kept") == sorted(KEPT)


def test_in_place(spark, tmp_path, kind, sets):
    table = Table(spark, kind, tmp_path / "lake", sets)
    arguments, [first] = [table.folder, "out", "--in-place"], table.versions()

    def awaits():
        return any(tmp_path.glob(".out.*/awaited.json"))

    def has_committed():
        if kind == "delta":
            return any(tmp_path.glob("lake/*/_delta_log/*01.json"))
        newest = max(tmp_path.glob("lake/db/docs/metadata/v*.json"), key=lambda path: int(path.name.split(".")[0][1:]))
        return json.loads(newest.read_text())["current-snapshot-id"] != first

    for stage, after in [*STAGES, ("write removed", 0.1), ("report", 0.1), ("delete", 1), ("delete", awaits)]:
        kill(arguments, tmp_path, stage, after)
        assert {row for row, _ in table.rows()} == set(SETS) and not (tmp_path / "out").exists(), stage
    kill(arguments, tmp_path, "delete", has_committed)
    assert {row for row, _ in table.rows()} == KEPT
    assert "an earlier run was stopped" in run([*COMMAND, "dedup", *arguments, "--recall", "1"], tmp_path)[1]
    assert removed(tmp_path / "out") == REMOVALS and len(table.versions()) == 2
    assert {row for row, _ in table.rows(first)} == set(SETS)


def test_tables_as_the_output(spark, tmp_path, kind, sets):
    spark.sql(sets).write.parquet(str(tmp_path / "in"))
    arguments = ["in", "out", "--output-format", kind, "--overwrite"]
    kill(arguments, tmp_path, "commit table", lambda: any(tmp_path.glob("out/kept/**/*.parquet")))
    assert not (tmp_path / "out/_SUCCESS").exists()
    run([*COMMAND, "dedup", *arguments[:-1], "--threshold", "1"], tmp_path)
    old, files = read_elsewhere(kind, tmp_path / "out/kept"), set(tmp_path.glob("out/kept/**/*.parquet"))
    for stage, after in [("write", 0), ("commit table", lambda: set(tmp_path.glob("out/kept/**/*.parquet")) - files)]:
        kill(arguments, tmp_path, stage, after)
        assert read_elsewhere(kind, tmp_path / "out/kept") == old
    assert not (tmp_path / "out/_SUCCESS").exists()
    run([*COMMAND, "dedup", *arguments, "--recall", "1"], tmp_path)
    assert {row for row, _ in read_elsewhere(kind, tmp_path / "out/kept")} == KEPT
    assert set(read_elsewhere(kind, tmp_path / "out/removed")) == REMOVALS

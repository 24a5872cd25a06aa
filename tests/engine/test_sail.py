import gc
import os
from pathlib import Path

import pyarrow as pa
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs import runtime
from spark_bcs.engine import machine, steps
from spark_bcs.engine.limits import SCALE, Limits
from spark_bcs.engine.sail import joining, scratch
from tests.conftest import SAIL
from tests.helpers import rows, texts

pytestmark = pytest.mark.skipif(not SAIL, reason="about Sail")


def test_each_core_gets_a_partition(spark):
    assert runtime.cores(spark) == machine.usable_cores()


def test_a_result_keeps_its_files_for_a_view_and_frees_them_afterwards(spark):
    def folders():
        gc.collect()
        steps.release(steps.hold(spark.range(1)))
        return set(os.listdir(scratch.root()))

    for view in spark.catalog.listTables():
        spark.catalog.dropTempView(view.name)
    before = folders()
    bcs.deduplicate(texts(spark, ["a", "a", "b"]), "text").createTempView("kept")
    assert folders() > before
    assert rows(spark.table("kept")) == {(0, "a"), (2, "b")}
    spark.catalog.dropTempView("kept")
    assert folders() == before


@pytest.mark.parametrize("how", ["left", "inner", "left_semi", "left_anti"])
def test_a_join_is_exact_where_hashes_collide(spark, monkeypatch, how):
    monkeypatch.setattr(joining.F, "xxhash64", lambda key: F.coalesce(key % 3, F.lit(0)).cast("long"))
    large = spark.range(20).select("id", F.when(F.col("id") > 0, F.col("id") % 10).cast("int").alias("key"))
    small = spark.createDataFrame([(2, "a"), (5, "b"), (None, "c"), (77, "d")], "wanted long, label string")
    expected = large.join(small, large["key"] == small["wanted"], how).drop("wanted")
    assert rows(steps.with_small(large, F.col("key"), small, how)) == rows(expected)


def test_a_join_with_nothing_keeps_or_drops_every_row(spark):
    nothing = spark.range(0)
    assert steps.with_small(spark.range(5), F.col("id"), nothing, "left_anti").count() == 5
    assert steps.with_small(spark.range(5), F.col("id"), nothing, "inner").count() == 0


def test_held_rows_go_to_disk_once_the_memory_for_them_is_used(spark):
    def on_disk():
        return sum(path.stat().st_size for path in Path(scratch.root()).glob("*/*") if path.is_file())

    wide = spark.range(0, 40_000, 1, runtime.cores(spark)).select(
        "id", F.lpad(F.col("id").cast("string"), 1000, "x").alias("text")
    )
    steps.release(steps.hold(spark.range(1)))
    memory, disk = scratch.bytes_in_memory(), on_disk()
    with runtime.configured(spark, {SCALE: str((memory + (20 << 20)) / Limits().held_in_memory_bytes)}):
        held = steps.hold(wide)
    assert 0 < scratch.bytes_in_memory() - memory <= 20 << 20
    assert on_disk() - disk > 16 << 20
    assert rows(held) == {(row, str(row).rjust(1000, "x")) for row in range(40_000)}
    steps.release(held)
    assert (scratch.bytes_in_memory(), on_disk()) == (memory, disk)


@pytest.mark.parametrize(("parts", "width"), [(3, 1), (3, 5000), (200, 5000)])
def test_a_shuffle_brings_each_part_together_in_order(spark, parts, width):
    def listed(batches):
        yield pa.record_batch([[[one for batch in batches for one in batch.column("id").to_pylist()]]], ["ids"])

    sent = spark.range(0, 9000, 1, runtime.cores(spark)).selectExpr(
        "id", "id * 7 - 50 as `to`", f"repeat('x', {width}) as filling"
    )
    found = [row["ids"] for row in steps.by_part(sent, parts, listed, "ids array<long>").collect()]
    assert sorted(found) == [list(range(first, 9000, parts)) for first in range(parts)]

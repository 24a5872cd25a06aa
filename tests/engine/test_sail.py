import gc
import os
from pathlib import Path

import pyarrow as pa
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.engine import machine, settings
from spark_bcs.engine.limits import SCALE, Limits
from spark_bcs.engine.local import joining, scratch
from spark_bcs.engine.sessions import engine_of
from tests.conftest import SAIL
from tests.helpers import rows, texts

pytestmark = pytest.mark.skipif(not SAIL, reason="about Sail")


def by_part(df, parts, work, schema):
    stage = engine_of(df.sparkSession).shuffle(df, parts, work, schema)
    found = stage.df.collect()
    stage.free()
    return found


def test_each_core_gets_a_partition(spark):
    assert engine_of(spark).cores == machine.usable_cores()


def test_a_result_keeps_its_files_for_a_view_and_frees_them_afterwards(spark):
    def folders():
        gc.collect()
        engine_of(spark).persist(spark.range(1)).free()
        return set(os.listdir(scratch.root()))

    for view in spark.catalog.listTables():
        spark.catalog.dropTempView(view.name)
    before = folders()
    bcs.deduplicate(texts(spark, ["a", "a", "b"]), "text").createTempView("kept")
    assert folders() > before
    assert rows(spark.table("kept")) == {(0, "a"), (2, "b")}
    spark.catalog.dropTempView("kept")
    assert folders() == before


@pytest.mark.parametrize("how", ["left", "routed", "inner", "left_semi", "left_anti"])
def test_a_join_is_exact_where_hashes_collide(spark, monkeypatch, how):
    monkeypatch.setattr(joining.F, "xxhash64", lambda key: F.coalesce(key % 3, F.lit(0)).cast("long"))
    large = spark.range(20).select("id", F.when(F.col("id") > 0, F.col("id") % 10).cast("int").alias("key"))
    repeats = [(5, "e"), (5, "f")] * (how != "left")
    small = spark.createDataFrame([(2, "a"), (5, "b"), *repeats, (None, "c"), (77, "d")], "wanted long, label string")
    expected = large.join(small, large["key"] == small["wanted"], how.replace("routed", "left")).drop("wanted")
    found = joining.join(large, [F.col("key")], small, how)
    assert (rows(found), found.count()) == (rows(expected), expected.count())


def test_a_left_join_fails_rather_than_repeat_a_row(spark):
    twice = spark.createDataFrame([(2, "a"), (2, "b")], "wanted long, label string")
    with pytest.raises(Exception, match="has a key twice"):
        engine_of(spark).join(spark.range(5), [F.col("id")], twice, "left").collect()


def test_held_rows_go_to_disk_once_the_memory_for_them_is_used(spark):
    def on_disk():
        return sum(path.stat().st_size for path in Path(scratch.root()).glob("*/*") if path.is_file())

    wide = spark.range(0, 40_000, 1, engine_of(spark).cores).select(
        "id", F.lpad(F.col("id").cast("string"), 1000, "x").alias("text")
    )
    engine_of(spark).persist(spark.range(1)).free()
    memory, disk = scratch.bytes_in_memory(), on_disk()
    with settings.configured(spark, {SCALE: str((memory + (20 << 20)) / Limits().held_in_memory_bytes)}):
        held = engine_of(spark).persist(wide)
    assert 0 < scratch.bytes_in_memory() - memory <= 20 << 20
    assert on_disk() - disk > 16 << 20
    assert rows(held.df) == {(row, str(row).rjust(1000, "x")) for row in range(40_000)}
    held.free()
    assert (scratch.bytes_in_memory(), on_disk()) == (memory, disk)


@pytest.mark.parametrize(("parts", "width"), [(3, 1), (3, 5000), (200, 5000)])
def test_a_shuffle_brings_each_part_together_in_order(spark, parts, width):
    def listed(batches):
        yield pa.record_batch([[[one for batch in batches for one in batch.column("id").to_pylist()]]], ["ids"])

    sent = spark.range(0, 9000, 1, engine_of(spark).cores).selectExpr(
        "id", "id * 7 - 50 as `to`", f"repeat('x', {width}) as filling"
    )
    found = [row["ids"] for row in by_part(sent, parts, listed, "ids array<long>")]
    assert sorted(found) == [list(range(first, 9000, parts)) for first in range(parts)]


def ids_and_memory(batches):
    ids = [one for batch in batches for one in batch.column("id").to_pylist()]
    yield pa.record_batch([[ids], [scratch.bytes_in_memory()]], ["ids", "memory"])


def shuffled(sent):
    """Each part's ids, and the most memory that the shuffle took."""
    engine_of(sent.sparkSession).persist(sent.sparkSession.range(1)).free()
    before = scratch.bytes_in_memory()
    found = by_part(sent, 2, ids_and_memory, "ids array<long>, memory long")
    return sorted(row["ids"] for row in found), max(row["memory"] for row in found) - before


def test_a_shuffle_drops_rows_with_no_address_and_copies_no_held_rows(spark):
    wide = spark.range(0, 8000, 1, engine_of(spark).cores).selectExpr("id", "lpad(string(id), 2000, 'x') as text")
    to = F.expr("if(id % 4 < 2, id, null)")
    expected = [list(range(first, 8000, 4)) for first in range(2)]
    ids, memory = shuffled(wide.withColumn("to", to))
    assert ids == expected and 8_000_000 < memory < 10_000_000
    held = engine_of(spark).persist(wide)
    ids, memory = shuffled(held.df.withColumn("to", to))
    assert ids == expected and memory < 1_000_000
    assert by_part(held.df.withColumn("to", F.lit(None).cast("long")), 2, iter, held.df.schema) == []
    held.free()


def test_a_shuffle_keeps_no_column_alive_that_was_left_out(spark):
    def wide(_):
        for first in range(0, 200_000, 50_000):
            ids = pa.array(range(first, first + 50_000))
            yield pa.record_batch([ids, pa.repeat("x" * 400, len(ids))], ["id", "text"])

    def allocated(batches):
        yield pa.record_batch([[sum(map(len, batches))], [pa.total_allocated_bytes()]], ["rows", "bytes"])

    sent = (
        spark.range(0, 1, 1, 1).mapInArrow(wide, "id long, text string").select("id", F.lit(0).cast("long").alias("to"))
    )
    before = pa.total_allocated_bytes()
    [(count, during)] = by_part(sent, 2, allocated, "rows long, bytes long")
    assert count == 200_000 and during - before < 30_000_000

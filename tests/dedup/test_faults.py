import dataclasses
import uuid

import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.settings import Settings
from spark_bcs.dedup.pipeline import find_removals
from spark_bcs.engine import settings
from spark_bcs.engine.base import Persisted
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.store import Store
from tests import brute
from tests.helpers import baskets, rows, texts

SETS = brute.tangled_sets(9)
EXPECTED = brute.removals(SETS, 0.8)


def ever_changing(df):
    """Each read gives other ids, and another half of the rows."""
    coin, fresh = F.udf(lambda _: uuid.uuid4().int % 2 == 0, "boolean"), F.udf(lambda _: uuid.uuid4().hex)
    return df.where(coin("id")).withColumn("id", fresh("id"))


def test_an_input_that_changes_is_read_once(spark):
    df = spark.range(400).select("id", F.array(F.col("id") % 5).alias("items"))
    kept = bcs.deduplicate(ever_changing(df), "items")
    assert sorted(row["items"] for row in kept.collect()) == [[0], [1], [2], [3], [4]]
    assert kept.collect() == kept.collect()


def test_a_wrong_promise_of_a_steady_input_is_an_error_not_a_removal(spark):
    noise = F.udf(lambda _: uuid.uuid4().int % 2**60, "long")
    df = spark.range(4).select(
        "id", F.array_append(F.sequence(F.lit(1), F.lit(50)).cast("array<long>"), noise("id")).alias("items")
    )
    with pytest.raises(bcs.InputError, match="the input changed between two reads"):
        bcs.find_duplicates(df, "items", snapshot=False)


@pytest.mark.classic
def test_only_plain_work_on_files_counts_as_steady(spark, tmp_path):
    spark.range(9).write.parquet(str(tmp_path / "ids"))
    df = spark.read.parquet(str(tmp_path / "ids"))
    assert engine_of(spark).reads_the_same_twice(df.where("id > 2").union(df).select(F.hex("id")))
    for changing in (
        df.sample(0.5),
        df.limit(3),
        df.select(F.rand()),
        df.select(F.monotonically_increasing_id()),
        df.select(F.current_timestamp()),
        df.dropDuplicates(),
        ever_changing(df),
    ):
        assert not engine_of(spark).reads_the_same_twice(changing)


def held_rdds(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs())


@pytest.mark.classic
def test_only_the_result_stays_on_the_executors(spark):
    before = held_rdds(spark)
    result = bcs.find_duplicates(baskets(spark, SETS), "items", recall=1.0)
    assert len(held_rdds(spark) - before) == 1
    assert rows(result) == EXPECTED
    before = held_rdds(spark)
    with pytest.raises(bcs.InputError):
        bcs.find_duplicates(baskets(spark, SETS).withColumn("id", F.lit(1)), "items")
    assert held_rdds(spark) <= before


@pytest.mark.classic
def test_losing_every_stored_stage_costs_a_restart(spark):
    before, stages = held_rdds(spark), []

    def lose_blocks(name):
        stages.append(name)
        if stages.count("resolve") == 1 and name == "resolve":
            for number in held_rdds(spark) - before:
                spark.sparkContext._jsc.sc().unpersistRDD(number, True)

    outcome = find_removals(Request(baskets(spark, SETS), "items", "id", Settings(recall=1.0), on_stage=lose_blocks))
    assert rows(outcome.result) == EXPECTED
    assert stages.count("sketch") == 2


@pytest.mark.classic
def test_a_stage_is_measured_as_it_runs_unless_part_of_it_ran_twice(spark, monkeypatch):
    def stats():
        words = spark.range(0, 10, 1, 3).selectExpr("id", "repeat('é', int(id)) as `a word`")
        stage = Store(engine_of(spark), Limits(), lambda name: None).stage
        return stage("words", lambda: words, half="sum(id / 2)", none="max(if(id < 0, id, null))").stats

    persist = engine_of(spark).persist

    def computed_before(df):
        df.collect()
        return persist(df)

    expected = {"rows": 10, "bytes": 90, "half": 22.5, "none": 0}
    with monkeypatch.context() as patch:
        patch.delattr("spark_bcs.engine.store.measure")
        assert stats() == expected
    monkeypatch.setattr(engine_of(spark), "persist", computed_before)
    assert stats() == expected


def test_a_work_folder_is_reused_only_where_it_is_whole_and_belongs_to_this_run(spark, tmp_path):
    folder = tmp_path / "work [1]"
    request = Request(baskets(spark, SETS), "items", "id", Settings(recall=1.0), work_dir=folder)

    def resumed(expected, **changes):
        outcome = find_removals(dataclasses.replace(request, **changes))
        assert rows(outcome.result) == expected
        return outcome.store.resumed

    assert resumed(EXPECTED) == []
    every_stage = resumed(EXPECTED, df=request.df.repartition(3))
    assert (every_stage[0], every_stage[-1]) == ("sketch", "resolve")

    damaged = next(folder.glob("*/*-connect/rows/*.parquet"))
    damaged.write_bytes(damaged.read_bytes()[:-20])
    assert resumed(EXPECTED) == every_stage[: every_stage.index("connect")]

    assert resumed(brute.removals(SETS, 0.7), settings=Settings(threshold=0.7, recall=1.0)) == []
    changed = {**SETS, min(EXPECTED)[0]: {-1}}
    assert resumed(brute.removals(changed, 0.8), df=baskets(spark, changed)) == []


def test_where_nothing_can_be_held_a_work_folder_is_asked_for_and_is_enough(spark, tmp_path, monkeypatch):
    """As under Spark Connect 3.5."""
    monkeypatch.setattr(engine_of(spark), "can_persist", False)
    df = baskets(spark, {1: [5], 2: [5]}).withColumnRenamed("items", "my items")
    with pytest.raises(bcs.InputError, match="pass work_dir"):
        bcs.deduplicate(df, "my items")
    assert rows(bcs.deduplicate(df, "my items", work_dir=tmp_path, snapshot=True).select("id")) == {(1,)}
    assert bcs.rank(df, df, "my items", work_dir=tmp_path).count() == 4


@pytest.mark.parametrize("with_work_dir", [False, True])
def test_kept_rows_can_be_written_over_the_files_that_they_came_from(spark, tmp_path, with_work_dir):
    path = str(tmp_path / "docs")
    texts(spark, ["a", "b", "a", "c"]).repartition(2).write.parquet(path)
    kept = bcs.deduplicate(spark.read.parquet(path), "text", work_dir=tmp_path / "work" if with_work_dir else None)
    kept.write.mode("overwrite").parquet(path)
    assert rows(spark.read.parquet(path)) == {(0, "a"), (1, "b"), (3, "c")}


def test_a_stage_that_loses_a_file_on_its_way_to_the_work_folder_stops_the_run(spark, tmp_path, monkeypatch):
    df = texts(spark, ["a", "a"])
    write = type(engine_of(spark)).write_parquet

    def losing(*arguments, **options):
        write(*arguments, **options)
        for file in tmp_path.rglob("*.parquet"):
            file.unlink()

    monkeypatch.setattr(type(engine_of(spark)), "write_parquet", losing)
    with pytest.raises(bcs.InputError, match=r"should have [1-9]\d* rows, and 0 were read back"):
        bcs.find_duplicates(df, "text", work_dir=tmp_path)


@pytest.mark.spark
def test_rows_without_ids_keep_their_names_where_two_attempts_of_a_task_differ(spark, monkeypatch):
    """Under speculation, each read of a stage may meet another attempt's copy. Here each read computes it anew."""
    at_random = F.udf(lambda _: uuid.uuid4().int % 2**60, "long").asNondeterministic()
    df = spark.range(0, 60, 1, 1).select(F.array(F.col("id") % 40).alias("items"))
    df = df.withColumn("at", at_random("items")).sortWithinPartitions("at").drop("at")
    persist = Store.persist
    monkeypatch.setattr(
        Store, "persist", lambda store, rows: Persisted(rows) if "items" in rows.columns else persist(store, rows)
    )
    monkeypatch.setattr(settings, "setting", lambda _, key: "true" if key == "spark.speculation" else None)
    assert sorted(row["items"] for row in bcs.deduplicate(df, "items").collect()) == [[item] for item in range(40)]

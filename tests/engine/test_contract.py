"""What `Engine` promises. CI runs this on Sail, on Spark, and under Spark Connect."""

import bz2
import csv
import gzip
import hashlib
import io

import numpy as np
import pyarrow as pa
import pytest
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bcs.engine.base import MessageSource, task_number
from spark_bcs.engine.flows import flow, lookup
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.store import Store
from spark_bcs.io.formats.csv import writing as csv_writing
from tests.helpers import contents, rows


@pytest.fixture
def engine(spark):
    return engine_of(spark)


@pytest.fixture
def store(engine):
    store = Store(engine, engine.limits(), lambda name: None)
    yield store
    store.free_all_but()


def listed(batches):
    ids = [one for batch in batches for one in batch.column("id").to_pylist()]
    yield pa.record_batch([pa.array([ids], pa.list_(pa.int64()))], ["ids"])


def groups(df):
    return sorted(sorted(row["ids"]) for row in df.collect() if row["ids"])


def test_a_session_has_one_engine(spark, engine):
    assert engine_of(spark) is engine and engine.cores >= 1


@pytest.mark.parametrize("count", [0, 3000])
def test_a_table_of_this_process_gives_its_rows(engine, count):
    table = pa.table({"c0": pa.array(range(count), pa.int64()), "c1": pa.array(["é" * 4000] * count, pa.string())})
    df = engine.from_arrow(table, StructType().add("c0", "long").add("c1", "string"))
    assert rows(df.select("c0", F.length("c1"))) == {(row, 4000) for row in range(count)}


def test_held_rows_are_computed_once(spark, engine):
    def drawn(batches):
        for batch in batches:
            yield pa.record_batch([batch.column(0), np.random.default_rng().random(len(batch))], ["id", "draw"])

    stage = engine.persist(spark.range(0, 50, 1, 2).mapInArrow(drawn, "id long, draw double").toDF("a.b", "`c` d"))
    stage.compute()
    read = stage.df.select("*")  # Spark Connect caches a plan that was run, and would answer from there
    assert read.columns == ["a.b", "`c` d"] and len(rows(read)) == 50 and rows(read) == rows(read)
    stage.free()
    with pytest.raises(Exception, match=r"Checkpoint block|No DataFrame with id|No such file|FileNotFound"):
        stage.df.limit(60).collect()


def test_a_stage_is_measured_and_outlives_its_run_if_a_result_needs_it(spark, store):
    words = spark.range(0, 10, 1, 3).selectExpr("id", "repeat('é', int(id)) as word")
    table = store.stage("words", lambda: words, most="max(id)", none="max(if(id < 0, id, null))")
    store.free_all_but(table.persisted)
    store.stage("other", lambda: words)
    assert table.stats == {"rows": 10, "bytes": 90, "most": 9, "none": 0} and rows(table.stored) == rows(words)


def test_spread_rows_keep_their_order(spark, store):
    spread = store.repartition(store.persist(spark.range(0, 999, 1, 1)), 1 << 30, ["id"])
    assert [row["id"] for row in spread.df.collect()] == list(range(999))


@pytest.mark.parametrize("count", [0, 1, 7])
def test_each_task_runs_once_and_reads_a_shared_value(engine, count):
    shared = engine.broadcast(np.arange(count) * 10)

    def work(number):
        yield pa.record_batch([[number], [shared.value[number]]], ["number", "value"])

    found = engine.tasks(work, [number**3 for number in range(count)], "number long, value long")
    assert rows(found) == {(number, 10 * number) for number in range(count)}


def test_the_tasks_of_a_stage_have_different_numbers(spark):
    def numbered(batches):
        yield pa.record_batch([[task_number()], [sum(map(len, batches))]], ["task", "rows"])

    found = spark.range(0, 30, 1, 3).mapInArrow(numbered, "task long, rows long").collect()
    assert len({row["task"] for row in found}) == len(found) > 1


@pytest.mark.parametrize("parts", [1, 3, 17])
def test_a_shuffle_brings_each_part_together(spark, store, parts):
    sent = spark.range(0, 200, 1, 2).selectExpr("id", "id - 5 * 3 * 17 as `to`")
    assert groups(store.shuffle(sent, parts, listed, "ids array<long>")) == [
        list(range(first, 200, parts)) for first in range(parts)
    ]


@pytest.mark.parametrize("said", [4, 1000, 100_000], ids=["a lookup", "a filter", "too many for either"])
def test_a_routed_row_reaches_each_part_that_wants_it(spark, engine, store, said):
    store.limits = Limits(lookup_bytes=1000)
    wanted = spark.createDataFrame([(3, 0, 1), (4, 1, 2), (5, 2, 1), (99, 0, 3)], "id long, first long, count long")
    routes = flow.of_rows(store, lookup.Routes, wanted.select(F.xxhash64("id").alias("hash"), "first", "count"))
    sent = lookup.addressed(spark.range(0, 20, 1, 2), F.xxhash64("id"), routes, said, 3)
    assert groups(store.shuffle(sent, 3, listed, "ids array<long>")) == [[3], [4], [4, 5]]


def test_rows_whose_keys_are_nearly_equal_still_reach_their_parts(spark, engine, store):
    keys = {5 << 32 | 1: 1, 5 << 32 | 2: 2}
    wanted = spark.createDataFrame([(key, part, 1) for key, part in keys.items()], "hash long, first long, count long")
    df = spark.createDataFrame([(key,) for key in keys], "id long")
    sent = lookup.addressed(df, F.col("id"), flow.of_rows(store, lookup.Routes, wanted), 2, 3)
    assert rows(sent.select("id", "to")) >= set(keys.items())


@pytest.mark.parametrize("fits", [True, False])
@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ("inner", {(1, "a", "x"), (4, "a", "x")}),
        ("left", {(1, "a", "x"), (2, "b", None), (3, None, None), (4, "a", "x")}),
        ("left_semi", {(1, "a"), (4, "a")}),
        ("left_anti", {(2, "b"), (3, None)}),
    ],
)
def test_a_join_needs_every_key_and_null_matches_nothing(spark, engine, how, expected, fits):
    large = spark.createDataFrame([(1, "a"), (2, "b"), (3, None), (4, "a")], "id int, key string")
    small = spark.createDataFrame([("a", 1, "x"), ("b", 0, "y"), (None, 0, "z")], "key string, id long, label string")
    keys = [F.col("key"), F.when(F.col("id") == 3, 0).otherwise(1)]
    assert rows(engine.join(large, keys, small, how, fits=fits)) == expected
    assert engine.join(large, keys, small.limit(0), how, fits=fits).count() == (
        4 if how in ("left", "left_anti") else 0
    )


def test_unions_nest_and_fill_missing_columns(spark, engine):
    inner = engine.union([spark.range(1), spark.range(1, 2)]).selectExpr("id + 10 as id")
    other = spark.range(1).selectExpr("'x' as `a.b`", "id")
    assert rows(engine.union_by_name(inner, other)) == {(10, None), (11, None), (0, "x")}


@pytest.mark.parametrize("held", [True, False])
def test_only_messages_of_the_kinds_asked_for_come_out(spark, engine, store, held):
    def send(batches):
        for batch in batches:
            for kind, start in (("low", 0), ("high", 100)):
                yield flow.Message(kind, pa.table({"id": batch["id"].to_numpy() + start}))

    def received(batches):
        return listed(flow.tables(flow.decoded(batches)))

    sent = flow.from_rows(spark.range(0, 4, 1, 2), send)
    sent = store.persist(sent).df if held else sent
    sources = [MessageSource(sent, frozenset(["high"])), MessageSource(sent)]
    expected = sorted([*range(4), *range(100, 104), *range(100, 104)])
    assert groups(engine.map_messages(sources, received, "ids array<long>", in_one_task=True)) == [expected]
    tables = flow.tables(flow.collected(engine.messages(sources)))
    assert sorted(one for table in tables for one in table["id"].to_pylist()) == expected


@pytest.mark.parametrize("parts", [1, 3])
def test_picked_rows_are_ranked_in_the_order_given(spark, engine, parts):
    df, picked = spark.range(0, 30, 1, 2), spark.range(0, 30, 3).selectExpr("id as key", "id * 2 as row")

    def pick(given, key):
        return engine.join(given, [key], picked, "inner")

    ranked = engine.rank(df, [(df["id"] % 4).desc(), df["id"]], F.col("id"), pick, parts).collect()
    expected = sorted(range(0, 30, 3), key=lambda one: (-(one % 4), one))
    assert [row["row"] // 2 for row in sorted(ranked, key=lambda row: row["priority"])] == expected


def test_parquet_is_replaced_and_read_back(spark, engine, tmp_path):
    folder, schema = f"{tmp_path}/a [1]", "place long, text string"
    engine.write_parquet(spark.range(9).selectExpr("id as place", "'old' as text"), folder)
    engine.write_parquet(spark.range(3).selectExpr("id as place", "string(id) as text"), folder, compression="none")
    assert rows(engine.read_parquet([folder], f"{schema}, more int")) == {(at, str(at), None) for at in range(3)}
    assert (1, "1") in rows(engine.read_parquet([folder], schema, places=[1]))
    for row in engine.read_parquet([folder], schema, with_files=True).collect():
        assert (tmp_path / "a [1]" / row["file_path"].rpartition("/")[2]).stat().st_size == row["file_size"]
    engine.write_parquet(spark.createDataFrame([], schema), folder)
    assert engine.read_parquet([folder], schema).count() == 0


@pytest.mark.parametrize(
    ("compression", "unpack"),
    [
        (None, bytes),
        ("gzip", gzip.decompress),
        ("bzip2", bz2.decompress),
        ("zstd", lambda content: pa.input_stream(pa.py_buffer(content), "zstd").read()),
    ],
)
def test_encoded_files_have_their_folders_rows_in_order(spark, engine, tmp_path, compression, unpack):
    # Each file passes a megabyte. Its texts differ, since bzip2 is very slow on repeats.
    df = spark.range(0, 18_000, 1, engine.cores).selectExpr(
        "concat('é\\n\\0', sha2(string(id), 512)) as text", "if(id % 2 = 0, 'a/b', null) as shop", "id as line"
    )
    encoder = csv_writing.encoder(["text"], compression, quote_all=False)
    engine.write_encoded(df, encoder, str(tmp_path / "out"), ["shop"], "line")
    files = {name: content for name, content in contents(tmp_path / "out").items() if "/part-" in name}
    assert sorted(name.partition("/")[0] for name in files) == ["shop=__HIVE_DEFAULT_PARTITION__", "shop=a%2Fb"]
    for name, content in files.items():
        found = list(csv.reader(io.StringIO(unpack(content).decode().replace("\0", "-"), newline="")))
        digests = (hashlib.sha512(b"%d" % one).hexdigest() for one in range("HIVE" in name, 18_000, 2))
        assert found == [["text"], *([f"é\n-{digest}"] for digest in digests)]

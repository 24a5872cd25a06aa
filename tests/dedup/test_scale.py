"""The paths for large and skewed data, reached on small data by shrinking the limits."""

import dataclasses
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.dedup import graph
from spark_bcs.dedup.context import Context
from spark_bcs.dedup.request import Request
from spark_bcs.dedup.run import find_clusters, find_pairs, find_removals
from spark_bcs.dedup.settings import Settings
from spark_bcs.engine import exchange
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.store import Store
from tests import brute
from tests.brute import words
from tests.helpers import baskets, rows, texts

CROWDED = Limits(tile_rows=12, bucket_pairs=4, rekey_comparisons=10**9)
SPREAD = Limits(
    one_task_sketch_bytes=0, task_bytes=200_000, small_table_bytes=100, broadcast_bytes=0, one_task_edges=300
)
GOALS = [(find_removals, brute.removals), (find_pairs, brute.pairs), (find_clusters, brute.clusters)]
GOAL_NAMES = ["removals", "pairs", "clusters"]


def run(find, df, limits, **options):
    stages = []
    outcome = find(Request(df, df.columns[1], "id", Settings(**options), limits=limits, on_stage=stages.append))
    return rows(outcome.result), stages


@pytest.mark.parametrize(("find", "truth"), GOALS, ids=GOAL_NAMES)
def test_tiles_and_rounds_miss_nothing(spark, find, truth):
    sets = brute.tangled_sets(5, largest=60)
    found, stages = run(find, baskets(spark, sets), CROWDED, threshold=0.7, recall=1.0)
    assert found == truth(sets, 0.7)
    assert stages.count("popcount") > 1


@pytest.mark.parametrize(("find", "truth"), GOALS, ids=GOAL_NAMES)
def test_many_tasks_and_no_broadcasts_miss_nothing(spark, find, truth):
    sets = brute.tangled_sets(6)
    assert run(find, baskets(spark, sets), SPREAD, recall=1.0)[0] == truth(sets, 0.8)


@pytest.mark.slow
@pytest.mark.parametrize(("find", "truth"), GOALS, ids=GOAL_NAMES)
def test_every_limit_at_once(spark, find, truth):
    sets = brute.tangled_sets(7, largest=60)
    limits = dataclasses.replace(SPREAD, tile_rows=24, bucket_pairs=16)
    assert run(find, baskets(spark, sets), limits, threshold=0.6, recall=1.0)[0] == truth(sets, 0.6)


def test_rounds_give_the_result_of_a_single_one(spark):
    df = baskets(spark, brute.tangled_sets(8, largest=60))
    assert run(find_removals, df, CROWDED, recall=0.5)[0] == run(find_removals, df, Limits(), recall=0.5)[0]


def test_a_template_is_taken_out_of_the_keys(spark):
    chance = random.Random(0)
    pages = [words(200, "menu") + words(60, f"p{page}") for page in range(300)]
    pages += [[*chance.choice(pages)[:-2], f"edit{number}"] for number in range(30)]
    values = [" ".join(page) for page in pages]
    found, stages = run(find_removals, texts(spark, values), Limits(tile_rows=16, rekey_comparisons=8))
    assert found == brute.removals(dict(enumerate(map(brute.shingles, values))), 0.8)
    assert "rekey" in stages


def near_identical_pages(count):
    page, chance = words(300, "w"), random.Random(0)
    changed = (chance.randrange(300) for _ in range(count))
    values = [" ".join([*page[:at], str(row), *page[at + 1 :]]) for row, at in enumerate(changed)]
    return pa.table({"id": range(count), "text": values})


@pytest.mark.slow
def test_200_000_identical_pages(spark):
    df = spark.range(200_000).select("id", F.lit(" ".join(words(300, "w"))).alias("text"))
    found, stages = run(find_removals, df, Limits())
    assert found == {(row, 0, 1.0) for row in range(1, 200_000)}
    assert "verify" not in stages


@pytest.mark.slow
def test_200_000_pages_that_differ_by_a_word_take_one_round(spark, tmp_path):
    pq.write_table(near_identical_pages(200_000), tmp_path / "pages", row_group_size=20_000)
    found, stages = run(find_removals, spark.read.parquet(str(tmp_path / "pages")), Limits())
    assert {(row, keeper) for row, keeper, _ in found} == {(row, 0) for row in range(1, 200_000)}
    assert stages.count("popcount") == 1


@pytest.mark.parametrize(
    "page", [lambda row: "same", lambda row: " ".join([*words(99, "w"), str(row)])], ids=["identical", "near"]
)
def test_a_quadratic_listing_is_announced(spark, page):
    with pytest.warns(bcs.ManyPairsWarning, match="cluster of 200 .* about 19,900 pairs.*find_duplicates"):
        found, _ = run(find_pairs, texts(spark, map(page, range(200))), Limits(many_pairs=1000))
    assert len(found) == 19_900


@pytest.mark.slow
@pytest.mark.parametrize("recall", [0.99, 1.0])
def test_a_huge_document_and_long_books(spark, tmp_path, recall):
    book = words(200_000, "a")
    values = ["short", " ".join(words(5_200_000, "h")), " ".join(book), " ".join(book[:180_000])]
    values += [" ".join(words(200_000, tag)) for tag in "bc"]
    assert len(values[1]) > 50_000_000
    pq.write_table(pa.table({"id": range(6), "text": values}), tmp_path / "books.parquet")
    found = bcs.find_duplicates(spark.read.parquet(str(tmp_path / "books.parquet")), "text", recall=recall)
    assert rows(found) == {(3, 2, 179_996 / 199_996)}


def test_a_document_past_the_limit_is_named(spark):
    with pytest.raises(bcs.InputError, match="id 1 has 101 bytes, and the limit for one is 100"):
        run(find_removals, texts(spark, ["a", "b" * 101]), Limits(document_bytes=100))


def solver(spark, one_task_edges):
    return Context(Settings(), Store(spark, Limits(one_task_edges=one_task_edges), lambda name: None), 2)


def test_distributed_graph_steps_on_a_shuffled_chain(spark):
    nodes = random.Random(0).sample(range(1000), 60)
    links = [sorted(pair) for pair in zip(nodes, nodes[1:]) if nodes[30] not in pair]
    edges = graph.Edges(spark.createDataFrame(links, "earlier long, later long"), len(links))
    for solve in (graph.components, graph.removed_rows):
        assert rows(solve(solver(spark, 20), edges).df) == rows(solve(solver(spark, 100), edges).df)


def test_components_fail_loudly_rather_than_stop_early(spark, monkeypatch):
    monkeypatch.setattr(graph, "_MOST_STAR_ROUNDS", 1)
    chain = spark.range(50).selectExpr("id as earlier", "id + 1 as later")
    with pytest.raises(RuntimeError, match="did not converge"):
        graph.components(solver(spark, 20), graph.Edges(chain, 50))


@pytest.mark.slow
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_chain_of_100_000_rows_is_one_cluster_on_both_paths(spark, shuffled):
    ids = F.xxhash64("id") if shuffled else F.col("id")
    df = spark.range(100_000).select(ids.alias("id"), F.sequence("id", F.col("id") + 9).alias("items"))
    distributed, stages = run(find_clusters, df, Limits(one_task_edges=30_000), recall=1.0)
    assert stages.count("connect") > 1
    assert len(distributed) == 100_000
    assert {cluster for _, cluster in distributed} == {min(distributed)[0]}
    assert distributed == run(find_clusters, df, Limits(), recall=1.0)[0]


def test_no_null_array_goes_to_python(spark, monkeypatch):
    from pyspark.ml.linalg import Vectors

    sent, send = [], type(spark.range(0)).mapInArrow

    def spy(df, *arguments):
        arrays = [name for name in ("value.indices", "value.values", "partners") if name.split(".")[0] in df.columns]
        sent.extend(df.select(name).collect() for name in arrays)
        return send(df, *arguments)

    monkeypatch.setattr(type(spark.range(0)), "mapInArrow", spy)
    vectors = [(0, Vectors.dense([1] * 9)), (1, Vectors.dense([1] * 10)), (2, None)]
    assert rows(bcs.find_duplicates(spark.createDataFrame(vectors, ["id", "v"]), "v")) == {(1, 0, 0.9)}
    assert len(sent) == 5
    assert all(row[0] is not None for column in sent for row in column)


def test_each_part_gets_a_partition_of_its_own(spark):
    names = spark.createDataFrame([(int(name),) for name in exchange.part_names(13)], "part int")
    placed = names.repartition(13, "part").select("part", F.spark_partition_id())
    assert rows(placed) == {(int(name), place) for place, name in enumerate(exchange.part_names(13))}


def test_repeated_ids_are_found_across_tasks(spark):
    df = texts(spark, map(str, range(50))).union(texts(spark, {7: "other"}))
    with pytest.raises(bcs.InputError, match="the id 7 is on 2 rows"):
        run(find_removals, df, SPREAD)

"""The paths for large and skewed data, reached on small data by shrinking the limits."""

import dataclasses
import random
import warnings

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.corpus import kept
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.settings import Settings
from spark_bcs.dedup.pipeline import find_clusters, find_pairs, find_removals
from spark_bcs.dedup.run import Goal, Run
from spark_bcs.dedup.stages.copies import find_copies
from spark_bcs.dedup.stages.sketch import sketch
from spark_bcs.engine import partitioning
from spark_bcs.engine.flows import bloom, components, flow, lookup
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.store import Store
from tests import brute
from tests.brute import words
from tests.helpers import baskets, rows, texts

CROWDED = Limits(bucket_rows=6, prefix_bucket_rows=12)
SPREAD = Limits(one_task_bytes=0, task_bytes=200_000, small_table_bytes=100, broadcast_bytes=0, one_task_edges=300)
SLICED = Limits(whole_component_bytes=20_000, slice_bytes=10_000, task_bytes=100_000, small_table_bytes=100)
GOALS = [(find_removals, brute.removals), (find_pairs, brute.pairs), (find_clusters, brute.clusters)]
GOAL_NAMES = ["removals", "pairs", "clusters"]


def run(find, df, limits, **options):
    stages = []
    outcome = find(Request(df, df.columns[1], "id", Settings(**options), limits=limits, on_stage=stages.append))
    return rows(outcome.result), stages


@pytest.mark.parametrize(("find", "truth"), GOALS, ids=GOAL_NAMES)
def test_large_buckets_miss_nothing(spark, find, truth):
    sets = brute.tangled_sets(5, largest=60)
    assert run(find, baskets(spark, sets), CROWDED, threshold=0.7, recall=1.0)[0] == truth(sets, 0.7)


@pytest.mark.parametrize(("find", "truth"), GOALS, ids=GOAL_NAMES)
def test_many_tasks_and_no_broadcasts_miss_nothing(spark, find, truth):
    sets = brute.tangled_sets(6)
    assert run(find, baskets(spark, sets), SPREAD, recall=1.0)[0] == truth(sets, 0.8)


@pytest.mark.slow
@pytest.mark.parametrize(("find", "truth"), GOALS, ids=GOAL_NAMES)
def test_every_limit_at_once(spark, find, truth):
    sets = brute.tangled_sets(7, largest=60)
    limits = dataclasses.replace(
        SPREAD, prefix_bucket_rows=24, whole_component_bytes=20_000, slice_bytes=10_000, lookup_bytes=100
    )
    assert run(find, baskets(spark, sets), limits, threshold=0.6, recall=1.0)[0] == truth(sets, 0.6)


def test_copies_in_other_tasks_send_no_keys(spark):
    once = brute.tangled_sets(9, families=10)
    sets = {row + 10_000 * copy: one for copy in range(3) for row, one in once.items()}
    df = baskets(spark, sets).repartitionByRange(3, "id").localCheckpoint()
    limits = dataclasses.replace(SPREAD, broadcast_bytes=1 << 20)
    request = Request(df, "items", "id", Settings(recall=1.0), limits=limits)
    started = Run(request, request.new_store(), Goal.REMOVALS)
    keys = find_copies(started, sketch(started), in_one_task=False)[1]
    sent = keys.rows(lambda messages: (one.select(["row"]) for one in flow.tables(messages)), "row long").count()
    assert sent == len({frozenset(one) for one in once.values()})
    assert run(find_removals, df, limits, recall=1.0)[0] == brute.removals(sets, 0.8)


def test_the_size_of_buckets_changes_no_result(spark):
    template = set(range(1000, 1200))
    sets = {row: one for row, one in brute.tangled_sets(8, families=30).items() if len(one) > 20}
    sets |= {10**6 + row: set(range(10**6 + 30 * row, 10**6 + 30 * row + 30)) for row in range(400)}  # like no other
    for row in range(80):  # pairs that have little in common but the template, and so meet in large buckets alone
        sets[10**7 + row] = {(10**7 + row // 2) * 100 + at for at in range(4)} | {
            -10 * row - at - 1 for at in range(10)
        }
    df = baskets(spark, {row: one | template for row, one in sets.items()})
    found, stages = run(find_removals, df, CROWDED, threshold=0.9, recall=0.5)
    assert found == run(find_removals, df, Limits(), threshold=0.9, recall=0.5)[0]
    assert "rare keys" in stages


@pytest.mark.parametrize(("find", "truth"), [GOALS[0], GOALS[2]], ids=["removals", "clusters"])
@pytest.mark.parametrize("drift", [0, 40], ids=["all like the first", "some are not"])
def test_a_huge_component_is_resolved_in_slices(spark, find, truth, drift):
    sets = {row: {*range(100), -row - 1} for row in range(300)}
    sets |= {300 + step: {*range(step, 100 + step)} for step in range(1, drift)}
    sets |= {400 + step: {*range(88), *range(1000, 1012), -step - 400} for step in range(drift // 4)}
    sets |= {500 + row: sets[row] for row in list(sets)[::7]}
    found, stages = run(find, baskets(spark, sets), SLICED, recall=1.0, num_bits=16)
    assert found == truth(sets, 0.8)
    assert stages.count("resolve") == (2 if drift else 1)


def test_near_copies_in_a_reference_are_sliced_too(spark):
    old, new = (
        {row: {*range(100), 1000 + row} for row in range(20)},
        {row: {*range(100), 1000 + row % 40} for row in range(300)},
    )
    new = {row: items | {-row - 1} for row, items in new.items()}
    request = Request(
        baskets(spark, new), "items", "id", Settings(recall=1.0), against=baskets(spark, old), limits=SLICED
    )
    best = {row: row % 40 if row % 40 < 20 else 0 for row in new}
    assert rows(find_removals(request).result) == {
        (row, to, brute.jaccard(new[row], old[to]), True) for row, to in best.items()
    }


@pytest.mark.classic
def test_kept_rows_are_not_shuffled_at_any_scale(spark, monkeypatch):
    monkeypatch.setattr(kept, "_hashed", lambda row_id: F.xxhash64(F.length(row_id.cast("string"))))  # many look alike
    df = texts(spark, [f"page {row // 3}" for row in range(90)]).repartition(2).localCheckpoint()
    found = find_removals(Request(df, "text", "id", Settings(), limits=SPREAD), with_rows=True).rows
    assert rows(found.kept().select("id")) == {(row,) for row in range(0, 90, 3)}
    assert "hashpartitioning" not in found.kept()._jdf.queryExecution().executedPlan().toString()
    assert rows(found.marked().select("id", "duplicate_of")) == {
        (row, row // 3 * 3 if row % 3 else None) for row in range(90)
    }


@pytest.mark.spark
@pytest.mark.parametrize("count", [900, 15_000], ids=["behind a filter", "too many for one"])
def test_past_a_lookups_limit_the_values_are_still_read_twice(spark, monkeypatch, count):
    reads, documents = [], Run.documents
    monkeypatch.setattr(Run, "documents", lambda *given: reads.append(1) or documents(*given))
    items = F.concat(F.sequence(F.expr("id div 3 * 20"), F.expr("id div 3 * 20 + 17")), F.array(-F.col("id") - 1))
    df = spark.range(0, count, 1, 2).select("id", items.alias("items"), F.lit("x").alias("a.b"))
    request = Request(df, "items", "id", Settings(recall=1.0), limits=Limits(broadcast_bytes=0, lookup_bytes=500))
    found = find_removals(request, with_rows=True).rows
    assert len(reads) == 1 and (found.sifter is not None) == (count == 900)
    assert sorted(found.kept().drop("items").collect()) == [(row, "x") for row in range(0, count, 3)]
    assert sorted(found.marked().select("id", "duplicate_of").collect()) == [
        (row, row // 3 * 3 if row % 3 else None) for row in range(count)
    ]


@pytest.mark.spark
@pytest.mark.parametrize(("count", "most_strangers"), [(4000, 0.04), (16_000, 0.45)])
def test_a_bloom_filter_passes_all_of_its_rows_and_few_others(spark, count, most_strangers):
    store = Store(engine_of(spark), Limits(lookup_bytes=4096, one_task_bytes=1000), lambda name: None)
    hashed = F.xxhash64("id")
    built = bloom.build(lookup.hashes_in(store, spark.range(count).select(hashed)), count)
    asked = spark.range(count + 10_000)
    passed, others = ({row["id"] for row in side(asked, hashed).collect()} for side in (built.matching, built.others))
    assert passed >= set(range(count)) and len(passed) < count + 10_000 * most_strangers
    assert others == set(range(count + 10_000)) - passed


@pytest.mark.spark
def test_a_lookup_tells_where_two_hashes_look_alike(spark):
    hashes = [(5 << 32 | 1, 7), (5 << 32 | 2, 8), (-(6 << 32), 9), (7 << 32 | 1, 3), (7 << 32 | 2, 3)]
    wanted = spark.createDataFrame(hashes, "hash long, value long")
    store = Store(engine_of(spark), Limits(), lambda name: None)
    table = lookup.build(flow.of_rows(store, lookup.LookupEntries, wanted), len(hashes))
    asked = wanted.select("hash").union(spark.range(1))
    found = dict(rows(table.joined(asked, F.col("hash"), "found")))
    assert [found[one] for one in (*dict(hashes), 0)] == [lookup.AMBIGUOUS, lookup.AMBIGUOUS, 9, 3, 3, None]


def test_a_template_is_taken_out_of_the_keys(spark):
    chance = random.Random(0)
    pages = [words(200, "menu") + words(60, f"p{page}") for page in range(300)]
    pages += [[*chance.choice(pages)[:-2], f"edit{number}"] for number in range(30)]
    values = [" ".join(page) for page in pages]
    found, stages = run(find_removals, texts(spark, values), Limits(bucket_rows=16))
    assert found == brute.removals(dict(enumerate(map(brute.shingles, values))), 0.8)
    assert "rare keys" in stages


def near_identical_pages(count):
    page, chance = words(300, "w"), random.Random(0)
    changed = (chance.randrange(300) for _ in range(count))
    values = [" ".join([*page[:at], str(row), *page[at + 1 :]]) for row, at in enumerate(changed)]
    return pa.table({"id": range(count), "text": values})


@pytest.mark.slow
def test_200_000_identical_pages_are_read_once(spark, monkeypatch):
    monkeypatch.setattr(Run, "documents", lambda *_: pytest.fail("the values were read again"))
    df = spark.range(200_000).select("id", F.lit(" ".join(words(300, "w"))).alias("text"))
    assert run(find_removals, df, Limits())[0] == {(row, 0, 1.0) for row in range(1, 200_000)}


@pytest.mark.slow
def test_200_000_pages_that_differ_by_a_word_are_resolved_once(spark, tmp_path):
    pq.write_table(near_identical_pages(200_000), tmp_path / "pages", row_group_size=20_000)
    found, stages = run(find_removals, spark.read.parquet(str(tmp_path / "pages")), Limits())
    assert {(row, keeper) for row, keeper, _ in found} == {(row, 0) for row in range(1, 200_000)}
    assert stages.count("resolve") == 1


@pytest.mark.parametrize(
    "page", [lambda row: "same", lambda row: " ".join([*words(99, "w"), str(row)])], ids=["identical", "near"]
)
def test_a_quadratic_listing_is_announced(spark, page):
    with pytest.warns(bcs.ManyPairsWarning, match="cluster of 200 .* about 19,900 pairs.*find_duplicates"):
        found, _ = run(find_pairs, texts(spark, map(page, range(200))), Limits(many_pairs=1000))
    assert len(found) == 19_900


def test_a_large_component_is_judged_by_its_pairs_and_not_by_its_rows(spark):
    chain = spark.range(2500).select("id", F.sequence("id", F.col("id") + 9).alias("text"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", bcs.ManyPairsWarning)
        found, _ = run(find_pairs, chain, Limits(many_pairs=20_000), recall=1.0)
    assert len(found) == 2499
    with pytest.warns(bcs.ManyPairsWarning, match=r"cluster of 1,001 .* about [45]\d\d,\d{3} pairs"):
        run(find_pairs, texts(spark, ["same"] * 1001), Limits(many_pairs=20_000))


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


def stars(spark, edges, one_task_edges):
    store = Store(engine_of(spark), Limits(one_task_edges=one_task_edges), lambda name: None)
    given = flow.of_rows(store, components.Edges, spark.createDataFrame(edges, components.EDGES))
    found = components.stars(store, given, len(edges), len({node for edge in edges for node in edge}))
    return rows(flow.read(found, components.Edges).rows(flow.tables, components.EDGES))


def test_components_in_rounds_on_a_shuffled_chain(spark):
    nodes = random.Random(0).sample(range(1000), 60)
    edges = [sorted(pair) for pair in zip(nodes, nodes[1:]) if nodes[30] not in pair]
    expected = {(root, node) for node, root in brute.components(nodes, edges).items() if root != node}
    assert stars(spark, edges, 20) == stars(spark, edges, 100) == expected


def test_edges_that_are_folded_in_a_few_at_a_time_give_the_same_components(monkeypatch):
    monkeypatch.setattr(components, "_EDGES_A_FOLD", 20)
    chance = random.Random(0)
    edges = [sorted(chance.sample(range(300), 2)) for _ in range(200)]
    pieces = [pa.table(list(zip(*edges[at : at + 7])), ["low", "high"]) for at in range(0, len(edges), 7)]
    (found,) = components._as_stars(pieces)
    roots = brute.components(range(300), edges)
    assert set(zip(*found.to_pydict().values())) == {(root, node) for node, root in roots.items() if root != node}


def test_components_fail_loudly_rather_than_stop_early(spark, monkeypatch):
    monkeypatch.setattr(components, "_MOST_ROUNDS", 1)
    with pytest.raises(RuntimeError, match="did not converge"):
        stars(spark, [(node, node + 1) for node in range(50)], 20)


@pytest.mark.slow
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_chain_of_100_000_rows_is_one_cluster_on_both_paths(spark, shuffled):
    ids = F.xxhash64("id") if shuffled else F.col("id")
    df = spark.range(100_000).select(ids.alias("id"), F.sequence("id", F.col("id") + 9).alias("items"))
    distributed, stages = run(find_clusters, df, Limits(one_task_edges=30_000, one_task_bytes=1 << 20), recall=1.0)
    assert stages.count("components") > 2
    assert len(distributed) == 100_000
    assert {cluster for _, cluster in distributed} == {min(distributed)[0]}
    assert distributed == run(find_clusters, df, Limits(), recall=1.0)[0]


@pytest.mark.spark
def test_no_null_array_goes_to_python(spark, monkeypatch):
    from pyspark.ml.linalg import Vectors

    sent, send = [], type(spark.range(0)).mapInArrow

    def spy(df, *arguments):
        arrays = [name for name in ("value.indices", "value.values") if name.split(".")[0] in df.columns]
        sent.extend(df.select(name).collect() for name in arrays)
        return send(df, *arguments)

    monkeypatch.setattr(type(spark.range(0)), "mapInArrow", spy)
    vectors = [(0, Vectors.dense([1] * 9)), (1, Vectors.dense([1] * 10)), (2, None)]
    assert rows(bcs.find_duplicates(spark.createDataFrame(vectors, ["id", "v"]), "v")) == {(1, 0, 0.9)}
    assert len(sent) == 4
    assert all(row[0] is not None for column in sent for row in column)


@pytest.mark.spark
def test_each_part_gets_a_partition_of_its_own(spark):
    names = spark.createDataFrame([(int(name),) for name in partitioning.partition_keys(13)], "part int")
    placed = names.repartition(13, "part").select("part", F.spark_partition_id())
    assert rows(placed) == {(int(name), place) for place, name in enumerate(partitioning.partition_keys(13))}


def test_repeated_ids_are_found_across_tasks(spark):
    df = texts(spark, map(str, range(50))).union(texts(spark, {7: "other"}))
    with pytest.raises(bcs.InputError, match="the id 7 is on 2 rows"):
        run(find_removals, df, SPREAD)

import json
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.corpus.settings import Settings
from spark_bcs.index import rows as batch_rows
from spark_bcs.index import sets
from tests import brute
from tests.brute import words
from tests.helpers import baskets, rows, texts

RELEASED = Path(__file__).parent / "released_indexes"
PAGE = " ".join(words(200, "é"))
OLD = {"a": PAGE, "b": "a short one", "c": None}
NEW = {"a": PAGE + " and more", "d": "A short one!", "e": "unlike any", "f": "unlike any"}


def check_matches(spark, index):
    found = {
        row.id: tuple(row)[1:]
        for row in bcs.find_duplicates(texts(spark, NEW, "string"), "text", against=index).collect()
    }
    score = 196 / 198 if index.settings["store_sets"] else pytest.approx(196 / 198, abs=0.005)
    assert found == {"a": ("a", score, True), "d": ("b", 1.0, True), "f": ("e", 1.0, False)}
    best = bcs.rank(index, texts(spark, NEW, "string"), "text", k=1, threshold=0.5).orderBy("query_id").collect()
    assert [tuple(row) for row in best] == [("a", "a", 1, score), ("d", "b", 1, 1.0)]


@pytest.mark.parametrize("name", ["v1-sketches", "v1-sets"])
def test_released_indexes_open_whole_and_take_appends(spark, tmp_path, name):
    """Never rewrite these fixtures: they stand for users' stored data."""
    index = bcs.SketchIndex.open(spark, shutil.copytree(RELEASED / name, tmp_path / name))
    assert index.batches == {"first": 3}
    assert index.append(texts(spark, {"z": "later"}, "string"), "text")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("default")
        for _ in range(2):
            check_matches(spark, index)
    assert [one.filename for one in said if one.category is bcs.EstimateWarning] == [__file__] * 4 * (
        name == "v1-sketches"
    )
    assert json.loads((tmp_path / name / "manifest.json").read_text())["version"] == 1


@pytest.fixture
def index(spark, tmp_path):
    return bcs.SketchIndex.build(texts(spark, OLD, "string"), "text", tmp_path / "my [index]", batch="first")


def test_a_new_index_without_sets_has_the_released_bytes(spark, tmp_path):
    bcs.SketchIndex.build(
        texts(spark, OLD, "string"), "text", tmp_path / "mine", store_sets=False, shingle="word:5", join_columns=True
    )
    stored = [spark.read.parquet(f"{root}/batches/*") for root in (RELEASED / "v1-sketches", tmp_path / "mine")]
    assert sorted(stored[0].collect()) == sorted(stored[1].collect())
    released = (RELEASED / "v1-sketches/manifest.json").read_text()
    assert (tmp_path / "mine/manifest.json").read_text() == released.replace('"version": 1', '"version": 2')


def test_an_index_is_exact_by_default(spark, index):
    assert index.settings["store_sets"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", bcs.EstimateWarning)
        check_matches(spark, index)


@pytest.mark.parametrize("bytes_a_place", [1, 1 << 30], ids=["by place", "whole files"])
def test_no_match_with_an_index_lies_below_the_threshold(spark, tmp_path, monkeypatch, bytes_a_place):
    monkeypatch.setattr(sets, "_BYTES_A_PLACE", bytes_a_place)
    old = {row: set(range(100 * row, 100 * row + 79 + row % 2)) for row in range(600)}
    new = {row + 1000: set(range(100 * row, 100 * row + 100)) for row in old}
    index = bcs.SketchIndex.build(baskets(spark, old).where("id < 300"), "items", tmp_path / "index")
    index.append(baskets(spark, old).where("id >= 300"), "items")
    found = rows(bcs.find_duplicates(baskets(spark, new), "items", against=index))
    assert found <= {(row + 1000, row, 0.8, True) for row in old if row % 2}
    assert len(found) >= 290


@pytest.mark.spark
def test_only_the_sets_that_are_needed_are_read(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(sets, "_BYTES_A_PLACE", 100_000)
    old = {row: range(1000 * row, 1000 * row + 900) for row in range(400)}
    stored = bcs.SketchIndex.build(baskets(spark, old).coalesce(1), "items", tmp_path / "index")._sketched(
        Settings(), by_bands=True
    )
    [file] = tmp_path.glob("index/batches/*/_sets/*.parquet")
    chunk, content = pq.read_metadata(file).row_group(0).column(2), bytearray(file.read_bytes())
    middle = chunk.data_page_offset + chunk.total_compressed_size // 2
    content[middle : middle + 40_000] = bytes(40_000)
    file.write_bytes(content)
    file.with_name(f".{file.name}.crc").unlink(missing_ok=True)
    places = np.array([row.place for row in stored.rows.where("id in (0, 1, 399)").collect()])
    assert rows(stored.sets.at(places).select("id")) == {(0,), (1,), (399,)}
    with pytest.raises(Exception, match=r"(?i)parquet"):
        stored.sets.every().select(F.sum(F.length("coded"))).collect()


def test_other_rows_under_a_name_that_is_taken_are_not_dropped_in_silence(spark, index):
    with warnings.catch_warnings():
        warnings.simplefilter("error", bcs.TakenBatchWarning)
        assert not index.append(texts(spark, OLD, "string").repartition(2), "text", batch="first")
    for other in ({**OLD, "b": "another text"}, {"x": PAGE, "b": OLD["b"], "c": None}, {}):
        with pytest.warns(bcs.TakenBatchWarning, match='batch "first" with other rows'):
            assert not index.append(texts(spark, other, "string"), "text", batch="first")
    assert index.batches == {"first": 3}


def test_a_batch_with_fewer_rows_than_were_written_is_refused(spark, tmp_path, index):
    file = next((tmp_path / "my [index]").glob("batches/*/*.parquet"))
    pq.write_table(pq.read_table(file).slice(1), file)
    file.with_name(f".{file.name}.crc").unlink(missing_ok=True)
    with pytest.raises(bcs.InputError, match="should have 6 rows, and 5 were read back"):
        bcs.find_duplicates(texts(spark, NEW, "string"), "text", against=index)


def test_an_index_is_not_rebuilt_over_its_own_input(spark, tmp_path, index):
    texts(spark, OLD, "string").write.parquet(str(tmp_path / "rows"))
    (tmp_path / "rows").rename(tmp_path / "my [index]/rows")
    df = spark.read.parquet(f"{tmp_path}/my*/rows/*.parquet")
    with pytest.raises(bcs.InputError, match="holds the input"):
        bcs.SketchIndex.build(df, "text", tmp_path / "my [index]", overwrite=True)
    assert df.count() == 3


def test_an_append_is_idempotent_by_name_and_a_retry_can_look_past_it(spark, index):
    batch = texts(spark, {"x": "fresh"}, "string")
    assert [index.append(batch, "text", batch="../1") for _ in range(2)] == [True, False]
    assert index.batches == {"first": 3, "../1": 1}
    assert bcs.deduplicate(batch, "text", against=index).count() == 0
    assert bcs.deduplicate(batch, "text", against=index.without("../1")).count() == 1


@pytest.mark.parametrize("at_once", [True, False], ids=["rename", "object store"])
def test_an_append_that_dies_leaves_the_index_as_it_was(spark, index, monkeypatch, at_once):
    batch, kind = texts(spark, {"x": "fresh"}, "string"), type(index._files)

    def dying(*given):
        raise KeyboardInterrupt

    monkeypatch.setattr(index._storage, "writes_in_place", not at_once)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(kind, "rename" if at_once else "create", dying)
        index.append(batch, "text", batch=1)
    assert index.batches == {"first": 3}
    assert index.append(batch, "text", batch=1)
    assert rows(bcs.similar_pairs(batch, "text", against=index)) == {("x", "x", 1.0, True)}


def test_appends_at_once(spark, index):
    def append(name):
        return index.append(texts(spark, {name: name}, "string"), "text", batch=name)

    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(append, ["p", "q", "q"])) == [False, True, True]
    assert index.batches == {"first": 3, "p": 1, "q": 1}


def test_a_batch_that_lands_while_its_twin_is_sketched_is_no_clash_of_ids(spark, index, monkeypatch):
    df, sketch_rows = texts(spark, {"q": "q"}, "string"), batch_rows.sketch_batch

    def overtaken(*arguments, **options):
        monkeypatch.undo()
        assert index.append(df, "text", batch="q")
        return sketch_rows(*arguments, **options)

    monkeypatch.setattr(batch_rows, "sketch_batch", overtaken)
    assert not index.append(df, "text", batch="q")
    assert index.batches == {"first": 3, "q": 1}
    assert index.without("q").without("first").batches == {}


def test_what_an_index_cannot_honour(spark, tmp_path, index):
    df, root = texts(spark, NEW, "string"), tmp_path / "my [index]"
    for options, message in [
        ({"shingle": "char:5"}, "shingle is 'char:5', and the index was built with 'text:5'"),
        ({"seed": 1}, "pass seed=0"),
        ({"threshold": 0.7}, "at threshold 0.7 finds 86.5"),
        ({"recall": 1.0, "threshold": 0.999}, "short of 1.0"),
    ]:
        with pytest.raises(bcs.InputError, match=message):
            bcs.find_duplicates(df, "text", against=index, **options)
    for call, message in [
        (lambda: index.append(df, "text"), "the id 'a' is in the index already"),
        (lambda: index.append(texts(spark, ["x"]), "text"), "ids are bigint and the index's are string"),
        (lambda: bcs.SketchIndex.build(df, "text", root), "already exists"),
        (lambda: bcs.SketchIndex.build(df, "text", tmp_path, overwrite=True), "already exists"),
        (lambda: bcs.SketchIndex.build(df, "text", tmp_path / "new", recall=1.0), "cannot give recall 1.0"),
        (lambda: bcs.SketchIndex.open(spark, tmp_path), "is no index"),
    ]:
        with pytest.raises(bcs.InputError, match=message):
            call()
    next(root.glob("batches/*/*.parquet")).unlink()
    with pytest.raises(bcs.InputError, match="has lost a file"):
        bcs.find_duplicates(df, "text", against=index)
    (root / "manifest.json").write_text(json.dumps({"format": "spark_bcs index", "version": 4}))
    with pytest.raises(bcs.InputError, match=r"format version 4.*upgrade"):
        bcs.SketchIndex.open(spark, root)


def reuters_batches(spark, corpora):
    df = spark.read.parquet(str(corpora / "reuters21578.parquet"))
    values = dict(map(tuple, df.collect()))
    ids = sorted(values)
    edges = [*ids[:: len(ids) // 5 + 1], "~"]
    return [df.where((F.col("id") >= low) & (F.col("id") < high)) for low, high in zip(edges, edges[1:])], values


def assert_justified_and_nearly_all(removed, values):
    gone = {row[0] for row in removed}
    for row, keeper, score, _ in removed:
        assert keeper not in gone
        assert score == brute.jaccard(brute.shingles(values[row]), brute.shingles(values[keeper])) >= 0.8
    assert len(removed) == len(gone) >= 0.99 * 466


@pytest.mark.slow
@pytest.mark.classic
@pytest.mark.thorough
def test_reuters_in_five_streamed_batches_across_a_crash(spark, corpora, tmp_path):
    batches, values = reuters_batches(spark, corpora)
    for batch in batches:
        batch.coalesce(1).write.mode("append").parquet(str(tmp_path / "in"))
    index = bcs.SketchIndex.build(batches[0].limit(0), "text", tmp_path / "index")
    removed, crashes = {}, [2]

    def handle(batch, number):
        found = bcs.find_duplicates(batch, "text", against=index.without(number))
        removed[number] = found.collect()
        index.append(batch.join(found, "id", "left_anti"), "text", batch=number)
        if number in crashes:
            crashes.remove(number)
            raise RuntimeError("a crash after the append, before the stream's commit")

    def run():
        stream = (
            spark.readStream.schema(batches[0].schema).option("maxFilesPerTrigger", 1).parquet(str(tmp_path / "in"))
        )
        writer = stream.writeStream.foreachBatch(handle).option("checkpointLocation", str(tmp_path / "progress"))
        writer.trigger(availableNow=True).start().awaitTermination()

    with pytest.raises(Exception, match="a crash after"):
        run()
    run()
    every = [row for found in removed.values() for row in found]
    assert_justified_and_nearly_all(every, values)
    assert sum(index.batches.values()) + len(every) == len(values)


@pytest.mark.slow
@pytest.mark.parametrize(("store_sets", "most"), [(False, 0.25), (True, 1.5)])
def test_the_size_of_an_index(spark, corpora, tmp_path, store_sets, most):
    df = spark.read.parquet(str(corpora / "20newsgroups.parquet"))
    bcs.SketchIndex.build(df, "text", tmp_path / "index", store_sets=store_sets)
    size = sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())
    assert size / df.agg(F.sum(F.octet_length("text"))).first()[0] <= most


@pytest.mark.slow
def test_half_of_reuters_against_a_default_index_of_the_other(spark, corpora, tmp_path):
    df = spark.read.parquet(str(corpora / "reuters21578.parquet"))
    values, is_old = dict(map(tuple, df.collect())), F.xxhash64("id") % 2 == 0
    index = bcs.SketchIndex.build(df.where(is_old), "text", tmp_path / "index")
    removed = bcs.find_duplicates(df.where(~is_old), "text", against=index).collect()
    assert sum(row.in_reference for row in removed) > 200
    for row, keeper, score, _ in removed:
        assert score == brute.jaccard(brute.shingles(values[row]), brute.shingles(values[keeper])) >= 0.8


@pytest.mark.classic
def test_an_index_of_one_batch_is_whole_behind_a_mount_table(spark, tmp_path):
    """viewfs prints every entry of a listing with the path null."""
    df = texts(spark, ["a"])
    bcs.SketchIndex.build(df, "text", tmp_path / "index", batch="only")
    spark.sparkContext._jsc.hadoopConfiguration().set("fs.viewfs.mounttable.indexes.link./disk", tmp_path.as_uri())
    index = bcs.SketchIndex.open(spark, "viewfs://indexes/disk/index")
    assert index.batches == {"only": 1}
    assert bcs.find_duplicates(df, "text", against=index).count() == 1

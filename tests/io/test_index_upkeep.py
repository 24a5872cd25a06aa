"""Removing rows from an index, dropping batches and compacting, against a dictionary that does the same."""

import itertools
import json
import random
import shutil
import warnings

import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from spark_bcs.corpus.settings import Settings
from spark_bcs.index import contents as index_contents
from spark_bcs.index import manifest, sets, upkeep
from spark_bcs.index.storage import Storage
from tests import brute
from tests.cli.conftest import command  # noqa: F401
from tests.helpers import baskets, contents, rows, texts
from tests.io.test_index import RELEASED, check_matches

DAYS = {"mon": {1: "a", 2: "b"}, "tue": {3: "c"}, "wed": {}}


@pytest.fixture(scope="module")
def built(spark, tmp_path_factory):
    path = tmp_path_factory.mktemp("built") / "index"
    index = bcs.SketchIndex.build(texts(spark, DAYS["mon"]), "text", path, batch="mon")
    for day in ("tue", "wed"):
        index.append(texts(spark, DAYS[day]), "text", batch=day)
    return path


@pytest.fixture
def index(spark, tmp_path, built):
    return bcs.SketchIndex.open(spark, shutil.copytree(built, tmp_path / "index"))


def ids(index):
    stored = index._sketched(Settings(), by_bands=True)
    assert rows(stored.rows.select("id")) == rows(stored.sets.every().select("id"))
    return {row for (row,) in rows(stored.rows.select("id"))}


@pytest.mark.parametrize("bytes_a_place", [1, 1 << 30], ids=["by place", "whole files"])
def test_an_aged_index_answers_as_its_living_rows_would(spark, tmp_path, monkeypatch, bytes_a_place):
    monkeypatch.setattr(sets, "_BYTES_A_PLACE", bytes_a_place)
    draw, living = random.Random(bytes_a_place), {}
    pages = [set(range(100 * page, 100 * page + 60)) for page in range(40)]
    queries = {1000 + number: page for number, page in enumerate(pages)}
    index = bcs.SketchIndex.build(baskets(spark, {}), "items", tmp_path / "index", batch="none")

    def held(batches):
        return {row: items for batch in batches.values() for row, items in batch.items()}

    def append(name):
        """Ids that were removed come back, with other sets."""
        free = draw.sample(sorted(set(range(30)) - set(held(living))), 8)
        living[name] = {row: set(draw.sample(sorted(draw.choice(pages)), 57)) for row in free}
        assert index.append(baskets(spark, living[name]), "items", batch=name)

    def remove():
        doomed = draw.sample(sorted(held(living)), 6)
        assert index.remove([*doomed, 99]) == 6
        living.update({name: {r: s for r, s in batch.items() if r not in doomed} for name, batch in living.items()})

    def check(hidden):
        assert index.batches == {"none": 0, **{name: len(batch) for name, batch in living.items()}}
        seen = held({name: batch for name, batch in living.items() if name != hidden})
        scores = {(query, row, brute.jaccard(queries[query], seen[row]), True) for query in queries for row in seen}
        found = bcs.similar_pairs(baskets(spark, queries), "items", against=index.without(hidden))
        assert rows(found) == {one for one in scores if one[2] >= 0.8} != set()

    for name in "abc":
        append(name)
    remove()
    append("d")
    check(hidden="none yet")
    index.compact(keep_hours=0)
    remove()
    assert index.drop("b") and living.pop("b") and not index.drop("b")
    append("b")
    check(hidden="c")
    index.compact(keep_hours=0)
    check(hidden="none yet")
    stored = spark.read.parquet(*map(str, tmp_path.glob("index/*/*/_sets/*.parquet")))
    assert sorted(row.id for row in stored.collect()) == sorted(held(living))
    assert len(list(tmp_path.rglob("*.parquet"))) == 2


def test_a_retry_is_recognised_after_a_removal_and_a_compaction(spark, index):
    index.remove(texts(spark, {1: "a"}))
    index.compact(keep_hours=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bcs.TakenBatchWarning)
        assert not any(index.append(texts(spark, DAYS[day]), "text", batch=day) for day in ("mon", "wed"))
    with pytest.warns(bcs.TakenBatchWarning):
        assert not index.append(texts(spark, {3: "other"}), "text", batch="tue")
    assert ids(index) == {2, 3} and ids(index.without("mon")) == {3}


def test_a_reader_keeps_what_it_began_with(spark, tmp_path, index, monkeypatch):
    reading = index._sketched(Settings(), by_bands=True)
    index.drop("tue")
    index.remove([1])
    index.compact()
    assert rows(reading.rows.select("id")) == rows(reading.sets.every().select("id")) == {(1,), (2,), (3,)}
    now = upkeep.time.time()
    monkeypatch.setattr(upkeep, "time", type("Tomorrow", (), {"time": lambda: now + 25 * 3600}))
    index.compact()
    assert {name.partition("/")[0] for name in contents(tmp_path / "index")} == {"manifest.json", "changes", "merged"}
    assert ids(index) == {2}


def test_a_change_that_dies_is_no_change_and_its_files_go_in_time(tmp_path, index, monkeypatch):
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Storage, "commit_change", lambda *given: 1 / 0)
        patch.setattr(index_contents, "time", type("LongAgo", (), {"time": lambda: 1e9}))
        for change in (lambda: index.remove([1]), index.compact, lambda: index.drop("mon")):
            with pytest.raises(ZeroDivisionError):
                change()
    assert ids(index) == {1, 2, 3} and before.items() < contents(tmp_path).items()
    index.compact()
    assert not list(tmp_path.glob("index/*/1000000000-*")) and ids(index) == {1, 2, 3}


def test_changes_at_once_all_count(spark, tmp_path, index, monkeypatch):
    other, commit = bcs.SketchIndex.open(spark, tmp_path / "index"), Storage.commit_change

    def overtaken(*given):
        monkeypatch.undo()
        other.remove([2])
        other.append(texts(spark, {4: "d"}), "text", batch="thu")
        commit(*given)

    monkeypatch.setattr(Storage, "commit_change", overtaken)
    index.compact(keep_hours=0)
    assert ids(other) == {1, 3, 4} and other.batches == {"mon": 1, "tue": 1, "wed": 0, "thu": 1}
    assert len(list(tmp_path.glob("index/merged/*"))) == 1


def test_large_batches_are_rewritten_only_for_their_removed_rows(tmp_path, index, monkeypatch):
    monkeypatch.setattr(upkeep, "FILE_BYTES", 300)
    before = contents(tmp_path)
    index.remove([3])
    index.compact(keep_hours=0)
    untouched = [json.loads(content)["name"] for name, content in contents(tmp_path).items() if name.endswith("h.json")]
    assert "mon" in untouched and "tue" not in untouched and ids(index) == {1, 2}
    assert all(before[name] == content for name, content in contents(tmp_path).items() if "batches/" in name)


@pytest.mark.filterwarnings("ignore::spark_bcs.EstimateWarning")
@pytest.mark.parametrize("name", ["v1-sketches", "v1-sets"])
def test_format_1_is_upgraded_only_on_request(spark, tmp_path, name):
    index = bcs.SketchIndex.open(spark, shutil.copytree(RELEASED / name, tmp_path / name))
    for change in (index.compact, lambda: index.remove(["a"]), lambda: index.drop("first")):
        with pytest.raises(bcs.InputError, match=r"has format 1.*upgrade"):
            change()
    assert contents(tmp_path / name) == contents(RELEASED / name)
    assert [index.upgrade(), index.upgrade()] == [True, False]
    index = bcs.SketchIndex.open(spark, tmp_path / name)
    index.append(texts(spark, {"z": "unlike any"}, "string"), "text", batch="later")
    assert index.remove(["z"]) == 1
    index.compact(keep_hours=0)
    assert index.batches == {"first": 3, "later": 0}
    check_matches(spark, index)
    assert "inline_sets" not in (tmp_path / name / "manifest.json").read_text()
    assert not any("elements" in pq.read_schema(file).names for file in (tmp_path / name).rglob("*.parquet"))


@pytest.mark.parametrize(("owner", "step", "calls"), [(Storage, "commit_change", 0), (manifest, "replace", 1)])
def test_an_upgrade_that_is_killed_leaves_a_whole_index(spark, tmp_path, monkeypatch, owner, step, calls):
    def killed(*given):
        if next(count) == calls:
            raise KeyboardInterrupt
        return original(*given)

    root, original, count = tmp_path / "index", getattr(owner, step), itertools.count()
    stale = bcs.SketchIndex.open(spark, shutil.copytree(RELEASED / "v1-sets", root))
    monkeypatch.setattr(owner, step, killed)
    with pytest.raises(KeyboardInterrupt):
        bcs.SketchIndex.open(spark, root).upgrade()
    index = bcs.SketchIndex.open(spark, root)
    check_matches(spark, index)
    assert index.remove(["none"]) == 0 and index.upgrade()

    late = texts(spark, {"z": "came late"}, "string")
    assert stale.append(late, "text", batch="late")
    for _ in range(2):
        check_matches(spark, index)
        assert rows(bcs.find_duplicates(late, "text", against=index)) == {("z", "z", 1.0, True)}
        index.upgrade()
    assert index.batches == {"first": 3, "late": 1} and not index.upgrade()


def test_what_upkeep_refuses(spark, index):
    for call, message in [
        (lambda: index.drop("sun"), 'no batch "sun"; it has 3, such as: mon, tue, wed'),
        (lambda: index.remove("12"), "give a list of ids"),
        (lambda: index.remove(["1"]), "the id '1' is no bigint"),
        (lambda: index.remove([1, None]), "the id None is no bigint"),
        (lambda: index.remove(texts(spark, {"1": "a"}, "string")), "ids are string and the index's are bigint"),
        (lambda: index.compact(keep_hours=-1), "from 0 up"),
    ]:
        with pytest.raises(bcs.InputError, match=message):
            call()
    assert index.remove([]) == 0


def test_upkeep_by_the_command(command, tmp_path, index):  # noqa: F811
    (tmp_path / "gone.txt").write_text("1\n\n77\n")
    (tmp_path / "odd.csv").write_text("id,why\none,asked\n")
    for flags, message in [
        ("@index", "required: INDEX"),
        ("@notes.jsonl @index --compact", "give INDEX alone"),
        ("@index --drop mon --keep-hours 0", "goes with --compact"),
        ("@index --remove @odd.csv --drop mon", "'one' is no whole number"),
        ("@nowhere --compact", "is no index"),
    ]:
        assert message in command("index", flags, status=2).err
    said = command("index @index --upgrade --drop tue --remove @gone.txt --compact --keep-hours 0").out
    assert [line.split() for line in said.splitlines()[:3]] == [
        ["dropped", "1"],
        ["removed", "1"],
        ["in", "index", "1"],
    ]
    assert ids(index) == {2}

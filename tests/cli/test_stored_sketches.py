"""The output of `compress` as the input of the other commands."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from tests.sketches import truth

SETS = {row: items for row, items in truth.mixed_sets(2).items() if len(items or ()) < 600}


def listed(folder):
    return set(zip(*pq.read_table(folder).to_pydict().values()))


@pytest.fixture
def sketches(command, tmp_path):
    pq.write_table(pa.table({"id": list(SETS), "items": list(SETS.values())}), tmp_path / "sets.parquet")
    command("compress @sets.parquet @sketches")
    return dict(sorted(listed(tmp_path / "sketches")))


def test_each_command_takes_them_and_says_that_its_scores_are_estimates(command, tmp_path, sketches):
    pairs = truth.pairs(sketches, 0.8)
    removals = truth.removals(pairs, sketches)
    for name in ("dedup", "pairs", "cluster", "split", "sweep"):
        assert "estimates from sketches of 1,024 bits" in command(f"{name} @sketches @{name} --recall 1").out
    assert listed(tmp_path / "pairs") == pairs and listed(tmp_path / "dedup/removed") == removals
    assert listed(tmp_path / "dedup/kept") == {
        one for one in sketches.items() if one[0] not in {r[0] for r in removals}
    }
    assert "standard error of up to" in (tmp_path / "dedup/report.html").read_text()
    assert "The scores are estimates" in command(f"why @dedup {min(removals)[0]}").out
    assert "standard error of up to" in command("rank @sketches @rank --threshold 0.8").out
    assert {(a, b, score) for a, b, _, score in listed(tmp_path / "rank") if a < b} == pairs


@pytest.mark.parametrize("kind", ["jsonl", "csv"])
def test_also_from_text_formats(command, tmp_path, sketches, kind):
    command(f"compress @sets.parquet @as-text --output-format {kind}")
    command("dedup @as-text @out --recall 1 --audit 50")
    found = {(int(row), int(other), score) for row, other, score in listed(tmp_path / "out/removed")}
    assert found == truth.removals(truth.pairs(sketches, 0.8), sketches)
    assert json.loads((tmp_path / "out/report.json").read_text())["audit"]["missed"] == 0


def test_indexes_references_and_a_mix(command, tmp_path, sketches):
    filled = sum(bool(items) for items in SETS.values())
    for name in ("one", "other"):
        assert "no sets" not in command(f"index @sketches @{name} --append").err
    for words in ("--against @one", "--against @one --against @other --against @sketches"):
        command(f"dedup @sketches @out --overwrite {words}")
        assert len(listed(tmp_path / "out/removed")) == filled
    command("mix @mixed", [f"--source={name}={tmp_path}/sketches" for name in "ab"])
    assert len(listed(tmp_path / "mixed/kept/b")) == len(SETS) - filled


@pytest.mark.parametrize(
    "words",
    ["dedup @sketches @out --shingle word:3", "split @sketches @out --shingle word:5", "compress @sketches @out"],
)
def test_what_needs_the_sets_is_refused(command, tmp_path, sketches, words):
    assert "holds sketches, and" in command(words, status=2).err and not (tmp_path / "out").exists()


def test_the_length_that_plan_recommends_is_not_too_short(command, tmp_path, sketches):
    num_bits = int(command("plan @sets.parquet").out.partition("num_bits=")[2].partition(",")[0])
    largest = max(len(set(items or ())) for items in SETS.values())
    assert bcs.theory.estimate_error(largest, 0.8, num_bits) <= 0.015 and num_bits <= 8 * largest


def test_a_bucket_map_lies_beside_its_sketches(spark, command, tmp_path, sketches):
    table, path = bcs.BucketMap.random(10_000, 1024), f"{(tmp_path / 'sketches').as_uri()}/_bucket_map.npz"
    table.save(path)
    assert bcs.BucketMap.load(path) == table
    command("compress @sets.parquet @mapped --bucket-map", [path])
    for name in ("sketches", "mapped"):
        command(f"pairs @{name} @{name}-pairs --recall 1")
    assert listed(tmp_path / "mapped-pairs") == listed(tmp_path / "sketches-pairs")
    command("compress @sets.parquet @sketches --overwrite --bucket-map", [path], status=2)
    assert bcs.BucketMap.load(path) == table
    with pytest.raises(bcs.InputError, match="is a folder"):
        table.save(tmp_path / "sketches")

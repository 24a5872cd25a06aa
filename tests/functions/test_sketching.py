import pickle

import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.engine.sessions import engine_of
from spark_bcs.kernels.text import fields
from tests import brute
from tests.helpers import configured, texts


def values(spark, rows, kind, column):
    df = spark.createDataFrame(list(enumerate(rows)), f"at long, v {kind}" if kind else ["at", "v"]).coalesce(1)
    found = sorted(df.select("at", column).collect(), key=lambda row: row[0])
    return [bytes(value) if isinstance(value, bytearray) else value for _, value in found]


def test_golden_bytes(spark):
    """Format version 1. Stored sketches depend on these: never edit them."""
    df = spark.createDataFrame([([1, 2, 3, -1, 2**62], ["a", "é"], "The quick brown fox, 狐!")], ["n", "s", "t"])
    sketches = [
        bcs.compress("n", num_bits=64),
        bcs.compress("n", num_bits=21, seed=7),
        bcs.compress("s", num_bits=16),
        bcs.compress(bcs.shingles("t", shingle="word:2"), num_bits=32),
        bcs.compress(F.array(F.lit(0), F.lit(2)), bucket_map=bcs.BucketMap([9, 3, 1], 10)),
    ]
    assert [bytes(one).hex() for one in df.select(*sketches).first()] == [
        "01009b74a8516a8940000000050000000100100008008002",
        "0100da211e6a663b1500000005000000404400",
        "01009b74a8516a8910000000020000004040",
        "01009b74a8516a89200000000400000040008110",
        "01014be74d64a85f0a000000020000000202",
    ]


def test_golden_signs(spark):
    """The table in docs/format.md. Stored indexes depend on these: never edit them."""
    golden = {
        "2x + 3": 0xAF6A9E73A698E133,
        "2x - 3": 0x201A2EB49B4237CB,
        "C++": 0x9986607E79299FCF,
        "\u22125 °C, or 23.5%!": 0x1FC4BB6D748007E0,
        "Hello, world.": 0xC797DB92C7882F70,
    }
    found = values(spark, golden, "string", bcs.shingles("v", shingle="text:5"))
    assert [[one % 2**64 for one in row] for row in found] == [[one] for one in golden.values()]


def test_golden_tags():
    assert [fields.tag_of(0, name, must_be_equal=False) for name in ("", "user", "Tool calls")] == [0, 44178, 29734]
    assert [fields.tag_of(1, "", must_be_equal=True), fields.tag_of(0, "system", must_be_equal=True)] == [3, 8983]


@pytest.mark.parametrize("num_bits", [1, 1000])
def test_null_elements_and_repeats_change_nothing(spark, num_bits):
    large = [2**53 + 1, -(2**63), 2**63 - 1]
    rows = [large, [None, *large, large[0]], [None], [], None, [5, None]]
    expected = [
        None
        if row is None
        else brute.parity_bits(brute.as_set(row), lambda x: brute.hashed_bucket(x, num_bits, 0), num_bits)
        for row in rows
    ]
    assert values(spark, rows, "array<long>", bcs.bits(bcs.compress("v", num_bits=num_bits))) == expected


def test_all_kinds_of_index_sets_give_the_same_sketch(spark):
    column = bcs.compress("v")
    expected = values(spark, [[1, 3], [], None], "array<long>", column)
    for kind in ("tinyint", "int"):
        assert values(spark, [[3, None, 1], [None], None], f"array<{kind}>", column) == expected
    for vector in (Vectors.sparse(9, [1, 3, 4], [2.0, -1.0, 0.0]), Vectors.dense([0, 1, 0, 0.5])):
        assert values(spark, [vector, Vectors.sparse(3, [], []), None], None, column) == expected


def test_batches_of_nothing_but_nulls_or_empty_sets(spark):
    with configured(spark, execution_arrow_maxRecordsPerBatch=1):
        found = values(spark, [None, [], [None], ["a"]], "array<string>", F.length(bcs.compress("v", num_bits=8)))
        assert found == [None, 17, 17, 17]
        assert values(spark, [None, ""], "string", bcs.shingles("v")) == [None, []]


def test_shingles_are_the_documented_hashes(spark):
    found = texts(spark, ["A b, a B c"]).select(bcs.shingles(F.col("text"), shingle="word:2")).first()[0]
    assert [one % 2**64 for one in found] == [brute.shingle_hash(pair) for pair in ("ab", "ba", "bc")]


def test_one_batch_with_a_null_element_among_many(spark):
    sets = [[2**62 + row, row, *[None] * (row == 5)] if row % 4 else None for row in range(12)]
    sketch = bcs.compress("v", num_bits=64)
    with configured(spark, execution_arrow_maxRecordsPerBatch=3):
        found = values(spark, sets, "array<long>", sketch)
        assert found == values(spark, [row and row[:2] for row in sets], "array<long>", sketch)
        empty = bcs.compress(F.array().cast("array<int>"), num_bits=64)
        grown = bcs.update_sketch(F.when(F.col("v").isNotNull(), empty), added="v")
        assert values(spark, sets, "array<long>", grown) == found


@pytest.mark.parametrize("sketch", [bcs.compress, bcs.minhash])
def test_shingles_give_one_sketch_whether_stored_or_passed_straight_on(spark, sketch):
    df = texts(spark, [None, "", "🙂", *(" ".join(brute.words(40_000, tag)) for tag in "abc"), "a b"]).coalesce(1)
    stored = df.select(bcs.shingles("text", shingle="word:2").alias("items")).localCheckpoint()
    straight = df.select(sketch(bcs.shingles("text", shingle="word:2")))
    assert straight.collect() == stored.select(sketch("items")).collect()
    assert straight.columns == [f"{sketch.__name__}(shingles(text))"]


def test_the_default_name_is_short(spark):
    df = spark.createDataFrame([([1],)], "items array<long>")
    assert df.select(bcs.compress("items"), bcs.compress(F.col("items"))).columns == ["compress(items)"] * 2


def test_a_random_map_gives_the_bits_of_its_seed(spark):
    table = bcs.BucketMap.random(100, 50, seed=4)
    columns = [bcs.compress("v", bucket_map=table), bcs.compress("v", num_bits=50, seed=4)]
    same = bcs.bits(columns[0]) == bcs.bits(columns[1])
    assert values(spark, [list(range(0, 100, 3))], "array<int>", same) == [True]


def test_a_map_is_broadcast_once(spark, monkeypatch):
    shared, share = [], engine_of(spark).broadcast_for_good
    monkeypatch.setattr(engine_of(spark), "broadcast_for_good", lambda *given: shared.append(given) or share(*given))
    table = bcs.BucketMap.random(100, 50)
    both = bcs.hamming(bcs.compress("v", bucket_map=table), bcs.compress("v", bucket_map=table))
    assert values(spark, [[1]], "array<int>", both) == [0]
    assert len(shared) == 1


def test_a_map_survives_saving_and_pickling(tmp_path):
    table = bcs.BucketMap.random(1000, 77, seed=1)
    table.save(tmp_path / "map")
    assert bcs.BucketMap.load(tmp_path / "map") == table == pickle.loads(pickle.dumps(table))
    assert table != bcs.BucketMap.random(1000, 77, seed=2)
    (tmp_path / "map").write_bytes((tmp_path / "map").read_bytes()[:100])
    with pytest.raises(bcs.InputError, match="not a whole bucket map"):
        bcs.BucketMap.load(tmp_path / "map")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bcs.BucketMap([0, 4], 4), r"buckets\[1\] is 4"),
        (lambda: bcs.BucketMap([0.5], 4), "integers"),
        (lambda: bcs.BucketMap.random(0, 4), "dimension is 0"),
        (lambda: bcs.compress("v", num_bits=0), "num_bits is 0"),
        (lambda: bcs.compress("v", seed=1.5), "seed is 1.5"),
        (lambda: bcs.compress("v", num_bits=8, bucket_map=bcs.BucketMap([0], 4)), "the map has 4"),
    ],
)
def test_bad_options(spark, call, message):
    with pytest.raises(bcs.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("row", "kind", "table", "message"),
    [
        ([7], "array<int>", [0, 1], "index 7 is outside the bucket map"),
        (["a"], "array<string>", [0], "found strings"),
        ([1.5], "array<double>", None, "must be integers or strings; found double"),
        ("text", "string", None, "must be an array of integers or strings"),
    ],
)
def test_bad_values(spark, row, kind, table, message):
    with pytest.raises(Exception, match=message):
        values(spark, [row], kind, bcs.compress("v", bucket_map=table and bcs.BucketMap(table, 2)))

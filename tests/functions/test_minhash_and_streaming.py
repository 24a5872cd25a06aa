import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.kernels import backend, minhash, sketches
from spark_bcs.kernels.ragged import Ragged
from tests import brute
from tests.helpers import baskets, lists, ragged


def pairs_at(shared, own, trials=3000):
    elements = np.arange(trials * (shared + 2 * own), dtype=np.uint64).reshape(trials, -1)
    return Ragged.of_matrix(elements[:, : shared + own].copy()), Ragged.of_matrix(elements[:, own:].copy())


@pytest.mark.parametrize("b", [1, 4, 32])
@pytest.mark.parametrize(("shared", "own"), [(2, 1), (100, 50)])
def test_minhash_has_the_mean_and_variance_of_independent_permutations(b, shared, own):
    left, right = (minhash.packed(minhash.signatures(side, 128, 0), b) for side in pairs_at(shared, own))
    estimates = minhash.estimate(minhash.differing_values(left, right, b), 128, minhash.chance_of_agreeing(b))
    agreement = 0.5 + 0.5 * 2.0**-b
    assert estimates.mean() == pytest.approx(0.5, abs=0.005)
    assert estimates.std() == pytest.approx((agreement * (1 - agreement) / 128) ** 0.5 / (1 - 2.0**-b), rel=0.06)


def test_minhash_values_are_as_documented():
    key, elements = brute.key(9, 5), [3, 2**63, 77]
    words = [brute.key(key, place) for place in range(3)]
    minima = [min((brute.mix(x ^ key) * (word >> 32 | 1) + word) % 2**32 for x in elements) for word in words]
    signatures = minhash.signatures(ragged([elements]), 3, 9)
    assert signatures.tolist() == [minima]
    four_bits = sum(brute.mix(value | place << 32) >> 60 << 4 * place for place, value in enumerate(minima))
    assert lists(minhash.packed(signatures, 4)) == [[four_bits]]


@pytest.mark.parametrize(("size", "threshold", "error"), [(90, 0.8, 0.02), (900, 0.8, 0.005), (300, 0.5, 0.02)])
def test_recommended_bits_give_the_error_asked_for(size, threshold, error):
    shared, bits = round(2 * size * threshold / (1 + threshold)), bcs.recommended_bits(size, threshold, error)
    sets, rows = Ragged.joined(pairs_at(shared, size - shared)), np.arange(3000)
    differing = backend().differing_bits(*sketches.by_hash(sets, bits, 0), rows, rows + 3000)
    spread = sketches.estimate(sets.lengths[rows], sets.lengths[rows + 3000], differing, bits).std()
    assert spread == pytest.approx(bcs.theory.estimate_error(size, threshold, bits), rel=0.1)
    assert bcs.theory.estimate_error(size, threshold, bits) <= error
    assert bits == 64 or bcs.theory.estimate_error(size, threshold, bits - 64) > error


def test_each_measure_refuses_the_other_kind_of_sketch(spark):
    df = baskets(spark, {1: [1]})
    for measure, a, b, message in [
        (bcs.hamming, bcs.minhash, bcs.minhash, "use minhash_jaccard"),
        (bcs.minhash_jaccard, bcs.compress, bcs.compress, "use estimate_jaccard"),
        (
            bcs.minhash_jaccard,
            lambda c: bcs.minhash(c, num_hashes=4),
            bcs.bbit_minhash,
            "32-bit MinHash .* 1-bit MinHash",
        ),
    ]:
        with pytest.raises(Exception, match=message):
            df.select(measure(a("items"), b("items"))).collect()


@pytest.mark.parametrize("options", [{"seed": 3}, {"bucket_map": bcs.BucketMap.random(99, 70)}], ids=["seed", "map"])
def test_an_update_equals_the_sketch_of_the_changed_set(spark, options):
    data = [([1, 2], [3, 3, None], [1], [2, 3]), ([], None, [], []), (None, [1], None, None), ([4], [], [4], [])]
    df = spark.createDataFrame(data, "old array<long>, plus array<long>, minus array<long>, new array<long>").coalesce(
        1
    )
    old, new = (bcs.compress(name, num_bits=70, **options) for name in ("old", "new"))
    found = df.select(bcs.update_sketch(old, added="plus", removed="minus", **options), new).collect()
    assert [row[0] for row in found] == [row[1] for row in found]


@pytest.mark.parametrize(
    ("options", "message"), [({"seed": 1}, "same seed"), ({"removed": "more"}, "with -1 elements")]
)
def test_impossible_updates(spark, options, message):
    df = spark.createDataFrame([([1], [1, 2])], ["items", "more"])
    with pytest.raises(Exception, match=message):
        df.select(bcs.update_sketch(bcs.compress("items"), **options)).collect()


@pytest.mark.spark
def test_sketches_in_structured_streaming(spark, tmp_path):
    for batch in ([(1, 5), (2, 5), (1, 6)], [(1, 5), (1, 7)]):
        spark.createDataFrame(batch, "id long, item long").coalesce(1).write.mode("append").parquet(
            str(tmp_path / "in")
        )
    stream = spark.readStream.schema("id long, item long").option("maxFilesPerTrigger", 1).parquet(str(tmp_path / "in"))

    def run(df, name, mode):
        writer = df.writeStream.format("memory").queryName(name).outputMode(mode).trigger(availableNow=True)
        writer.option("checkpointLocation", str(tmp_path / name)).start().awaitTermination()
        return sorted(spark.table(name).collect())

    expected = baskets(spark, {1: [5, 6, 7], 2: [5]}).select("id", bcs.compress("items"))
    assert run(stream.groupBy("id").agg(bcs.compress_agg("item").alias("s")), "whole", "complete") == sorted(
        expected.collect()
    )
    each = ["id", bcs.compress(F.array("item")).alias("s")]
    assert run(stream.select(*each), "each", "append") == sorted(
        spark.read.parquet(str(tmp_path / "in")).select(*each).collect()
    )


def test_sql_gives_what_the_column_functions_give(spark):
    table = bcs.BucketMap.random(9, 20)
    bcs.register(spark)
    bcs.register(spark, prefix="mapped_", bucket_map=table)
    df = spark.createDataFrame([("a b c", [1, 2, None])], "t string, v array<long>")
    same = {
        "bcs_compress(bcs_shingles(t, 'word:2'), 99, 4)": bcs.compress(
            bcs.shingles("t", shingle="word:2"), num_bits=99, seed=4
        ),
        "bcs_bits(mapped_compress(v))": bcs.bits(bcs.compress("v", bucket_map=table)),
        "bcs_bbit_minhash(v, 16, 2)": bcs.bbit_minhash("v", num_hashes=16, b=2),
        "bcs_minhash_jaccard(bcs_minhash(v), bcs_minhash(array(2, 1)))": F.lit(1.0),
    }
    assert tuple(df.selectExpr(*same).first()) == tuple(df.select(*same.values()).first())

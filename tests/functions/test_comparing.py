import math

import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs

MEASURES = [bcs.hamming, bcs.inner_product, bcs.jaccard, bcs.estimate_jaccard, bcs.jaccard_upper_bound]


def measured(spark, pairs, num_bits):
    df = spark.createDataFrame(pairs, "a array<int>, b array<int>").coalesce(1)
    df = df.select(*(bcs.compress(name, num_bits=num_bits).alias(name) for name in "ab"))
    return df.select(bcs.bits("a"), bcs.bits("b"), *(measure("a", F.col("b")) for measure in MEASURES)).collect()


def test_the_measures_follow_their_formulas(spark):
    [found] = measured(spark, [(list(range(100)), list(range(20, 130)))], 300)
    a, b = (int.from_bytes(bits, "little") for bits in found[:2])
    differing, both, either = (bin(word).count("1") for word in (a ^ b, a & b, a | b))
    distance = math.log(1 - 2 * differing / 300) / math.log(1 - 2 / 300)
    estimate, bound = (210 - distance) / (210 + distance), (210 - differing) / (210 + differing)
    assert found[2:] == (differing, both, both / either, pytest.approx(estimate), bound)


def test_nulls_empty_sets_and_saturation(spark):
    found = measured(spark, [(None, [1]), ([1], None), ([], []), ([1], [1]), ([1, 2, 3], [1, 2])], 1)
    assert [row[2:] for row in found] == [
        (None,) * 5,
        (None,) * 5,
        (0, 0, 0.0, 0.0, 0.0),
        (0, 1, 1.0, 1.0, 1.0),
        (1, 0, 0.0, 0.0, 4 / 6),
    ]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: bcs.compress("v", num_bits=32), "a sketch of 64 bits with one of 32 bits"),
        (lambda: bcs.compress("v", num_bits=64, seed=1), "made with a seed .* with one made with a seed"),
        (lambda: bcs.compress("v", bucket_map=bcs.BucketMap.random(9, 64)), "one made with a bucket map"),
        (lambda: bcs.bits(bcs.compress("v")), "128 bytes .* is not a whole sketch"),
        (lambda: F.col("v"), "expected a sketch"),
    ],
)
def test_sketches_that_do_not_belong_together(spark, other, message):
    df = spark.range(1).select(F.array(F.lit(1)).alias("v"))
    with pytest.raises(Exception, match=message):
        df.select(bcs.hamming(bcs.compress("v", num_bits=64), other())).collect()

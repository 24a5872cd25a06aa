from types import SimpleNamespace

import pytest

import spark_bcs as bcs
from tests.sketches import truth

SKETCHERS = {
    "64 bits": lambda: bcs.compress("items", num_bits=64),
    "300 bits": lambda: bcs.compress("items", num_bits=300, seed=7),
    "4096 bits": lambda: bcs.compress("items", num_bits=4096),
    "a bucket map": lambda: bcs.compress("items", bucket_map=bcs.BucketMap([one % 500 for one in range(10_000)], 500)),
    "minhash": lambda: bcs.minhash("items"),
    "1-bit minhash": lambda: bcs.bbit_minhash("items", num_hashes=300),
    "4-bit minhash": lambda: bcs.bbit_minhash("items", num_hashes=1024, b=4),
}


@pytest.fixture(scope="session")
def stored(spark):
    """By a name in SKETCHERS: the sketches of `truth.mixed_sets`, as a DataFrame and by id, and their pairs at 0.8."""
    made = {}

    def sketched(name):
        if name not in made:
            sets = spark.createDataFrame(list(truth.mixed_sets(1).items()), "id long, items array<int>")
            sketches = {row: one and bytes(one) for row, one in sets.select("id", SKETCHERS[name]()).collect()}
            df = spark.createDataFrame(list(sketches.items()), "id long, sketch binary")
            made[name] = SimpleNamespace(df=df, sketches=sketches, pairs=truth.pairs(sketches, 0.8))
        return made[name]

    return sketched

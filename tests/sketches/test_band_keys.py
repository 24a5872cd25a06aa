"""The keys of stored sketches: as kernels, as a column function, and in the SQL recipe."""

import re
from pathlib import Path

import numpy as np
import pytest

import spark_bcs as bcs
from spark_bcs.kernels import layout, minhash, sketches
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.stored import screens
from spark_bcs.kernels.stored.kinds import SketchKind
from spark_bcs.kernels.stored.recipe import StoredRecipe
from tests.helpers import rows
from tests.sketches import truth

PAIRS = 2000


def planted(kind, sizes, shared):
    """Both sides' sketches, for pairs of sets with those sizes and so many elements in common."""
    elements = np.random.default_rng(sizes).integers(2**63, size=(PAIRS, sum(sizes) - shared), dtype=np.uint64)
    for side in (elements[:, : sizes[0]], elements[:, -sizes[1] :]):
        sets = Ragged.of_matrix(np.ascontiguousarray(side))
        if kind.value_bits:
            words = minhash.packed(minhash.signatures(sets, kind.num_hashes, 0), kind.value_bits)
        else:
            words = sketches.by_hash(sets, kind.num_bits, 0)
        yield layout.encode(words, sets.lengths, kind.num_bits, kind.identity).to_binary()


def keys_with_screens(recipe, stored):
    decoded = recipe.kind.decoded(stored)
    keyed = recipe.keyed(Ragged.of_matrix(decoded.words).to_binary(), decoded.sizes)
    keys, beside = (keyed.get(name, keyed["keys"]).to_pylist() for name in ("keys", "screens"))
    found = [dict(zip(*(np.frombuffer(one, np.uint64).tolist() for one in both))) for both in zip(keys, beside)]
    return found if "screens" in keyed else [dict.fromkeys(one, 0) for one in found]


def meet(first, second):
    return any(
        bin((first[key] ^ second[key]) % 2**screens.SAMPLED_BITS).count("1")
        <= min(first[key], second[key]) >> screens.SAMPLED_BITS
        for key in first.keys() & second.keys()
    )


@pytest.mark.parametrize("recall", [0.99, 1.0])
@pytest.mark.parametrize(
    ("scheme", "num_bits", "threshold", "sizes", "shared"),
    [
        (0, 64, 0.8, (4, 5), 4),
        (0, 64, 0.8, (45, 45), 40),
        (0, 64, 0.8, (80, 100), 80),
        (0, 300, 0.5, (6, 11), 6),
        (0, 300, 0.5, (90, 90), 60),
        (0, 1024, 0.8, (10, 10), 9),
        (0, 1024, 0.8, (240, 300), 240),
        (0, 1024, 0.8, (1350, 1350), 1200),
        (0, 1024, 0.95, (760, 800), 760),
        (0, 4096, 0.3, (30, 100), 30),
        (96, 64 * 32, 0.8, (90, 90), 80),
        (96, 128 * 32, 0.5, (90, 90), 60),
        (65, 1024, 0.8, (90, 90), 80),
    ],
)
def test_pairs_at_the_threshold_meet_as_often_as_recall_says(scheme, num_bits, threshold, sizes, shared, recall):
    kind = SketchKind(layout.seed_identity(0, scheme), num_bits)
    recipe, sides = StoredRecipe(kind, threshold, recall, 0, max(sizes)), list(planted(kind, sizes, shared))
    scores = np.array([truth.estimate(*pair) for pair in zip(*(side.to_pylist() for side in sides))])
    met = np.array([meet(*pair) for pair in zip(*(keys_with_screens(recipe, side) for side in sides))])
    barely = (scores >= threshold) & (scores <= np.quantile(scores[scores >= threshold], 0.3))
    misses = np.count_nonzero(~met[barely])
    allowed = (1 - recall) * barely.sum()
    assert barely.sum() > 150 and misses <= allowed + 2 * np.sqrt(allowed)
    assert met[scores >= threshold].mean() >= recall


def test_unrelated_sketches_seldom_meet():
    kind = SketchKind(layout.seed_identity(0), 1024)
    recipe = StoredRecipe(kind, 0.8, 0.99, 0, 10_000)
    first, second = (keys_with_screens(recipe, side)[:400] for side in planted(kind, (600, 600), 0))
    by_keys = [(own, other) for own in first for other in second if not own.keys().isdisjoint(other)]
    assert 0 < len(by_keys) < 0.01 * 400**2 and sum(meet(*pair) for pair in by_keys) < 0.05 * len(by_keys)


def test_null_in_null_out_and_no_key_for_the_empty_set(spark):
    df = spark.createDataFrame([(1, None), (2, []), (3, [5])], "id long, items array<int>")
    keys = dict(df.select("id", bcs.band_keys(bcs.compress("items"))).collect())
    assert (keys[1], keys[2], len(keys[3])) == (None, [], 1)
    with pytest.raises(bcs.InputError, match="threshold is 0"):
        bcs.band_keys("items", 0)
    with pytest.raises(Exception, match="is not a whole sketch"):
        df.select(bcs.band_keys(df.id.cast("string").cast("binary"))).collect()


@pytest.mark.parametrize("kind", ["300 bits", "4096 bits"])
def test_the_sql_recipe_finds_the_pairs_and_removes_rows_only_for_kept_ones(spark, stored, kind):
    df, sketches, pairs = vars(stored(kind)).values()
    bcs.register(spark)
    df.createOrReplaceTempView("sketched")
    [recipe] = re.findall(r"```sql\n(.+?)```", (Path(__file__).parents[2] / "docs/sketches.md").read_text(), re.S)
    try:
        *views, last = filter(str.strip, recipe.split(";"))
        for statement in views:
            spark.sql(statement).collect()
        kept, found = {row.id for row in spark.sql(last).collect()}, rows(spark.table("similar_pairs"))
    finally:
        for name in ("sketched", "keyed", "similar_pairs"):
            spark.catalog.dropTempView(name)
    assert found <= {pair[:2] for pair in pairs} and len(found) >= 0.99 * len(pairs)
    removed = set(sketches) - kept
    assert all(any((other, row) in found for other in kept) for row in removed)
    assert len(removed) > 0.7 * len(truth.removals(pairs, sketches))

import importlib
import itertools
import random

import numpy as np
import pytest

from spark_bcs.kernels import backend, graph, sketches
from spark_bcs.kernels.matching import buckets, forest
from spark_bcs.kernels.matching.forest import Forest
from spark_bcs.kernels.ragged import Ragged
from tests import brute
from tests.helpers import ragged

BOTH = buckets.LEADS | buckets.COMPARED


def sketched(sets):
    rows = ragged(sets)
    return sketches.by_hash(rows, sketches.fitted_bits(rows.lengths), 0), rows.lengths


def within_bounds(words, sizes, threshold):
    left, right = np.triu_indices(len(sizes), 1)
    distance = np.maximum(backend().differing_bits(*words, left, right), abs(sizes[left] - sizes[right]))
    within = sketches.jaccard_at_distance(sizes[left] + sizes[right], distance) >= threshold
    return set(zip(left[within].tolist(), right[within].tolist()))


@pytest.mark.parametrize("own", [34, 40, 60])
def test_a_screen_that_narrows_and_widens_yields_just_the_pairs_within_the_bound(own):
    sets = [{*range(256 - own), *range(1000 * row, 1000 * row + own)} for row in range(1, 900)]
    words, sizes = sketched(sets + [one ^ {300, 301} for one in sets[::9]])
    count = len(sizes)
    jobs = np.array([(start, min(start + 256, count), count) for start in range(0, count, 256)])
    pairs = backend().plausible_pairs(
        *words, sizes, np.full(count, -1), np.arange(count), jobs, forest.distance_share(0.8)
    )
    assert {(pair >> 32, pair & 0xFFFFFFFF) for pair in pairs.tolist()} == within_bounds(words, sizes, 0.8)
    assert len(pairs) >= 100


@pytest.mark.parametrize("threshold", [0.3, 0.8, 1.0])
def test_a_forest_joins_just_the_rows_that_share_a_bucket_and_lie_within_the_bounds(threshold):
    words, sizes = sketched([one for one in brute.tangled_sets(1, families=50).values() if one])
    chance, rows = np.random.default_rng(0), np.arange(len(sizes))
    names = chance.geometric(0.4, (len(rows), 2)) * 2 + [0, 1]
    grown = Forest(words, sizes, threshold)
    assert not len(grown.add(np.repeat(rows, 2), names.reshape(-1) << buckets.FLAG_BITS | BOTH, 10**6, True, True))
    edges = [(a, b) for a, b in within_bounds(words, sizes, threshold) if (names[a] == names[b]).any()]
    assert dict(enumerate(grown.roots.tolist())) == brute.components(rows.tolist(), edges)


def test_buckets_that_are_compared_as_one_miss_no_pair():
    words, sizes = sketched([one for one in brute.tangled_sets(3, families=60).values() if one])
    chance = np.random.default_rng(0)
    inside, leads = chance.random((2, len(sizes), 3)) < [[[0.7]], [[0.3]]]
    inside[[0, -1]] = True
    owners, names = np.nonzero(inside)
    assert np.bincount(names).min() >= 256
    grown = Forest(words, sizes, 0.8)
    grown.add(owners, names << buckets.FLAG_BITS | buckets.COMPARED | leads[inside], 10**6, True, True)
    pairs = [
        (a, b) for a, b in within_bounds(words, sizes, 0.8) if (inside[a] & inside[b] & (leads[a] | leads[b])).any()
    ]
    assert len(pairs) > 100 and all(grown.roots[a] == grown.roots[b] for a, b in pairs)


def test_a_forest_misses_no_pair_in_which_one_row_leads():
    words, sizes = sketched([one for one in brute.tangled_sets(2, families=50).values() if one])
    leads = np.random.default_rng(0).random(len(sizes)) < 0.3
    grown = Forest(words, sizes, 0.8)
    grown.add(np.arange(len(sizes)), leads | buckets.COMPARED, 10**6, True, True)
    pairs = [(a, b) for a, b in within_bounds(words, sizes, 0.8) if leads[a] or leads[b]]
    assert len(pairs) > 100
    assert all(grown.roots[a] == grown.roots[b] for a, b in pairs)


@pytest.mark.parametrize(
    ("own", "may_rekey", "components", "crowded"), [(1, True, 1, 0), (60, True, 500, 500), (60, False, 500, 0)]
)
def test_a_large_bucket_is_joined_whole_if_alike_and_else_crowded_or_compared(own, may_rekey, components, crowded):
    grown = Forest(*sketched([{*range(150), *range(1000 * row, 1000 * row + own)} for row in range(1, 501)]), 0.8)
    assert len(grown.add(np.arange(500), np.full(500, BOTH), 100, may_rekey, True)) == crowded
    assert len(set(grown.roots)) == components


def found_buckets(keys, parts=1, reference=None, within=True, most=10**6):
    """Each bucket's rows and flags, by way of pages and parts."""
    reference = np.zeros(len(keys), bool) if reference is None else reference
    pages = np.array_split(np.arange(len(keys)), range(1 << buckets.PAGE_BITS, len(keys), 1 << buckets.PAGE_BITS))
    sent = [buckets.entries(rows, Ragged.of_matrix(keys[rows]), reference[rows], None) for rows in pages]
    found = []
    for part in range(parts):
        blocks = Ragged.joined(
            [Ragged.of_matrix(one[buckets.partitions_of_entries(one, parts) == part][None]) for one in sent]
        )
        found.append(buckets.find(blocks, np.arange(len(pages)), within, most))
    of_row = buckets.by_row(*map(np.concatenate, zip(*found)), len(keys))
    members = {}
    for row, word in zip(of_row.owners().tolist(), of_row.values.tolist()):
        members.setdefault(word >> buckets.FLAG_BITS, {})[row] = word
    return list(members.values())


@pytest.mark.parametrize("parts", [1, 7])
def test_the_buckets_are_the_distinct_groups_of_rows_that_share_a_key(parts):
    keys = np.random.default_rng(parts).integers(0, 2**64, (20_000, 16), np.uint64)
    keys[10_000:10_500, :9] = keys[:500, :9]
    keys[-500:, 0] = keys[:500, 0]
    keys[1000:1100, 3] = keys[1000, 3]
    found = found_buckets(keys, parts)
    expected = [(row, 10_000 + row) for row in range(500)] + [(row, 10_000 + row, 19_500 + row) for row in range(500)]
    assert sorted(map(tuple, found)) == sorted([*expected, tuple(range(1000, 1100))])
    tasks = [
        buckets.partitions_of(np.array([one[min(one)] for one in found if min(one) == row]), 10) for row in range(500)
    ]
    assert all(first == second for first, second in tasks), "near-copies travel to one task"
    assert np.bincount([first for first, _ in tasks]).max() < 80


def test_a_bucket_needs_a_new_row_and_without_within_a_reference_row_too():
    keys, reference = np.array([[1], [1], [2], [2], [3], [3]], np.uint64), np.array([1, 1, 1, 0, 0, 0], bool)
    assert sorted(map(tuple, found_buckets(keys, reference=reference))) == [(2, 3), (4, 5)]
    assert sorted(map(tuple, found_buckets(keys, reference=reference, within=False))) == [(2, 3)]


def test_only_a_sample_of_a_large_bucket_needs_its_sketch():
    [bucket] = found_buckets(np.ones((5000, 1), np.uint64), most=100)
    assert len(bucket) == 5000
    assert 32 <= sum(word & buckets.COMPARED > 0 for word in bucket.values()) <= 128


@pytest.mark.parametrize("count", [0, 1, 300_000])
def test_copies_among_many(count):
    sets = np.random.default_rng(count).integers(0, 2 * count + 1, count)
    _, first, inverse, holders = np.unique(sets, return_index=True, return_inverse=True, return_counts=True)
    rows, originals = buckets.copies(np.arange(count), sets * np.int64(0x1E3779B97F4A7C15), sets)
    shared = np.flatnonzero(holders[inverse] > 1)
    assert dict(zip(rows.tolist(), originals.tolist())) == dict(zip(shared.tolist(), first[inverse][shared].tolist()))


@pytest.mark.parametrize("seed", range(5))
def test_components_of_random_graphs(seed):
    chance = random.Random(seed)
    edges = [chance.sample(range(0, 900, 3), 2) for _ in range(200)]
    roots = brute.components(set(itertools.chain(*edges)), edges)
    assert set(zip(*graph.stars(*np.array(edges).T))) == {(root, node) for node, root in roots.items() if root != node}


@pytest.mark.parametrize("name", ["compiled", "plain"])
@pytest.mark.parametrize(("count", "different"), [(0, 1), (1, 1), (500, 7), (300_000, 1 << 62), (600_000, 200_000)])
def test_numbering_and_finding_values(name, count, different):
    if name == "compiled":
        pytest.importorskip("numba")
    kernels = importlib.import_module(f"spark_bcs.kernels.{name}")
    values = np.random.default_rng(count).integers(different, size=count, dtype=np.uint64)
    first = {}
    for place, value in enumerate(values.tolist()):
        first.setdefault(value, place)
    firsts, numbers = kernels.numbered(values)
    assert firsts.tolist() == list(first.values())
    assert firsts[numbers].tolist() == [first[value] for value in values.tolist()]
    half = count // 2
    assert kernels.places(values[:half], values).tolist() == [min(first[value], half) for value in values.tolist()]

import itertools
import math
import random

import numpy as np
import pytest

from spark_bcs.kernels import backend, buckets, crowds, graph, matching, sketches
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.verifying import SetStore
from tests import brute
from tests.helpers import ragged


def one_bucket(sets, threshold, budget, labels=None):
    rows = ragged(sets)
    words = sketches.by_hash(rows, sketches.fitted_bits(rows.lengths), 0)
    memberships = np.zeros(len(sets), buckets.MEMBERSHIP)
    memberships["reach"] = rows.lengths
    labels = np.full(len(sets), buckets.UNLABELLED) if labels is None else np.array(labels)
    scan = buckets.Scan(buckets.Rows(words, rows.lengths, labels), np.arange(len(sets)), memberships, threshold, budget)
    found = [(pair & 0xFFFFFFFF, pair >> 32) for pairs in scan for pair in pairs.tolist()]
    assert len(found) == len(set(found))
    return set(found), set(np.flatnonzero(scan.pending).tolist()), words


@pytest.mark.parametrize("threshold", [0.3, 0.8, 1.0])
def test_a_scan_yields_just_the_pairs_within_the_bounds(threshold):
    sets = [one for one in brute.tangled_sets(1, families=50).values() if one]
    found, pending, words = one_bucket(sets, threshold, math.inf)
    left, right = np.triu_indices(len(sets), 1)
    sizes = np.array([len(one) for one in sets])
    distance = np.maximum(backend().differing_bits(*words, left, right), abs(sizes[left] - sizes[right]))
    within = sketches.jaccard_at_distance(sizes[left] + sizes[right], distance) >= threshold
    assert found == set(zip(left[within].tolist(), right[within].tolist()))
    assert found >= {(a, b) for a, b, _ in brute.pairs(dict(enumerate(sets)), threshold)}
    assert not pending


@pytest.mark.parametrize("own", [34, 40, 60])
def test_a_screen_that_narrows_and_widens_yields_just_the_pairs_within_the_bound(own):
    sets = [{*range(256 - own), *range(1000 * row, 1000 * row + own)} for row in range(1, 900)]
    sets += [one ^ {300, 301} for one in sets[::9]]
    found, _, words = one_bucket(sets, 0.8, math.inf)
    left, right = np.triu_indices(len(sets), 1)
    sizes = np.array([len(one) for one in sets])
    bound = sketches.jaccard_at_distance(sizes[left] + sizes[right], backend().differing_bits(*words, left, right))
    assert found == set(zip(left[bound >= 0.8].tolist(), right[bound >= 0.8].tolist()))
    assert len(found) >= 100


def test_a_dense_bucket_costs_its_rows_and_leaves_the_rest_pending():
    found, pending, _ = one_bucket([{*range(100), 1000 + row} for row in range(20_000)], 0.8, 8192)
    assert found == {(0, row) for row in range(1, 20_000)}
    assert pending == set(range(1, 20_000))


def test_rows_of_one_component_are_not_compared():
    labels = [7, 7, -1, 7, 9, 9, -1]
    found, _, _ = one_bucket([range(10)] * 7, 0.8, math.inf, labels)
    assert found == {(a, b) for a, b in itertools.combinations(range(7), 2) if labels[a] != labels[b] or labels[a] < 0}


@pytest.mark.parametrize(("rows", "resting", "tile"), [(100, 0, 16), (100, 90, 16), (60, 59, 16), (17, 0, 16)])
def test_tiles_bring_every_needed_pair_together(rows, resting, tile):
    ranks, labels = np.arange(rows), np.where(np.arange(rows) < resting, 5, buckets.UNLABELLED)
    tallies = np.ones(rows, crowds.TALLY)
    tallies["rank"], tallies["label"] = ranks, labels
    found, _ = crowds.census(np.concatenate([crowds.condense(half) for half in np.array_split(tallies, 2)]), tile)
    assert found[["anchors", "passives", "head"]].tolist() == [(rows - resting, resting, 0)]
    memberships = np.zeros(rows, buckets.MEMBERSHIP)
    memberships["key"] = 1
    about = {"rank": ranks, "label": labels, "fingerprint": ranks}
    owners, tiled, _ = crowds.Tiling(found, tile, False).place(ranks, memberships, about, 3)
    tiles = [owners[tiled["key"] == key].tolist() for key in np.unique(tiled["key"])]
    met = {pair for members in tiles for pair in itertools.combinations(sorted(members), 2)}
    assert met >= {(a, b) for a, b in itertools.combinations(range(rows), 2) if b >= resting}
    assert max(map(len, tiles)) <= 2 * tile


@pytest.mark.parametrize("parts", [1, 4, 50])
def test_a_crowds_head_meets_every_follower_once(parts):
    ranks, memberships = np.arange(2000), np.zeros(2000, buckets.MEMBERSHIP)
    tiling = crowds.Tiling(np.array([(0, 2000, 0, -1, 0)], crowds.CROWD), 100, True)
    placed = tiling.place(ranks, memberships, {"rank": ranks, "fingerprint": ranks}, parts)
    head = placed.owners == 0
    assert sorted(placed.owners[~head]) == list(range(1, 2000))
    assert sorted(placed.parts[head]) == sorted(set(placed.parts[~head]))
    assert head.sum() == min(parts, 7)
    assert ((placed.memberships["flags"] & buckets.PENDING == 0) == head).all()


def test_shared_keys_are_found_without_one_part_getting_a_frequent_key():
    keys = np.array([1] * 400 + [2, 3, 3, 4, 1, 2], np.uint64)
    routed = [matching.entries(rows, 5, keys[rows], 4) for rows in np.split(np.arange(406), [404])]
    entries, parts = (np.concatenate(side) for side in zip(*routed))
    assert np.bincount(parts).max() < 150
    marks = [matching.shared_marks(Ragged.of_matrix(entries[parts == part][None]))[0] for part in range(4)]
    own = Ragged.of_matrix(keys[2:, None])
    masks, _ = matching.apply_marks(np.arange(2, 406), own, Ragged.joined(marks), np.zeros(4, np.int64))
    assert masks.tolist() == [0 if row == 403 else 1 << 5 for row in range(2, 406)]


@pytest.mark.parametrize("parts", [1, 7])
def test_routes_keep_every_bucket_and_send_near_copies_to_one_task(parts):
    chance, page_rows = np.random.default_rng(parts), 1 << matching.PAGE_BITS
    keys = chance.integers(0, 2**64, (2 * page_rows, 16), np.uint64)
    keys[page_rows : page_rows + 500, :9] = keys[:500, :9]
    keys[1000:1100, 0] = keys[-3:, 0] = keys[1000, 0]  # frequent on one page and rare on the other
    rows, pages = np.arange(len(keys)), np.arange(2)
    sent = [
        matching.entries(np.repeat(page, 16), np.tile(np.arange(16), page_rows), keys[page].reshape(-1), parts)
        for page in np.split(rows, 2)
    ]
    received = (Ragged.joined([Ragged.of_matrix(one[to == part][None]) for one, to in sent]) for part in range(parts))
    marks = Ragged.joined([matching.shared_marks(blocks, pages)[0] for blocks in received])
    _, routed = matching.apply_marks(rows, Ragged.of_matrix(keys), marks, np.tile(pages, parts))

    def first_holders(values):
        _, first, inverse = np.unique(values.reshape(-1), return_index=True, return_inverse=True)
        return first[inverse].tolist()

    assert first_holders(routed.values) == first_holders(keys)
    tasks = matching.parts_of(routed.values, 10).reshape(keys.shape)[:500, :9]
    assert (tasks == tasks[:, :1]).all()
    assert np.bincount(tasks[:, 0]).max() < 80


@pytest.mark.parametrize("count", [0, 1, 300_000])
def test_shared_keys_among_many(count):
    keys = np.random.default_rng(count).integers(0, 2 * count + 1, count).astype(np.uint64)
    _, inverse, holders = np.unique(keys, return_inverse=True, return_counts=True)
    entries, _ = matching.entries(np.arange(count), 0, keys, 1)
    marks, crowd = matching.shared_marks(Ragged.of(np.ones(count, np.int64), entries))
    assert marks.lengths.tolist() == (holders[inverse] > 1).tolist()
    assert crowd == holders[holders > 1].max(initial=0)


@pytest.mark.parametrize("budget", [64, 1 << 20], ids=["spilled", "in memory"])
def test_true_scores(budget):
    sets = [one for one in brute.tangled_sets(2, families=4).values() if one]
    store = SetStore(budget)
    for start in range(0, len(sets), 7):
        store.add(ragged(sets[start : start + 7]))
    left, right = np.triu_indices(len(sets), 1)
    assert store.jaccard(left, right).tolist() == [brute.jaccard(sets[a], sets[b]) for a, b in zip(left, right)]
    store.close()


@pytest.mark.parametrize("seed", range(5))
def test_components_and_direct_linkage_on_random_graphs(seed):
    chance = random.Random(seed)
    edges = [sorted(chance.sample(range(0, 900, 3), 2)) for _ in range(200)]
    earlier, later = np.array(edges).T
    roots = brute.components({node for edge in edges for node in edge}, edges)
    assert set(zip(*graph.stars(earlier, later))) == {(root, node) for node, root in roots.items() if root != node}
    removed = set()
    for a, b in sorted(edges, key=lambda edge: edge[1]):
        removed |= set() if a in removed else {b}
    nodes, states = graph.settle(earlier, later, np.empty(0, np.int64))
    assert set(nodes[states == graph.REMOVED]) == removed


def test_an_open_row_removes_nothing_and_leaves_its_followers_open():
    _, states = graph.settle(np.array([1, 2, 3, 0]), np.array([2, 3, 4, 4]), np.array([1]))
    assert states.tolist() == [graph.KEPT, graph.OPEN, graph.OPEN, graph.OPEN, graph.REMOVED]

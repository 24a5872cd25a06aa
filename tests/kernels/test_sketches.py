import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_bcs import InputError
from spark_bcs.kernels import backend, layout, sketches
from spark_bcs.kernels.ragged import Ragged
from tests import brute
from tests.helpers import lists, ragged

any_set = st.sets(st.integers(-(2**63), 2**63 - 1) | st.integers(0, 50), max_size=60)
lengths = st.integers(1, 200) | st.sampled_from([256, 1000, 1024])
FIRST, SECOND = np.array([0]), np.array([1])


def stored_bits(words, num_bits):
    encoded = layout.encode(words, np.zeros(words.rows), num_bits, layout.seed_identity(0))
    assert lists(layout.decode(encoded).words) == lists(words)
    return [bytes(row) for row in lists(layout.without_header(encoded))]


@given(st.lists(any_set, min_size=1, max_size=4), lengths, st.integers(-5, 2**63))
def test_hashed_sketch_is_the_papers_definition(sets, num_bits, seed):
    expected = [brute.parity_bits(one, lambda x: brute.hashed_bucket(x, num_bits, seed), num_bits) for one in sets]
    assert stored_bits(sketches.by_hash(ragged(sets), num_bits, seed), num_bits) == expected


@given(st.sets(st.integers(0, 99)), lengths, st.randoms())
def test_table_sketch_is_the_papers_definition(indices, num_bits, chance):
    table = [chance.randrange(num_bits) for _ in range(100)]
    words = sketches.by_table(ragged([indices]), np.array(table, np.uint32), num_bits)
    assert stored_bits(words, num_bits) == [brute.parity_bits(indices, table.__getitem__, num_bits)]


@given(any_set, any_set, any_set, lengths)
def test_popcount_never_overstates_a_distance(shared, only_a, only_b, num_bits):
    a, b = shared | only_a, shared | only_b
    differing = backend().differing_bits(*sketches.by_hash(ragged([a, b]), num_bits, 0), FIRST, SECOND)
    assert differing[0] <= len(a ^ b)
    bound = sketches.jaccard_at_distance(np.array([len(a) + len(b)]), differing)[0]
    assert bound >= brute.jaccard(a, b)
    assert 0 <= sketches.estimate(np.array([len(a)]), np.array([len(b)]), differing, np.array([num_bits])) <= bound


@given(any_set, st.integers(4, 12))
def test_the_halves_of_a_sketch_xor_to_the_shorter_sketch(elements, power):
    long, short = (stored_bits(sketches.by_hash(ragged([elements]), n, 3), n)[0] for n in (2**power, 2 ** (power - 1)))
    assert bytes(a ^ b for a, b in zip(long[: len(short)], long[len(short) :])) == short


@given(any_set, any_set, st.sampled_from([128, 256, 4096]))
def test_sketches_of_two_lengths_compare_at_the_shorter(a, b, longer):
    mixed = sketches.by_hash(ragged([a, b]), np.array([longer, 128]), 0)
    equal = sketches.by_hash(ragged([a, b]), 128, 0)
    assert backend().differing_bits(*mixed, FIRST, SECOND) == backend().differing_bits(*equal, FIRST, SECOND)


def test_the_estimate_is_unbiased_where_the_papers_measure_is_not():
    rows = 2000
    base = np.arange(rows)[:, None] * 1000
    sets = Ragged.of_matrix(np.vstack([base + np.arange(450), base + np.arange(50, 500)]).astype(np.uint64))
    words, pairs = sketches.by_hash(sets, 512, 0), np.arange(rows)
    differing = backend().differing_bits(*words, pairs, pairs + rows)
    estimates = sketches.estimate(sets.lengths[pairs], sets.lengths[pairs + rows], differing, 512)
    assert estimates.mean() == pytest.approx(0.8, abs=0.002)
    a, b = words.cut(0, rows), words.cut(rows, 2 * rows)
    count = backend().set_bits
    assert (count(a.offsets, a.values & b.values) / count(a.offsets, a.values | b.values)).mean() < 0.7


def test_fitted_lengths_give_two_to_four_bits_an_element():
    assert sketches.fitted_bits(np.array([0, 64, 65, 512, 513])).tolist() == [128, 128, 256, 1024, 2048]


@pytest.mark.parametrize("index", [-1, 3])
def test_an_index_outside_the_table_is_named(index):
    with pytest.raises(InputError, match=f"index {index} is outside the bucket map, which covers 0 to 2"):
        sketches.by_table(ragged([[0, index]]), np.zeros(3, np.uint32), 8)


def test_sketches_of_mixed_lengths_decode():
    pieces = [layout.encode(sketches.by_hash(ragged([[1, 2]]), n, 0), np.array([2]), n, 1) for n in (5, 200)]
    expected = [lists(sketches.by_hash(ragged([[1, 2]]), n, 0))[0] for n in (5, 200)]
    assert lists(layout.decode(Ragged.joined(pieces)).words) == expected


def test_a_newer_format_asks_for_an_upgrade():
    newer = layout.encode(sketches.by_hash(ragged([[1]]), 8, 0), np.array([1]), 8, 2)
    with pytest.raises(InputError, match=r"format version 2.*upgrade"):
        layout.decode(newer)

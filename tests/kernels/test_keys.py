import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_bcs.kernels import keys
from spark_bcs.kernels.ragged import Ragged
from tests import brute
from tests.helpers import lists, ragged


def test_the_default_banding():
    assert keys.choose_banding(0.8, 0.99) == (16, 6)


@given(st.floats(1e-9, 1), st.floats(1e-9, 1))
def test_any_banding_keeps_the_recall_or_gives_way_to_prefixes(threshold, recall):
    banding = keys.choose_banding(threshold, recall)
    assert banding is None or banding.recall_at(threshold) >= recall - 1e-12


@pytest.mark.parametrize(
    ("threshold", "recall", "union"),
    [
        *((0.8, 0.99, union) for union in (5, 10, 25, 100, 500, 5000)),
        *((0.5, 0.99, union) for union in (6, 60, 1000)),
        *((0.9, recall, union) for recall in (0.5, 0.9, 0.999) for union in (10, 100)),
        (0.3, 0.95, 20),
        (0.98, 0.9, 50),
    ],
)
def test_pairs_exactly_at_the_threshold_are_found_as_often_as_promised(threshold, recall, union):
    trials, shared = min(20_000, 10_000_000 // union), round(union * threshold)
    assert shared / union == threshold
    elements = np.arange(trials * union, dtype=np.uint64).reshape(trials, union)
    own = (union - shared) // 2
    banding = keys.choose_banding(threshold, recall)
    a, b = (
        keys.band_keys(Ragged.of_matrix(side.copy()), banding, 0).values.reshape(trials, -1)
        for side in (elements[:, : shared + own], elements[:, own:])
    )
    sampling_error = 3 * math.sqrt(recall * (1 - recall) / trials)
    assert (a == b).any(axis=1).mean() >= recall - sampling_error


def documented_band_keys(elements, bands, rows, seed):
    slices, count = {}, bands * rows
    for number in itertools.count():
        for element in elements:
            hashed = brute.mix(element ^ brute.key(brute.key(seed, 1), number))
            place, value = (hashed >> 32) * count >> 32, number << 44 | hashed % 2**44
            slices[place] = min(slices.get(place, value), value)
        if len(slices) == count:
            terms = [slices[place] * (brute.key(0, place) | 1) for place in range(count)]
            return [brute.mix(sum(terms[band * rows : (band + 1) * rows])) for band in range(bands)]


@pytest.mark.parametrize(("bands", "rows"), [(16, 6), (1, 1), (35, 3)])
def test_band_keys_are_as_documented(bands, rows):
    sets = [range(size * 7, size * 8) for size in (1, 2, 0, 9, 40, 97, 700, 3000)]
    expected = [documented_band_keys(one, bands, rows, 5) if one else [] for one in sets]
    assert lists(keys.band_keys(ragged(sets), keys.Banding(bands, rows), 5)) == expected


def test_the_least_overlap_is_never_rounded_up():
    sizes = np.arange(1, 2001)
    for percent in range(1, 101):
        expected = [math.ceil(Fraction(percent, 100) * int(size)) for size in sizes]
        assert keys.least_overlap(sizes, percent / 100).tolist() == expected


@pytest.mark.parametrize("threshold", [0.01, 0.5, 0.8, 0.99])
def test_a_prefix_is_the_rarest_elements_in_order(threshold):
    chance = np.random.default_rng(0)
    levels = (chance.integers(0, 60, keys.FREQUENCY_CELLS) * (chance.random(keys.FREQUENCY_CELLS) < 0.7)).astype(
        np.uint8
    )
    sets = [range(size * 3, size * 4) for size in (0, 1, 2, 5, 64, 333, 5000)]
    for elements, found in zip(sets, lists(keys.prefix_keys(ragged(sets), threshold, levels, 1))):
        hashes = [brute.mix(element ^ brute.key(1, 2)) for element in elements]
        ranked = sorted(int(levels[one % len(levels)]) << 56 | one >> 8 for one in hashes)
        assert found == ranked[: len(elements) - math.ceil(Fraction(str(threshold)) * len(elements)) + 1]

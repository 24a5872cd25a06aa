import random

import numpy as np
import pytest

from spark_bcs.kernels import hashing, sets
from spark_bcs.kernels.matching import key_filter
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.search import containment
from spark_bcs.kernels.search.containment import ItemIndex
from spark_bcs.kernels.sets import Shingle
from spark_bcs.kernels.text import passages
from tests import brute
from tests.helpers import ragged


def hashed(some):
    rows = ragged(some)
    return Ragged(rows.offsets, hashing.mix(rows.values + hashing.GOLDEN))


def matches(rows, items, threshold):
    sizes = np.array([len(item) for item in items])
    index = ItemIndex.of(hashed(items), containment.least_shared(sizes, threshold))
    pieces = index.matches(sets.distinct(key_filter.sifted(hashed(rows), index.filter_words)))
    found = [(row, item, count / sizes[item]) for piece in pieces for row, item, count in zip(*piece)]
    assert len(found) == len(set(found))
    return set(found)


@pytest.mark.parametrize("seed", range(40))
def test_items_made_of_stock_phrases_equal_brute_force(seed, monkeypatch):
    chance = random.Random(seed)
    monkeypatch.setattr(containment, "_AT_ONCE", chance.choice([1, 30, 1 << 20]))
    phrases = [set(chance.sample(range(300), chance.randint(1, 20))) for _ in range(chance.choice([2, 8, 40]))]

    def made(most):
        own = set(chance.sample(range(1000), chance.choice([0, 0, 1, 5, 30])))
        return own.union(*chance.choices(phrases, k=chance.randint(1, most)))

    items, threshold = [made(3) for _ in range(80)], chance.choice([0.05, 0.3, 0.6, 0.7, 0.9, 1.0])
    rows = [{one for one in made(5) | chance.choice(items) if chance.random() < kept} for kept in [0, 0.6, 0.9, 1] * 15]
    expected = brute.contained(dict(enumerate(rows)), dict(enumerate(items)), threshold, 1)
    assert matches(rows, items, threshold) == expected != set()


def test_the_least_count_is_that_of_the_division():
    sizes = np.arange(1, 400)
    for threshold in (0.07, 0.28, 0.55, 0.6, 1 / 3, 1e-9, 1.0):
        expected = [min(count for count in range(1, size + 1) if count / size >= threshold) for size in sizes]
        assert containment.least_shared(sizes, threshold).tolist() == expected


def test_a_stock_phrase_is_one_entry_however_many_items_quote_it():
    items = hashed([[*range(30), *range(100 + 10 * item, 110 + 10 * item)] for item in range(5000)])
    index = ItemIndex.of(items, containment.least_shared(items.lengths, 0.6))
    assert np.diff(index.entry_offsets).max() == 1
    assert not list(index.matches(hashed([range(23)])))
    assert [len(piece[1]) for piece in index.matches(hashed([range(24)]))] == [5000]


@pytest.mark.parametrize(
    ("item", "edited", "setting", "expected"),
    [
        ("one two three four five six", "One, two three FOUR five six!", "word:3", [" One, two three FOUR five six!"]),
        ("a b c d e f g h i", "a b c d X f g h i", "word:3", [" a b c d", " f g h i"]),
        ("今天天气很好我们去公园", "今天天气很好我们去公园", "word:5", [" 今天天气很好我们去公园"]),
        ("x = y[0] + 1", "x=y[0] + 1", "code:3", [" x=y[0] + 1"]),
    ],
)
def test_the_passage_is_marked_in_a_long_page(item, edited, setting, expected):
    filler = " ".join(brute.words(200_000, "w"))
    pieces = passages.marked(f"{item[:6]} {filler} {edited} {filler[:900]}", item, Shingle.parse(setting))
    assert [text for text, had in pieces if had] == expected
    assert sum(len(text) for text, _ in pieces) < 600

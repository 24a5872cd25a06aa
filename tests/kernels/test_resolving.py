"""Each back end, against the definitions."""

import functools
import importlib
import itertools
import random
from operator import is_

import numpy as np
import pyarrow as pa
import pytest

from spark_bcs.kernels import ahead, backend, minhash, plain, sets, sketches
from spark_bcs.kernels.matching import resolving, shortcuts
from spark_bcs.kernels.matching.containing import Probing
from spark_bcs.kernels.matching.resolving import ACTIVE, PASSIVE, REFERENCE, Scoring, Sets, Shortcuts
from spark_bcs.kernels.matching.set_store import SetStore
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.text import fields
from tests import brute
from tests.helpers import ragged

SCORED = {"exact": (0, 0), "fitted": (0, 0), "700 bits": (700, 0), "minhash": (0, 33)}


@pytest.fixture(params=["compiled", "plain"])
def kernels(request):
    if request.param == "compiled":
        pytest.importorskip("numba")
    return importlib.import_module(f"spark_bcs.kernels.{request.param}")


@pytest.fixture
def small_chunks(monkeypatch):
    """Of about ten rows, so that threads have earlier chunks to look ahead in."""
    monkeypatch.setattr(resolving, "_ELEMENTS_A_CALL", 25_000)


def searched(buckets):
    """Each set searches all of its buckets."""
    return *buckets, buckets[0][1:]


class Case:
    """Rows with copies, in random buckets: so many similar pairs share none, and must not match."""

    def __init__(self, seed, scored="exact", threshold=0.6, budget=1 << 20):
        chance = random.Random(seed)
        rows = [frozenset(one) for one in brute.tangled_sets(seed, families=8).values() if one]
        rows = chance.sample(rows, len(rows))
        self.references = len(rows) // 4
        sided = [(one, row < self.references) for row, one in enumerate(rows)]
        distinct = list(dict.fromkeys(sided))
        self.sets, self.set_of = [one for one, _ in distinct], np.array([*map(distinct.index, sided)])
        self.buckets = [chance.sample(range(7), 2) for _ in distinct]
        self.roles = np.array([REFERENCE if old else chance.choice([ACTIVE] * 5 + [PASSIVE]) for _, old in distinct])
        self.scoring, self.scored, self.store = Scoring(threshold, *SCORED[scored]), scored, SetStore(budget)
        packed = ragged(self.sets)
        stored = [self.store.add(packed.cut(start, min(start + 7, packed.rows))) for start in range(0, packed.rows, 7)]
        self.words = sketches.by_hash(packed, self.scoring.num_bits or sketches.fitted_bits(packed.lengths), 0)
        if scored == "minhash":
            self.words = minhash.packed(minhash.signatures(packed, 33, 0), 32)
        starts = np.concatenate(stored) if scored == "exact" else np.full(packed.rows, -1)
        known = Sets(
            packed.lengths,
            *self.words,
            *searched(Ragged.of_matrix(np.array(self.buckets))),
            starts,
            starts,
            packed.lengths,
        )
        self.given = known, self.store.elements, self.scoring, Shortcuts.none(packed.rows)

    def score(self, a, b):
        if self.scored == "exact":
            return brute.jaccard(self.sets[a], self.sets[b])
        if self.scored == "minhash":
            return (33 - minhash.differing_values(*(self.words.take(np.array([one])) for one in (a, b)), 32)[0]) / 33
        differing = plain.differing_bits(*self.words, np.array([a]), np.array([b]))
        bits = np.array([self.scoring.num_bits or 64 * self.words.lengths[[a, b]].min()])
        return sketches.estimate(*(np.array([len(self.sets[one])]) for one in (a, b)), differing, bits)[0]

    def match(self, a, b):
        return self.score(a, b) if set(self.buckets[a]) & set(self.buckets[b]) else 0

    def every_match(self):
        pairs = itertools.combinations(range(len(self.sets)), 2)
        scored = ((a, b, self.match(a, b)) for a, b in pairs if self.roles[a] != PASSIVE and self.roles[b] != REFERENCE)
        return {one for one in scored if one[2] >= self.scoring.threshold}


@pytest.mark.parametrize(("seed", "scored"), [*((seed, "exact") for seed in range(6)), *enumerate(list(SCORED)[1:])])
def test_direct_linkage(kernels, small_chunks, seed, scored):
    case = Case(seed, scored, budget=64 if seed % 2 else 1 << 20)
    roles, kept, expected = case.roles[case.set_of], [], []
    for row, own in enumerate(case.set_of):
        best = max(((case.match(own, case.set_of[other]), -other) for other in kept), default=(0, 0))
        removed = roles[row] != REFERENCE and best[0] >= 0.6
        expected.append((-best[1], best[0]) if removed else (-1, 0))
        kept += [row] * int(not removed and roles[row] != PASSIVE)
    for threads in (1, 3):
        assert list(zip(*kernels.best_kept(*case.given, case.set_of, roles, threads)[:2])) == expected
    assert sum(keeper >= 0 for keeper, _ in expected) > 10


@pytest.mark.parametrize(("seed", "scored"), [*((seed, "exact") for seed in range(4)), *enumerate(list(SCORED)[1:])])
def test_all_matches_and_enough_to_link_the_same_sets(kernels, seed, scored):
    case = Case(seed, scored)
    every, spanning = (
        [one for some in kernels.matches(*case.given, case.roles, span) for one in zip(*some)] for span in (False, True)
    )
    assert sorted(every) == sorted(case.every_match())
    nodes = range(len(case.sets))
    assert brute.components(nodes, spanning) == brute.components(nodes, every)
    assert len(spanning) == len(nodes) - len(set(brute.components(nodes, every).values())) < len(every)
    left, right = np.triu_indices(20, 1)
    found = kernels.pair_scores(case.given[0], case.store.elements(), case.scoring, left, right)
    assert found.tolist() == [*map(case.score, left, right)]


def one_component(distinct, references):
    is_reference = np.arange(distinct.rows) < references
    return shortcuts.Candidates(sets.fingerprints(distinct)[0], is_reference, np.array([0, distinct.rows]))


class Pages:
    """Texts, or pairs of them as two fields, in a few large buckets, so that some similar rows share none."""

    def __init__(self, seed, width, columns):
        chance, self.width = random.Random(seed), width
        texts = [brute.pages(seed + column, 240, 2 if seed % 2 else 1, (100, 150, 700)) for column in range(columns)]
        if columns > 1:
            texts[1] = [chance.choice([None, *texts[1][:2], text]) for text in texts[1]]
        self.rows = [brute.as_fields(dict(enumerate(row)), f"word:{width}") for row in zip(*texts)]
        self.buckets = [chance.sample(range(4), 2) for _ in self.rows]
        names = [fields.cell_name(fields.TEXT, column) for column in range(columns)]
        values = pa.StructArray.from_arrays(list(map(pa.array, texts)), names) if columns > 1 else pa.array(texts[0])
        sequences = Ragged.joined(list(sets.bag_chunks(values, sets.Shingle("word", width))))
        distinct = sets.distinct(sequences)
        elements = np.concatenate([distinct.values, sequences.values])
        self.sets = Sets(
            distinct.lengths,
            *sketches.by_hash(distinct, sketches.fitted_bits(distinct.lengths), 0),
            *searched(Ragged.of_matrix(np.array(self.buckets))),
            distinct.offsets[:-1],
            sequences.offsets[:-1] + len(distinct.values),
            sequences.lengths,
        )
        self.scoring = Scoring(0.7, 0, 0, field_mask=fields.TAG_MASK if columns > 1 else 0, spared_width=width)
        self.given = self.sets, lambda: elements, self.scoring
        self.shortcuts = shortcuts.find(*self.given, one_component(distinct, 20))
        self._numbers = {id(row): number for number, row in enumerate(self.rows)}

    def match(self, one, other):
        own, theirs = (self.buckets[self._numbers[id(row)]] for row in (one, other))
        return brute.least_field(one, other) if set(own) & set(theirs) else 0


@functools.cache
def pages_and_verdicts(seed, width, columns):
    pages = Pages(seed, width, columns)
    rows = list(enumerate(pages.rows))
    # Equal pages have different buckets here, so to the kernel they are no copies.
    return pages, brute.verdicts(dict(rows[20:]), 0.7, width, reference=rows[:20], score=pages.match, is_copy=is_)


@pytest.mark.parametrize(("seed", "width", "columns"), [(0, 5, 1), (1, 5, 1), (2, 1, 1), (3, 3, 2), (4, 5, 2)])
def test_sparing_and_fields_with_and_without_shortcuts(kernels, small_chunks, seed, width, columns):
    pages, (removed, spared) = pages_and_verdicts(seed, width, columns)
    assert len(removed) > 10 < len(spared) and len(set(pages.shortcuts.search.tolist())) > 1
    numbers = np.arange(len(pages.rows))
    roles = np.where(numbers < 20, REFERENCE, ACTIVE)
    expected = plain.best_kept(*pages.given, Shortcuts.none(len(numbers)), numbers, roles)
    for lists in (Shortcuts.none(len(numbers)), pages.shortcuts):
        found = kernels.best_kept(*pages.given, lists, numbers, roles, threads=1 + seed % 3)
        listed = [(row, found.matched[row], found.scores[row]) for row in np.flatnonzero(found.matched >= 0)]
        assert {one for one in listed if not found.passage_lengths[one[0]]} == removed
        assert {one for one in listed if found.passage_lengths[one[0]]} == spared
        assert all(map(np.array_equal, found, expected))


@pytest.mark.parametrize(("own_words", "longest_list"), [(13, 1), (7, 12)])
def test_a_common_first_word_after_a_passage_makes_no_long_list_unless_rows_need_it(kernels, own_words, longest_list):
    """Each first word is too rare for the sample. With seven more, a row has a passage only if that one counts."""
    count, passage = 12 * 199, " ".join(brute.words(150, "p"))
    texts = [f"{passage} first{row % 199} {' '.join(brute.words(own_words, f'r{row}'))}" for row in range(count)]
    found = Ragged.joined(list(sets.bag_chunks(pa.array(texts), sets.Shingle("word", 5))))
    one_bucket = Ragged.of_matrix(np.zeros((count, 1), np.int64))
    starts, bits = found.offsets[:-1], sketches.fitted_bits(found.lengths)
    known = Sets(found.lengths, *sketches.by_hash(found, bits, 0), *searched(one_bucket), starts, starts, found.lengths)
    given = known, lambda: found.values, Scoring(0.8, 0, 0, spared_width=5)
    lists = shortcuts.find(*given, one_component(found, 0))
    assert np.bincount(lists.lists)[2:].max(initial=1) == longest_list

    verdicts = kernels.best_kept(*given, lists, np.arange(count), np.full(count, ACTIVE))
    stays = (verdicts.matched < 0) | (verdicts.passage_lengths > 0)
    assert np.count_nonzero(stays) == (count if own_words == 13 else 199)


@pytest.mark.parametrize(("spared_width", "field_mask"), [(0, 0), (3, 0), (3, 1)])
def test_near_copies_on_both_sides_meet_few_rows_of_each_variant(kernels, small_chunks, spared_width, field_mask):
    """Each row has other words in one of a few places. Some are shared with another row, and some make a passage."""
    chance, count, references = random.Random(spared_width + field_mask), 700, 400
    rows = []
    for _ in range(count):
        start, length, words = chance.choice([5, 30, 70]), chance.choice([2, 3, 12]), chance.randrange(1, 400)
        row = list(range(100))
        row[start : start + 10 * (length == 12) + 2] = range(1000 * words, 1000 * words + length)
        rows.append([2 * value + (field_mask and place >= 50) for place, value in enumerate(row)])
    found, buckets = ragged(rows), Ragged.of_matrix(np.array([chance.sample(range(4), 2) for _ in rows]))
    starts, bits = found.offsets[:-1], sketches.fitted_bits(found.lengths)
    known = Sets(found.lengths, *sketches.by_hash(found, bits, 0), *searched(buckets), starts, starts, found.lengths)
    given = known, lambda: found.values, Scoring(0.6, 0, 0, field_mask, spared_width)
    lists = shortcuts.find(*given, one_component(found, references))
    assert lists.variants.min() == 0 and lists.variants.max() < count / 4

    numbers = np.arange(count)
    roles = np.where(numbers < references, REFERENCE, ACTIVE)
    expected = kernels.best_kept(*given, Shortcuts.none(count), numbers, roles)
    assert all(map(np.array_equal, kernels.best_kept(*given, lists, numbers, roles, 2), expected))
    assert expected.matched.max() > references / 2


@pytest.mark.parametrize("threads", [1, 2])
def test_containment_among_pages_that_each_lack_some_passages(kernels, small_chunks, threads):
    chance, frame = random.Random(threads), brute.words(300, "f")
    passages = [brute.words(9, f"p{number}") for number in range(30)]
    pages = [itertools.chain(frame, *chance.sample(passages, chance.choice([2, 2, 3, 12]))) for _ in range(120)]
    texts = sorted({" ".join(words) for words in pages}, key=lambda text: (-len(text), text))
    found = Ragged.joined(list(sets.bag_chunks(pa.array(texts), sets.Shingle("word", 5))))
    probing, starts = Probing(0.8, 1.0, 0), found.offsets[:-1]
    one_bucket = searched(Ragged.of_matrix(np.zeros((found.rows, 1), np.int64)))
    known = Sets(
        found.lengths, *probing.sketches(found, probing.hashes(found)), *one_bucket, starts, starts, found.lengths
    )
    scoring = Scoring(0.8, 0, 0, spared_width=5, by_containment=True, sample_key=int(probing.hash_key.view(np.int64)))
    numbers, roles = np.arange(found.rows), np.full(found.rows, ACTIVE)
    verdicts = kernels.best_kept(
        known, lambda: found.values, scoring, Shortcuts.none(found.rows), numbers, roles, threads
    )
    rows = {row: brute.as_fields(text, "word:5") for row, text in enumerate(texts)}
    removed, spared = brute.verdicts(rows, score=brute.least_share)
    listed = {(row, verdicts.matched[row], verdicts.scores[row]) for row in np.flatnonzero(verdicts.matched >= 0)}
    assert {one for one in listed if not verdicts.passage_lengths[one[0]]} == removed
    assert listed - removed == spared and len(removed) > 10 < len(spared)


def test_matches_by_fields_with_shortcuts(kernels):
    pages = pages_and_verdicts(4, 5, 2)[0]
    assert (pages.shortcuts.search == resolving.IN_RARE_LISTS).any()
    pairs = itertools.combinations(enumerate(pages.rows), 2)
    expected = {(a, b, score) for (a, one), (b, other) in pairs if (score := pages.match(one, other)) >= 0.7}
    roles, nodes = np.full(len(pages.rows), ACTIVE), range(len(pages.rows))
    every, spanning = (
        [one for some in kernels.matches(*pages.given, pages.shortcuts, roles, span) for one in zip(*some)]
        for span in (False, True)
    )
    assert sorted(every) == sorted(expected)
    assert brute.components(nodes, spanning) == brute.components(nodes, expected)


def test_pairs_of_sets_become_pairs_of_rows(monkeypatch):
    monkeypatch.setattr(resolving, "_PAIRS_AT_ONCE", 4)
    rows_of = Ragged.of(np.array([3, 2]), backend().order_by_partition(np.array([0, 1, 0, 0, 1]), 2))
    found = [one for some in resolving.row_pairs(rows_of, np.array([0, 0]), np.array([0, 1])) for one in zip(*some)]
    across = [(min(a, b), max(a, b), 1) for a in (0, 2, 3) for b in (1, 4)]
    assert sorted(found) == sorted([(0, 2, 0), (0, 3, 0), (2, 3, 0), *across])


def test_the_second_process_compiles_the_slowest_kernels(monkeypatch):
    pytest.importorskip("numba")
    compiled, called = importlib.import_module("spark_bcs.kernels.compiled.keeping"), set()

    def noted(name, kernel, *arguments):
        called.add(name)
        kernel(*arguments)

    for name in ("_keep", "_name_similar"):
        monkeypatch.setattr(compiled, name, functools.partial(noted, name, getattr(compiled, name)))
    monkeypatch.setattr(ahead, "backend", lambda: importlib.import_module("spark_bcs.kernels.compiled"))
    ahead.call_each_kernel()
    assert called == {"_keep", "_name_similar"}

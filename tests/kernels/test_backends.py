"""The NumPy kernels give what the compiled ones give, bit for bit, for every call that real work makes."""

import itertools
import random

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_bcs.kernels import graph, keys, layout, minhash, plain, sets, sketches
from spark_bcs.kernels.matching import buckets, key_filter
from spark_bcs.kernels.matching.containing import Probing
from spark_bcs.kernels.matching.forest import Forest
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.repeats import cuts
from spark_bcs.kernels.repeats.spans import Texts
from spark_bcs.kernels.rows import Rarity, Recipe
from spark_bcs.kernels.search import searching
from spark_bcs.kernels.stored.kinds import SketchKind
from spark_bcs.kernels.stored.recipe import StoredRecipe
from spark_bcs.kernels.text import unicode
from tests import brute
from tests.helpers import ragged
from tests.kernels.test_shingles import AMONG_SIGNS, TRICKY

pytest.importorskip("numba")
from spark_bcs.kernels import compiled

UNORDERED = {"nested_pairs", "plausible_pairs", "sketches_within", "sets_reaching"}
AMONG_SENTENCES = [*(one.encode() for one in "a.!? \n\r\t。！？、\u3000\u00a0\u2028é"), b"\xe3", b"\x80", b"\xe3\x80"]
KERNELS = {name for name, value in vars(compiled).items() if callable(value)}
IN_TEST_RESOLVING = {"best_kept", "matches", "pair_scores"}


@pytest.fixture(scope="module", autouse=True)
def both_kernels():
    """Each compiled call is repeated in NumPy. By the module's end, every kernel must have had its turn."""
    called = set()

    def twinned(name, kernel):
        def call(*arguments):
            found, twin = kernel(*arguments), getattr(plain, name)(*arguments)
            results = (result if isinstance(result, tuple) else [result] for result in (found, twin))
            for one, other in () if found is None else zip(*results):
                assert (one.dtype, one.shape) == (other.dtype, other.shape), name
                arrange = sorted if name in UNORDERED else list
                assert arrange(one.tolist()) == arrange(other.tolist()), name
            called.add(name)
            return found

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in KERNELS - IN_TEST_RESOLVING:
            patch.setattr(compiled, name, twinned(name, getattr(compiled, name)))
        yield called


@pytest.mark.parametrize("recall", [0.99, 1.0])
def test_keys_and_screens_of_stored_sketches(recall):
    elements = ragged([range(start, start + size) for size in (2, 20, 200, 900) for start in range(300)])
    words, kind = sketches.by_hash(elements, 300, 0), SketchKind(layout.seed_identity(0), 300)
    keyed = StoredRecipe(kind, 0.8, recall, 0, 500).keyed(words.to_binary(), elements.lengths)
    row_keys, screens = (Ragged.from_binary(keyed.get(name, keyed["keys"]), np.uint64) for name in ("keys", "screens"))
    entries = buckets.entries(np.arange(words.rows), row_keys, np.zeros(words.rows, bool), None)
    found, _ = buckets.find(Ragged.of_matrix(entries[None]), np.zeros(1, np.int64), True, 1024, screens.values)
    assert len(found) > words.rows // 2


piece = st.text(st.sampled_from(TRICKY) | st.characters(), max_size=30).map(
    lambda text: text.encode("utf-8", "surrogatepass")
)
text = st.lists(piece | st.binary(max_size=3) | st.sampled_from([b"word ", b"x" * 70]), max_size=6).map(b"".join)
any_sets = st.lists(st.sets(st.integers(0, 2**64 - 1) | st.integers(0, 40), max_size=80), min_size=1, max_size=12)


@settings(max_examples=400)
@given(
    st.lists(text, min_size=1, max_size=6),
    st.sampled_from(["text:2", "word:1", "word:5", "char:3", "code:1", "code:5"]),
)
def test_any_bytes_as_text(texts, setting):
    assert sum(
        chunk.rows for chunk in sets.text_sets(pa.array(texts).view(pa.string()), sets.Shingle.parse(setting))
    ) == len(texts)


@settings(max_examples=300)
@given(st.lists(st.lists(st.sampled_from(AMONG_SIGNS), max_size=90).map("".join), min_size=1, max_size=6))
def test_any_signs(texts):
    assert next(sets.text_sets(pa.array(texts), sets.Shingle("text", 1))).rows == len(texts)


def test_every_character_alone_and_with_marks():
    assigned = np.flatnonzero(unicode.tables().kind[:0x32000] != unicode.SYMBOL).tolist()
    characters = [chr(point) for point in [*assigned, *range(0x3400)] if not 0xD800 <= point < 0xE000]
    marks = [chr(point) for point in np.flatnonzero(unicode.tables().joins)]
    chance = random.Random(0)
    texts = [
        one + "".join(chance.choices(chance.choice([marks, marks[:40]]), k=chance.randrange(4))) for one in characters
    ]
    rows = Ragged.from_binary(pa.array(["".join(texts[at : at + 9]) for at in range(0, len(texts), 9)]))
    assert len(compiled.fold_text(*rows, False, unicode.tables())[1]) > len(characters)


@given(
    any_sets,
    st.sampled_from([None, 1, 100, 1 << 17]),
    st.sampled_from([None, 5]),
    st.sampled_from([None, (16, 6), (3, 1)]),
)
def test_sketches_and_keys(rows, num_bits, num_hashes, banding):
    recipe = Recipe(sets.Shingle("word", 5), 3, 0.7, banding and keys.Banding(*banding), num_bits, num_hashes, True)
    described = recipe.describe(ragged(rows).to_list(), Rarity((np.arange(64) % 5 // 3).astype(np.uint8)))
    words = Ragged.from_binary(described["sketch"], np.uint64)
    assert num_hashes or (compiled.set_bits(*words) <= described["size"]).all()
    indices = ragged([{one % 9 for one in row} for row in rows])
    assert sketches.by_table(indices, np.arange(9, dtype=np.uint32) * 11, 99).rows == len(rows)


@given(any_sets, st.sampled_from(minhash.VALUE_BITS), st.sampled_from([0.0, 0.3]))
def test_searches(rows, value_bits, floor):
    every, floors = ragged(rows * 4), np.full(4 * len(rows), floor)
    signed = sketches.Sketches.of(minhash.packed(minhash.signatures(every, 37, 0), value_bits), every.lengths)
    parity = sketches.Sketches.of(sketches.by_hash(every, 300, 0), every.lengths)
    for found in (
        searching.score_minhash(signed, signed, floors, 37, value_bits),
        searching.score_parity(parity, parity, floors, 300),
        searching.InvertedIndex(every).score(every, floors),
    ):
        assert (found.score[found.document == found.query] == 1).sum() == (every.lengths > 0).sum()


@pytest.mark.parametrize("seed", range(3))
def test_matching_buckets_and_graphs(seed):
    rows = ragged([one for one in brute.tangled_sets(seed, families=60).values() if one])
    chance = np.random.default_rng(seed)
    shared = np.minimum(chance.integers(0, 5000, 3000), 4500).astype(np.uint64)
    entries = buckets.entries(np.arange(3000), Ragged.of_matrix(shared[:, None]), np.zeros(3000, bool), None)
    assert len(buckets.find(Ragged.of_matrix(entries[None]), np.zeros(1, np.int64), True, 50)[0]) > 300
    assert 1500 <= len(compiled.passing(key_filter.of(entries.view(np.uint64)[::2]), entries.view(np.uint64))) < 3000
    assert len(compiled.order_by_partition(chance.integers(0, 70_000, 999), 70_000)) == 999
    added = np.zeros((2, 4096), np.uint64)
    for kernels, words in zip((compiled, plain), added):
        kernels.add_keys((words,), entries.view(np.uint64))
        assert (words == key_filter.of(entries.view(np.uint64))).all()

    forest = Forest(sketches.by_hash(rows, sketches.fitted_bits(rows.lengths), 0), rows.lengths, 0.7)
    names = chance.geometric(0.5, rows.rows) << buckets.FLAG_BITS | buckets.COMPARED | chance.integers(0, 2, rows.rows)
    forest.add(np.arange(rows.rows), names, 10**6, True, True)
    assert len(graph.stars(forest.roots, np.arange(rows.rows))[0]) > 100
    left = chance.integers(0, rows.rows, 99)
    assert compiled.differing_bits(*sketches.by_hash(rows, 128, 0), left, left[::-1]).sum() > 0


@given(any_sets)
def test_sequences(rows):
    every = ragged(rows)
    assert len(compiled.sequence_hashes(*every)) == len(rows)
    known = np.unique(every.values[::2])
    _, others = compiled.others_than(known, every.values, every.offsets[:-1], every.lengths)
    assert set(others.tolist()) == set(every.values.tolist()) - set(known.tolist())


@settings(max_examples=300)
@given(st.lists(st.lists(st.sampled_from(AMONG_SENTENCES), max_size=30).map(b"".join), min_size=1, max_size=6))
def test_sentences(texts):
    every = Ragged.from_binary(pa.array(texts, pa.binary()))
    found = Ragged(compiled.sentence_offsets(*every), every.values).to_binary().to_pylist()
    decoded = (text.decode(errors="surrogateescape") for text in texts)
    assert found == [one.encode(errors="surrogateescape") for text in decoded for one in brute.sentences(text)]


def test_repeated_runs():
    [texts] = Texts.in_chunks(pa.array(brute.letters(0, 90).values()), sets.Shingle("word", 10))
    spans = texts.spans(None)
    assert (
        sum(len(one.row) for one in cuts.repeats(spans.anchors, spans.rows, spans.starts, texts.run_hashes(spans))) > 99
    )


@pytest.mark.parametrize("recall", [0.99, 1.0])
def test_sketches_for_containment(recall):
    """With `recall=1.0` they rule out no true pair."""
    values = [one for one in brute.tangled_sets(2, families=20).values() if one]
    rows, probing, count = ragged(values), Probing(0.7, recall, 0), len(values)
    words, jobs = probing.sketches(rows, probing.hashes(rows)), np.array([[0, count, count]])
    pairs = compiled.nested_pairs(*words, rows.lengths, np.full(count, -1), np.arange(count), jobs, 0.7)
    found = {(pair >> 32, pair & 0xFFFFFFFF) for pair in pairs.tolist()}
    every = list(itertools.combinations(range(count), 2))
    true = {(a, b) for a, b in every if len(values[a] & values[b]) / min(len(values[a]), len(values[b])) >= 0.7}
    assert len(true - found) <= (1 - recall) * len(true) and len(true) > 100 and len(found) < len(every) / 2


def test_no_kernel_is_left_out(both_kernels):
    assert {name for name, value in vars(plain).items() if callable(value)} == KERNELS
    assert both_kernels == KERNELS - IN_TEST_RESOLVING

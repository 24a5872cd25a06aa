import random
import unicodedata

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_bcs import InputError
from spark_bcs.kernels import sets
from spark_bcs.kernels.ragged import Ragged
from tests import brute
from tests.helpers import lists

# Characters that Unicode 13 to 16 agree on, since the brute force uses this Python's tables.
OLD = [chr(point) for point in range(0x30000) if unicodedata.ucd_3_2_0.category(chr(point)) not in ("Cn", "Cs", "Co")]
TRICKY = (
    "aeEIı İß ſ\t\n.<=\u0338\u0301\u0323\u0307\u0345\u200d\u00ad\ufeff"
    "\u1100\u1161\u11a8가각ｶ\uff9eか\u3099中ก\u0e33\u0e48ﷺ㌀½ǅΣς\u0958\u09c7\u09be\u0f73😀\0"
)
AMONG_SIGNS = [*"x17 \n\r\1-->|.,:!=+()^`'Zé中€\ufffd\u2212\u2013\u2014＋⨌", "ab", "2x", "===="]


def hashed(column, setting):
    return [set(row) for row in lists(Ragged.joined(list(sets.text_sets(column, sets.Shingle.parse(setting)))))]


def assert_as_defined(texts, setting):
    for text, found in zip(texts, hashed(pa.array(texts, pa.string()), setting)):
        assert found == set(map(brute.shingle_hash, brute.shingles(text, setting))), ascii(text)


@settings(max_examples=300)
@given(
    st.lists(st.none() | st.text(st.sampled_from(TRICKY) | st.sampled_from(OLD), max_size=40), min_size=1),
    st.sampled_from(["text:1", "text:3", "word:1", "word:2", "word:5", "char:1", "char:4", "code:1", "code:3"]),
)
def test_shingles_follow_the_definition(texts, setting):
    assert_as_defined(texts, setting)


@settings(max_examples=300)
@given(st.lists(st.lists(st.sampled_from(AMONG_SIGNS), max_size=50).map("".join), min_size=1))
def test_signs_follow_the_definition(texts):
    assert_as_defined(texts, "text:1")


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("2x + 3", "2x - 3"),
        ("take .5 mg", "take 5 mg"),
        ("f(x - y)", "f(x, y)"),
        ("simplify -x", "simplify x"),
        ("5!", "5"),
        ("a != b", "a = b"),
        ("++i", "i++"),
        ("10:30", "10.30"),
    ],
)
def test_signs_tell_texts_apart(one, other):
    first, second = hashed(pa.array([one, other]), "text:5")
    assert first != second


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("A well-known fact - or so I think!", "a well known fact, or so... I think"),
        ("as you said,\n> > it is late", "As you said: “it is late”."),
        ("31 \u2212 4", "31-4"),
        ("Title\n=====\nBody", "Title\n===\nBody"),
        ("caf\ufffd au lait", "caf au lait"),
    ],
)
def test_the_punctuation_of_prose_does_not(one, other):
    first, second = hashed(pa.array([one, other]), "text:5")
    assert first == second


@pytest.mark.parametrize("setting", ["text:3", "word:3", "code:5"])
def test_every_old_character_alone_and_between_letters(setting):
    assert_as_defined([f"{one} a{one}b" for one in OLD], setting)


@pytest.mark.parametrize("setting", ["text:3", "word:3", "char:3", "code:3"])
def test_long_texts_across_block_and_buffer_boundaries(setting):
    chance = random.Random(1)
    pieces = ["a", "Bc", "Word9", "x" * 63, "y" * 200, " ", " ", ", ", *TRICKY, *AMONG_SIGNS]
    texts = ["".join(chance.choices(pieces[: chance.choice([8, 99])], k=chance.randrange(3000))) for _ in range(40)]
    assert_as_defined(
        [*texts, "ﷺ" * 3000, "a" + "\u0301\u0323" * 2000, "z" * 64, "a " * 2000, "+" * 3000, "中" * 5000], setting
    )


def test_a_mark_finds_its_letter_wherever_the_output_buffer_ends():
    for length in range(200):
        assert_as_defined(["中" * length + "e\u0301" * 150], "word:1")


def test_bytes_that_are_not_utf8_still_tell_texts_apart():
    raw = [b"caf\xe9 1", b"caf\xe8 1", b"CAF\xe9, 1", b"\xf0\x9f", b"\xed\xa0\x80", b"\xc0\x80"]
    found = hashed(pa.array(raw).view(pa.string()), "word:5")
    assert found[0] == found[2]
    assert len({frozenset(row) for row in found}) == 5
    assert all(found)


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
def test_sliced_text_arrays(kind):
    texts = ["one two", None, "three", "", "four"]
    assert hashed(pa.array(texts, kind)[2:], "word:1") == hashed(pa.array(texts[2:]), "word:1")


def test_sliced_lists_with_nulls_and_repeats():
    column = pa.array([[1], [2**62 + 1, None, -1, 2**62 + 1], None, [], [None], [0, 0]])[1:]
    assert lists(sets.distinct(sets.elements(column))) == [[2**62 + 1, 2**64 - 1], [], [], [], [0]]


@given(st.lists(st.lists(st.text(max_size=20), max_size=5), min_size=1))
def test_string_elements_are_hashed_as_they_are(rows):
    found = lists(sets.elements(pa.array(rows, pa.list_(pa.string()))))
    assert found == [[brute.string_hash(text) for text in row] for row in rows]


def test_fingerprints_ignore_order_and_nothing_else():
    first, second = sets.fingerprints(sets.elements(pa.array([[1, 2, 3], [3, 1, 2], [1, 2, 4], [0, 2, 4]])))
    assert first[0] == first[1] and second[0] == second[1]
    assert len(np.unique([*first[1:], *second[1:]])) == 6


@pytest.mark.parametrize("setting", ["word", "word:0", "line:3", "char:1001", 5, "word:５"])
def test_bad_shingle_settings(setting):
    with pytest.raises(InputError, match='give "text:N", "word:N", "char:N"'):
        sets.Shingle.parse(setting)

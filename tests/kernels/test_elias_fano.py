import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from spark_bcs.kernels import elias_fano
from tests.helpers import lists, ragged

SETS = st.sampled_from([3, 8, 17, 40, 57, 64]).flatmap(lambda bits: st.sets(st.integers(0, 2**bits - 1), max_size=80))


def by_the_format_page(coded):
    size, width = int.from_bytes(coded[:4], "little"), coded[4]
    lows = [int.from_bytes(coded[5 + at * width :][:width], "little") for at in range(size)]
    bits = int.from_bytes(coded[5 + size * width :], "little")
    ones = [bit for bit in range(bits.bit_length()) if bits >> bit & 1] if width < 8 else range(size)
    return [(one - at) << 8 * width | low for at, (one, low) in enumerate(zip(ones, lows))]


@given(st.lists(SETS, max_size=8))
def test_every_set_comes_back(sets):
    coded = elias_fano.encode(ragged([list(one) for one in sets]))
    expected = [sorted(one) for one in sets]
    assert [by_the_format_page(row) for row in coded.to_pylist()] == expected
    assert lists(elias_fano.decode(coded)) == expected
    assert lists(elias_fano.decode(coded.cast(pa.large_binary())[1:])) == expected[1:]


def test_hashes_take_under_eight_bytes_and_small_integers_far_fewer():
    random = np.random.default_rng(0)
    sets = [set(random.integers(0, top, 500, np.uint64).tolist()) for top in (2**64, 50_000)]
    sizes = [len(row) / len(one) for row, one in zip(elias_fano.encode(ragged(sets)).to_pylist(), sets)]
    assert sizes[0] < 7.25 and sizes[1] < 1.25

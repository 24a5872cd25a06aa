import pyarrow as pa
import pytest

from spark_bcs.batching import bytes_in, enlarged, slices


@pytest.mark.parametrize(
    ("rows", "size", "lengths"),
    [
        (0, 0, []),
        (5, 0, [5]),
        (10, 100, [10]),
        (10, 101, [5, 5]),
        (10, 250, [4, 4, 2]),
        (3, 9000, [1, 1, 1]),
        (3, 200, [1, 1, 1]),
    ],
)
def test_rows_are_cut_evenly_and_none_is_lost(rows, size, lengths):
    pieces = [range(rows)[one] for one in slices(rows, size, 100)]
    assert [len(piece) for piece in pieces] == lengths
    assert [row for piece in pieces for row in piece] == list(range(rows))


def test_small_batches_are_joined_and_large_ones_are_not_copied():
    large = pa.record_batch([pa.array(range(200_000))], ["id"])
    small = [large.slice(at, 5) for at in range(0, 500, 5)]
    found = list(enlarged(iter([*small, large, *small[:2]])))
    assert [len(batch) for batch in found] == [500, 200_000, 10] and found[1] is large
    assert found[0].column(0).to_pylist() == list(range(500))


def test_a_slice_of_a_large_batch_counts_only_its_own_bytes():
    large = pa.record_batch([pa.array(range(100_000))], ["n"])
    assert (bytes_in(large[:10]), bytes_in(large), bytes_in(pa.record_batch([[1, 2]], ["n"]))) == (80, 800_000, 16)

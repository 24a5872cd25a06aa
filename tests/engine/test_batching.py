import pytest

from spark_bcs.batching import slices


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

import threading

import numpy as np
import pytest

from spark_bcs.kernels.matching.set_store import SetStore
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.threads import in_order


def test_results_keep_their_order_though_later_ones_finish_first():
    second_is_done = threading.Event()

    def double(number):
        if number == 0:
            assert second_is_done.wait(60)
        second_is_done.set()
        return 2 * number

    assert list(in_order(double, range(9), 2)) == list(range(0, 18, 2))


@pytest.mark.parametrize("threads", [1, 3])
def test_few_items_are_taken_ahead_and_an_error_comes_through(threads):
    items = iter(range(100))
    results = in_order(lambda number: 1 / (1 - number), items, threads)
    assert next(results) == 1
    with pytest.raises(ZeroDivisionError):
        next(results)
    assert next(items) <= threads + 2


@pytest.mark.parametrize("budget", [1 << 16, 1 << 26], ids=["spilled", "in memory"])
def test_several_threads_fill_one_store(budget):
    store = SetStore(budget)
    sets = [Ragged.of_matrix(np.full((2, 10_000), number, np.uint64)) for number in range(200)]
    starts = list(in_order(store.add, sets, 4))
    elements = store.elements()
    assert all((elements[first : second + 10_000] == number).all() for number, (first, second) in enumerate(starts))
    store.close()

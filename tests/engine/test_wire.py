import numpy as np
import pyarrow as pa
import pytest

from spark_bcs.engine import wire

LEAST, MOST = -(2**63), 2**63 - 1


@pytest.mark.parametrize("least", [LEAST, -300, 0, 2**62, MOST - 2**33])
@pytest.mark.parametrize("span", [0, 255, 256, 2**16 - 1, 2**16, 2**32 - 1, 2**32])
def test_a_table_comes_back_as_it_was(least, span):
    numbers = least + np.random.default_rng(0).integers(0, span + 1, 1000)
    numbers[:2] = least, least + span
    others = {"whole range": [LEAST, MOST] * 500, "nulls": [1, None] * 500, "text": ["a", ""] * 500}
    table = pa.table({"number": numbers, **others})
    assert wire.deserialized(wire.serialized(table)).equals(table, check_metadata=True)


def test_the_rows_of_a_page_take_two_bytes_each():
    assert len(wire.serialized(pa.table({"row": 2**40 + np.arange(8192)}))) < 2 * 8192 + 512

import numpy as np
import pyarrow as pa

from spark_bcs.kernels.packing import Packing


def test_blocks_give_back_their_rows():
    packing = Packing({"id": "string", "small": "tinyint", "flag": "boolean", "hash": "bigint", "keys": "binary"})
    columns = {
        "id": ["cut off", "", "é", "007", "x"],
        "small": pa.array([0, -128, 127, 0, 1], pa.int8()),
        "flag": [True, False, True, True, False],
        "hash": [0, -(2**63), 2**63 - 1, 2**53 + 1, -1],
        "keys": [b"cut off", b"\0\xff", b"", b"abc", b""],
    }
    rows = pa.RecordBatch.from_pydict(columns).slice(1)
    blocks = pa.RecordBatch.from_pydict(packing.pack(rows, np.array([0, 1, 1, 4])))
    assert blocks.num_rows == 3
    assert packing.unpack(blocks) == rows
    assert packing.unpack(blocks.slice(1)) == rows.slice(1)
    assert packing.unpack(blocks.select(["words", "keys"])) == rows.select(["small", "flag", "hash", "keys"])
